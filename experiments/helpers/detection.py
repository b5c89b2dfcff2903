"""Lesion detection by the channelised Hotelling observer, for the ROC and dose studies.

The observer sees an image only through its channels. For a linear step L, such as FBP, those
responses are U . L y = (L' U) . y, so they are taken on the sinogram, with no image.
"""

from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

import torchct as ct
from helpers.cases import ge_geometry
from helpers.wang import icm
from torchct.evaluation import octave_channels
from torchct.phantoms import Ellipse, Phantom

Respond = Callable[[Tensor], Tensor]  # sinograms to (realisations, lesions, channels)
_AT_ONCE = 2


class Task:
    """Lesions of 3 mm radius and 1.5% contrast, at known places in a known phantom."""

    def __init__(
        self, phantom: Phantom, places: Sequence[tuple[float, float]], size: int, width: float
    ) -> None:
        self.scan, self.grid = ge_geometry(size, width)
        lesions = [Ellipse(0.015 * ct.WATER, place, (3, 3)) for place in places]
        self.absent = phantom.sinogram(self.scan)
        self.present = Phantom([*phantom.ellipses, *lesions]).sinogram(self.scan)
        # Over the whole image: the edges of a patch would let high frequencies into every channel.
        centred = octave_channels(size, 8 / size, 4 if size >= 128 else 2).float()
        shifts = [(round(-y / self.grid.spacing), round(x / self.grid.spacing)) for x, y in places]
        self.channels = torch.stack([centred.roll(shift, (1, 2)) for shift in shifts])
        self._through_fbp = cache(
            lambda *window: ct.FBP(self.scan, self.grid, *window).T(self.channels)
        )

    def templates(self, method: str, setting: float, noise: ct.ExponentialNoise) -> Tensor:
        """L' U. GS-PWLS is made linear: no bound, and the weights of the noise-free data."""
        if method != "GS-PWLS":
            return self._through_fbp(*(("hann", setting) if method == "Hann FBP" else ()))
        y = torch.zeros(*self.channels.shape[:2], *self.scan.shape, requires_grad=True)
        objective = ct.PWLS(ct.Projector(self.scan, self.grid), beta=setting)
        images = (
            ct.ConjugateGradient(tol=2e-3)
            .solve(objective, y, 1 / noise.variance(self.absent))
            .value
        )
        return torch.autograd.grad(images, y, self.channels)[0]

    def responder(
        self, method: str, setting: float, noise: ct.ExponentialNoise, templates: Tensor
    ) -> Respond:
        restorers: dict[str, Callable[..., Respond]] = {"ICM-PWLS": icm, "KL-PWLS": ct.KLPWLS}
        restore = restorers[method](noise, setting) if method in restorers else torch.nn.Identity()
        return lambda y: torch.tensordot(restore(y) - self.absent, templates, ((1, 2), (2, 3)))

    def responses(
        self, respond: Respond, noise: ct.ExponentialNoise, present: bool, count: int, seed: int
    ) -> Tensor:
        """The same seed gives every method, and both classes, the same noise."""
        generator = torch.Generator().manual_seed(seed)
        mean = self.present if present else self.absent
        batches = (len(part) for part in torch.arange(count).split(_AT_ONCE))
        return torch.cat(
            [respond(noise.sample(mean.expand(n, -1, -1), generator)) for n in batches]
        )

    def index(self, respond: Respond, noise: ct.ExponentialNoise, count: int, seed: int) -> Tensor:
        """Each lesion's detectability. Pairs with the same noise give the signal very closely."""
        pairs, absent = max(2, count // 16 * 2), self.responses(respond, noise, False, count, seed)
        signal = (self.responses(respond, noise, True, pairs, seed) - absent[:pairs]).mean(0)
        lesions = zip(absent.unbind(1), signal, strict=True)
        return torch.stack([ct.evaluation.detectability(*as_patches(v + d, v)) for v, d in lesions])


def as_patches(present: Tensor, absent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Responses as patches of one row, with the channels that pass them on as they are."""
    return present[:, None], absent[:, None], torch.eye(present.shape[1])[:, None]
