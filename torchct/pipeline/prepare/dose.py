"""A measured scan's own photons, and a lower dose that is simulated from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchct._findings import note
from torchct.io.contents import Contents
from torchct.noise.dose import at_fraction, lacking_deviation, seeded_normal
from torchct.noise.estimation import NoNoise, estimate_noise
from torchct.noise.models import ElectronicNoise, ExponentialNoise
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.setup import Setup
from torchct.pipeline.stream import Block, Stream

AMPLE_PHOTONS = 1e7  # a ray, for data that show no noise

ByView = Callable[[slice], ExponentialNoise]


def with_dose(known: Setup, stream: Stream, contents: Contents) -> tuple[Setup, Stream]:
    """Take the noise of line integrals from their file, unless it is stated, and lower the dose."""
    settings, fraction = known.settings, known.settings.dose.fraction
    is_open = known.noise is None and not hasattr(settings.method.ready, "noise")
    has_photons = is_open and settings.read.binning == 1 and contents.noise(slice(1)) is not None
    if not (has_photons or fraction):
        return known, stream
    own: ByView = partial(_from_file, contents, settings)
    if not has_photons:
        middle = stream.middle()
        noise = known.noise or estimate_noise(middle.y, settings.noise.eta, middle.mask)
        own = partial(lambda model, _: model, _with_sigma(noise, settings))

    def by_view(views: slice) -> ExponentialNoise:
        return at_fraction(own(views), fraction) if fraction else own(views)

    if fraction:
        say_lowered(fraction)
        stream = stream.then(Noisier(own, fraction, settings.seed))
    if not has_photons:
        return replace(known, noise=by_view(slice(None))), stream
    note("found", "The noise is that of each view's photons, as the file gives them.")
    turn, views = len(known.fan.angles), contents.shape[-2]
    typical = by_view(slice(max(0, (views - turn) // 2), (views + turn) // 2))
    typical.f = torch.as_tensor(typical.f).mean(0)
    return replace(known, noise=typical, noise_by_view=by_view), stream


def estimated_noise(middle: Block, eta: float) -> ExponentialNoise:
    try:
        noise = estimate_noise(middle.y, eta, middle.mask)
    except NoNoise:
        note(
            "found",
            f"Most of the data show no noise, so they were weighted as if of {AMPLE_PHOTONS:.0e}"
            " photons a ray. If the object's rays are noisy, state noise.f.",
        )
        return ExponentialNoise(1 / AMPLE_PHOTONS, eta)
    photons = 1 / torch.as_tensor(noise.f).min()
    note("found", f"The noise is that of {photons:.3g} photons a ray, where the beam is brightest.")
    return noise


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


@dataclass(frozen=True)
class Noisier:
    own: ByView
    fraction: float
    seed: int

    def __call__(self, block: Block) -> Block:
        deviation = lacking_deviation(block.y, self.own(block.views), self.fraction)
        normal = seeded_normal(block.y, block.first, block.first_view, self.seed)
        return replace(block, y=block.y + deviation * normal)


@dataclass(frozen=True)
class FewerPhotons:
    """Lowers the dose of counts. Their electronic noise, `sigma` in photons, does not fall."""

    fraction: float
    sigma: float | Tensor
    seed: int

    def __call__(self, block: Block) -> Block:
        left, photons = self.fraction, block.y
        lack = left * (1 - left) * photons.detach().relu() + (1 - left**2) * float(self.sigma) ** 2
        normal = seeded_normal(photons, block.first, block.first_view, self.seed)
        return replace(block, y=left * photons + lack.sqrt() * normal)
