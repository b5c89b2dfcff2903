"""The noise of repeated scans, each (repeats, ..., channels)."""

import numpy as np
import torch
from torch import Tensor

from torchct._checks import real_tensor
from torchct.noise.models import ExponentialNoise

# Means that differ by less than this, within each channel, cannot tell eta from f.
_LEAST_SPREAD = 0.05


def mean_variance(repeats: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's mean and unbiased variance, (..., channels), in float64.

    Args:
        repeats: (repeats, ..., channels).
    """
    variance, mean = torch.var_mean(_repeated(repeats), 0)
    return mean, variance


def fit_noise(
    repeats: Tensor, eta: float | None = None, per_channel: bool = True
) -> ExponentialNoise:
    """Fit an `ExponentialNoise` to repeated line integrals.

        variance = f exp(mean / eta)

    Args:
        repeats: (repeats, ..., channels).
        eta: if known. To fit it beside an f for each channel, each channel must see several
            thicknesses, as in the views of an oval phantom.
        per_channel: whether f has one value a channel, or one in all.
    """
    channels = repeats.shape[-1] if per_channel else 1
    mean, variance = (t.reshape(-1, channels) for t in mean_variance(repeats))
    if not (variance > 0).all():
        raise ValueError("Some samples do not vary, or are NaN. Leave out the dead channels.")
    if eta is None:
        spread = mean - mean.mean(0)
        if spread.square().mean().sqrt() < _LEAST_SPREAD:
            raise ValueError(
                "Each channel sees one thickness only, so eta cannot be told from f. Add views,"
                " state eta (1 for physical line integrals), or pass per_channel=False."
            )
        growth = (spread * variance.log()).sum() / spread.square().sum()
        if not growth > 0:
            raise ValueError("The variance falls as the mean rises. Pass line integrals.")
        eta = 1 / growth.item()
    f = (variance * (-mean / eta).exp()).mean(0)
    return ExponentialNoise(f if per_channel else f.item(), eta)


def distribution_tests(repeats: Tensor, bins: int = 16) -> dict[str, Tensor]:
    """Pearson's p-values, (..., channels), for the "normal", "gamma" and "poisson" laws.

    Each law takes a sample's own mean and variance. Poisson's is the plain law for whole numbers,
    and otherwise is scaled to that variance. It and the gamma law score 0 where a mean is not
    positive.

    Args:
        repeats: (repeats, ..., channels).
        bins: of the histogram; each needs 5 repeats.
    """
    from scipy import special, stats

    data = _repeated(repeats).detach().cpu().numpy()
    if len(data) < 5 * bins:
        raise ValueError(f"{bins} bins need {5 * bins} repeats, not {len(data)}. Use fewer bins.")
    mean, variance = data.mean(0), data.var(0, ddof=1)
    edges = mean + np.multiply.outer(stats.norm.ppf(np.arange(1, bins) / bins), np.sqrt(variance))
    if whole := bool((data == data.round()).all()):
        edges = np.floor(edges) + 0.5
    observed = np.diff(
        [(data < edge).sum(0) for edge in edges], axis=0, prepend=0, append=len(data)
    )

    p_values = {}
    with np.errstate(all="ignore"):
        unit = 1 if whole else variance / mean
        below = {
            "normal": stats.norm.cdf(edges, mean, np.sqrt(variance)),
            "gamma": stats.gamma.cdf(edges, mean**2 / variance, scale=variance / mean),
            "poisson": special.gammaincc(np.maximum(edges / unit + 0.5, 0), mean / unit),
        }
        for law, share in below.items():
            expected = len(data) * np.diff(share, axis=0, prepend=0, append=1)
            misfit = np.where(observed == expected, 0, (observed - expected) ** 2 / expected).sum(0)
            freedom = (expected > 0).sum(0) - (2 if whole and law == "poisson" else 3)
            p = np.where((mean > 0) | (law == "normal"), stats.chi2.sf(misfit, freedom), 0)
            p_values[law] = torch.from_numpy(np.asarray(np.nan_to_num(p)))
    return p_values


def noise_correlation(repeats: Tensor) -> Tensor:
    """Return the noise's correlation between each pair of channels, (..., channels, channels).

    Wang et al. (2006), equation 2.

    Args:
        repeats: (repeats, ..., channels).
    """
    return _correlation(_repeated(repeats).movedim(0, -1))


def signal_correlation(sinogram: Tensor) -> Tensor:
    """Return the correlation of views, (..., views, views): Wang et al. (2006), equation 3.

    Args:
        sinogram: (..., views, channels).
    """
    return _correlation(real_tensor("The sinogram", sinogram, ("views", "channels")))


def _correlation(rows: Tensor) -> Tensor:
    unit = torch.nn.functional.normalize(rows - rows.mean(-1, keepdim=True), dim=-1, eps=1e-30)
    return unit @ unit.mT


def _repeated(repeats: Tensor) -> Tensor:
    repeats = real_tensor("repeats", repeats)
    if repeats.ndim < 2 or len(repeats) < 2:
        raise ValueError(f"Give (repeats, ..., channels), 2 or more, not {tuple(repeats.shape)}.")
    return repeats.double()
