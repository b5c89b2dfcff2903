"""Choosing beta from the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchct._checks import positive_number
from torchct._findings import doubt
from torchct._parameters import measurement
from torchct.noise.models import NoiseModel, local_mean
from torchct.operators.fbp import FBP

Reconstruct = Callable[[Tensor, float], Tensor]

_PROBE = 0.1  # of the noise: small enough for a derivative, and far above a solver's tolerance
_STEP = math.log(3)
_ENOUGH_TRIALS, _MOST_TRIALS = 6, 9


@dataclass(frozen=True)
class BetaChoice:
    """The chosen beta, and the risk of each that was tried."""

    beta: float
    risks: dict[float, float]


class Risk:
    """Stein's unbiased estimate of the squared error in the object, from one random probe.

    The error is that against FBP of the noise-free data. With B for FBP, s z for the probe and J
    for the reconstruction's Jacobian, it is |x - B y|^2 + 2 (B s z) . (J s z) - |B s z|^2.
    With `keep`, the reconstruction returns only those slices.
    """

    def __init__(
        self,
        y: Tensor,
        noise: NoiseModel,
        fbp: FBP,
        generator: torch.Generator | None,
        keep: slice | None = None,
    ) -> None:
        y = measurement("The sinogram", y).detach()
        generator = generator or torch.Generator().manual_seed(0)
        signs = torch.randn(y.shape, generator=generator, device=generator.device).sign().to(y)
        probe = signs * noise.variance(local_mean(y, wrap=False)).sqrt()
        self._inputs = torch.stack([y, y + _PROBE * probe])
        both = torch.stack([y, probe])
        self._plain, self._probed = fbp(both if keep is None else both[..., keep, :, :])
        self._inside, self.level = _object(self._plain)

    def __call__(self, reconstruct: Reconstruct, beta: float) -> float:
        x, nudged = reconstruct(self._inputs, beta)
        response = (nudged - x) / _PROBE
        risk = (x - self._plain).square() + self._probed * (2 * response - self._probed)
        return risk[self._inside].double().mean().item()


@torch.no_grad()
def choose_beta(
    reconstruct: Reconstruct,
    y: Tensor,
    noise: NoiseModel,
    fbp: FBP,
    start: float,
    generator: torch.Generator | None = None,
) -> BetaChoice:
    """The beta with the least estimated squared error in the image; no reference is needed.

    It takes ramp FBP of the noise-free data for the truth, so it cannot see sparse views' streaks.

    Args:
        reconstruct: `reconstruct(sinograms, beta)` gives images; it is called on pairs (2, ...).
        y: the sinogram, (..., views, channels).
        noise: its variance.
        fbp: ramp FBP for the scan and grid.
        start: a guess, best within a factor of 10.
        generator: for the probe; the default is a fixed seed.
    """
    return search(Risk(y, noise, fbp, generator), reconstruct, start)


def search(risk: Risk, reconstruct: Reconstruct, start: float) -> BetaChoice:
    """Walk downhill in ln beta by growing steps, then take the foot of a parabola."""
    risks: dict[float, float] = {}
    at = math.log(positive_number("start", start))
    while True:
        risks[at] = risk(reconstruct, math.exp(at))
        places = sorted(risks)
        best = places.index(at := min(places, key=risks.__getitem__))
        if 0 < best < len(places) - 1:
            around = places[best - 1 : best + 2]
            a, b, _ = np.polyfit(np.subtract(around, at), [risks[p] for p in around], 2)
            at -= b / (2 * a) if a > 0 else 0
            narrow = around[2] - around[0] < 2.01 * _STEP
            if narrow or len(risks) >= _ENOUGH_TRIALS:
                break
            wider = max(around[::2], key=lambda end: abs(end - around[1]))
            at = around[1] + math.copysign(
                min(_STEP, abs(wider - around[1]) / 2), wider - around[1]
            )
        elif len(risks) == _MOST_TRIALS:
            doubt(
                f"The estimated error still falls at beta = {math.exp(at):.3g}, where the search"
                " ends. Check the noise model, or state beta.",
                stacklevel=2,
            )
            break
        else:
            at += _STEP * max(1, len(risks) - 2) * (1 if best == len(places) - 1 else -1)
    return BetaChoice(math.exp(at), {math.exp(place): risks[place] for place in places})


def _object(image: Tensor) -> tuple[Tensor, float]:
    """The pixels above half the object's typical attenuation, and that attenuation."""
    planes = image.reshape(-1, 1, *image.shape[-2:])
    smooth = torch.nn.functional.avg_pool2d(planes, 5, 1, 2).view(image.shape)
    level = smooth[smooth >= smooth.mean()].median().item()
    return smooth >= min(level / 2, level), level
