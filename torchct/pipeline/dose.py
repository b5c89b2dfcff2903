"""A measured scan's own photons, and a lower dose that is simulated from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchct._findings import note
from torchct.io.contents import Contents
from torchct.noise.dose import at_fraction, derived_seed, lacking_deviation
from torchct.noise.estimation import estimate_noise
from torchct.noise.models import ElectronicNoise, ExponentialNoise
from torchct.pipeline.settings import Settings
from torchct.pipeline.stack import Acquisition, Slices

_BLOCK = 256  # views that share a seed

ByView = Callable[[slice], ExponentialNoise]


def with_dose(known: Acquisition, contents: Contents, settings: Settings) -> Acquisition:
    """For line integrals. A model that is stated wins over the file's."""
    is_open = known.noise is None and not hasattr(settings.method.ready, "noise")
    has_photons = is_open and settings.read.binning == 1 and contents.noise(slice(1)) is not None
    if not (has_photons or settings.dose.fraction):
        return known
    own: ByView = partial(_from_file, contents, settings)
    if not has_photons:
        middle = known.stack.middle()
        noise = known.noise or estimate_noise(middle.y, settings.noise.eta, middle.mask)
        own = partial(_of_views, _with_sigma(noise, settings))
    stack, by_view = known.stack, own
    if fraction := settings.dose.fraction:
        say_lowered(fraction)
        stack, by_view = (
            stack.then(Noisier(own, fraction, settings.seed)),
            partial(_less, own, fraction),
        )
    if not has_photons:
        return replace(known, stack=stack, noise=by_view(slice(None)))
    note("found", "The noise is that of each view's photons, as the file gives them.")
    turn, views = len(known.scan.angles), contents.shape[-2]
    typical = by_view(slice(max(0, (views - turn) // 2), (views + turn) // 2))
    typical.f = torch.as_tensor(typical.f).mean(0)
    stack = stack.then(partial(_weighted, by_view))
    return replace(known, stack=stack, noise=typical, noise_by_view=by_view)


def say_lowered(fraction: float) -> None:
    note("found", f"Noise was added to that of the scan, for {100 * fraction:g}% of its dose.")


def _from_file(contents: Contents, settings: Settings, views: slice) -> ExponentialNoise:
    noise = contents.noise(views)
    assert noise is not None
    return _with_sigma(noise, settings)


def _with_sigma(noise: ExponentialNoise, settings: Settings) -> ExponentialNoise:
    if settings.dose.sigma and settings.dose.fraction:
        return ElectronicNoise(noise.f, noise.eta, sigma=settings.dose.sigma)
    return noise


def _of_views(noise: ExponentialNoise, _: slice) -> ExponentialNoise:
    return noise


def _less(own: ByView, fraction: float, views: slice) -> ExponentialNoise:
    return at_fraction(own(views), fraction)


def _weighted(by_view: ByView, slices: Slices) -> Slices:
    return replace(slices, weights=by_view(slices.views).weights(slices.y, wrap=False))


@dataclass(frozen=True)
class Noisier:
    own: ByView
    fraction: float
    seed: int

    def __call__(self, slices: Slices) -> Slices:
        deviation = lacking_deviation(slices.y, self.own(slices.views), self.fraction)
        return replace(slices, y=slices.y + deviation * _normal(slices, self.seed))


@dataclass(frozen=True)
class FewerPhotons:
    """For counts. `sigma` is the electronic noise in photons, which does not fall with the dose."""

    fraction: float
    sigma: float | Tensor
    seed: int

    def __call__(self, slices: Slices) -> Slices:
        left, photons = self.fraction, slices.y
        lack = left * (1 - left) * photons.detach().relu() + (1 - left**2) * float(self.sigma) ** 2
        return replace(slices, y=left * photons + lack.sqrt() * _normal(slices, self.seed))


def _normal(slices: Slices, seed: int) -> Tensor:
    """The same at each sample, however the rows and the views are split."""
    views, channels, rows = slices.views, slices.y.shape[-1], []
    blocks = range(views.start // _BLOCK, -(-views.stop // _BLOCK))
    for row in range(slices.rows.start, slices.rows.stop):
        randoms = (torch.Generator().manual_seed(derived_seed(seed, row, n, 2)) for n in blocks)
        normal = torch.cat([torch.randn(_BLOCK, channels, generator=random) for random in randoms])
        rows.append(normal[views.start % _BLOCK :][: slices.y.shape[-2]])
    return torch.stack(rows).to(slices.y)
