"""Step 3, for an image or a phantom: scan it, and add the noise of a dose.

Each slice has its own seed, so that its noise does not depend on how the work is split. The scan is
simulated in float32 on the CPU, so that it is the same for every `dtype` and `device`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchct import phantoms
from torchct._findings import doubt
from torchct._parameters import check_finite
from torchct.geometry.cone import ConeBeam, with_rows
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import Scan
from torchct.geometry.values import detached
from torchct.geometry.volumetric import AnyGrid
from torchct.io.contents import Contents
from torchct.methods.open_regions import channel_width
from torchct.methods.streaming import stream_views
from torchct.noise.dose import derived_seed, noise_at_dose
from torchct.noise.models import ExponentialNoise
from torchct.operators.projector import Projector
from torchct.pipeline.counts import CountChain
from torchct.pipeline.frame import frame
from torchct.pipeline.identify import Subject
from torchct.pipeline.limits import HELD_BYTES, check_held, check_memory
from torchct.pipeline.read import Source
from torchct.pipeline.settings import Settings
from torchct.pipeline.stack import Acquisition, Slices, Stack
from torchct.units import from_hounsfield

_MOST_PIXELS_A_CHANNEL = 3


def simulate(source: Source, subject: Subject, settings: Settings) -> Acquisition:
    grid, volume, placement = frame(subject, settings)
    dose, flaws = settings.dose, settings.detector
    at_dose = noise_at_dose(subject.turn, dose.photons, dose.bowtie_edge)
    if subject.cone and volume:
        exact, truth_at = _by_cone(subject, detached(subject.cone), volume, settings)
    else:
        exact = _exact(subject, grid, settings)
        truth_at = partial(phantoms.thorax().volume, grid, oversample=2) if subject.helix else None
    if subject.kind == "image" and subject.own_grid is not None:
        _check_resolved(subject.own_grid, subject.turn)
    needs_counts = dose.sigma, dose.gain_error, flaws.crosstalk, flaws.hardening, settings.counts
    from_counts = any(needs_counts) or settings.noise.weights == "counts"
    if from_counts:
        scatter = torch.randn(
            exact.count, 1, subject.scan.channels, generator=_generator(settings.seed, 0, 1)
        )
        photons = (dose.gain_error * scatter).exp() / torch.as_tensor(at_dose.f).float()
        chain = CountChain(settings, photons, dose.sigma)
        stack = chain.after(exact.then(CountPhotons(chain, settings.seed)), subject.scan.shape)
        noise = source.noise or chain.noise()
    else:
        noise = source.noise or ExponentialNoise(at_dose.f, settings.noise.eta)
        stack = exact.then(AddNoise(noise, settings.seed))
    known = subject.turn, grid, placement, stack, noise, subject.helix, from_counts
    return Acquisition(*known, truth_at=truth_at, cone=subject.cone, volume=volume)


def _check_resolved(image: AnyGrid, scan: Scan) -> None:
    width = channel_width(scan)
    if width > _MOST_PIXELS_A_CHANNEL * image.spacing:
        doubt(
            f"The simulated scanner cannot resolve this image: a channel is {width:.2g} mm wide at"
            f" the axis, and a pixel {image.spacing:.2g} mm. State a finer geometry, such as"
            f" geometry=parallel geometry.channel_pitch={image.spacing:.3g}."
        )


@dataclass(frozen=True)
class Projections:
    """Of an image's slices. They are the truth too, if the result is on their grid."""

    name: str
    contents: Contents
    projector: Projector
    water: float
    is_truth: bool

    def __call__(self, rows: slice) -> Slices:
        image = _attenuation(self.name, self.contents, rows, self.water)
        image = image.view(-1, *self.projector.grid.shape)
        return Slices(self.projector(image), rows.start, truth=image if self.is_truth else None)


@dataclass(frozen=True)
class AddNoise:
    noise: ExponentialNoise
    seed: int

    def __call__(self, slices: Slices) -> Slices:
        noisy = torch.empty_like(slices.y)
        for n, p in enumerate(slices.y):
            noisy[n] = self.noise.sample(p, _generator(self.seed, slices.first + n))
        return replace(slices, y=noisy)


@dataclass(frozen=True)
class CountPhotons:
    chain: CountChain
    seed: int

    def __call__(self, slices: Slices) -> Slices:
        counts = torch.empty_like(slices.y)
        together = len(counts) if self.chain.settings.detector.crosstalk else 1
        for n in range(0, len(counts), together):
            part = slices.part(slice(n, n + together))
            random = _generator(self.seed, part.first)
            sample = partial(self.chain.detector(part.rows).sample, generator=random)
            counts[n : n + together] = stream_views(sample, part.y, overlap=0)
        return replace(slices, y=counts)


def _exact(subject: Subject, grid: Grid, settings: Settings) -> Stack:
    scan, own = subject.scan, subject.own_grid
    if isinstance(scan, HelicalBeam):
        check_held(scan, settings.read.max_gigabytes)
        return Stack.of(Slices(phantoms.thorax().projections(scan)))
    assert isinstance(scan, Scan)
    if subject.contents is None:
        phantom = getattr(phantoms, subject.name)()
        return Stack.of(Slices(phantom.sinogram(scan)[None], truth=phantom.image(grid)[None]))
    assert own is not None
    projector = Projector(scan, own, settings.projector.model)
    source = Projections(subject.name, subject.contents, projector, settings.water, grid == own)
    return Stack(subject.count, source)


def _by_cone(
    subject: Subject, scan: ConeBeam, volume: VolumeGrid, settings: Settings
) -> tuple[Stack, Callable[[Tensor], Tensor] | None]:
    """The rows, and the true slices by z if they are known on that grid."""
    if (contents := subject.contents) is None:
        thorax = phantoms.thorax()

        def rows(part: slice) -> Slices:
            return Slices(thorax.projections(with_rows(scan, range(scan.rows)[part])), part.start)

        def truth_at(z: Tensor) -> Tensor:
            x, y, _ = volume.center
            slab = replace(
                volume, shape=(len(z), *volume.shape[1:]), center=(x, y, z.mean().item())
            )
            return thorax.volume(slab, oversample=2)

        return Stack(scan.rows, rows), truth_at
    own = subject.own_grid
    assert isinstance(own, VolumeGrid)
    for what, shape in (subject.name, own.shape), ("The simulated scan", scan.shape):
        check_memory(what, shape, HELD_BYTES, settings.read.max_gigabytes, "Shrink it")
    image = _attenuation(subject.name, contents, slice(0, None), settings.water).view(own.shape)
    stack = Stack.of(Slices(Projector(scan, own, settings.projector.model)(image)))
    heights = own.slice_positions()
    return stack, (lambda z: image[torch.isin(heights, z)]) if volume == own else None


def _attenuation(name: str, contents: Contents, rows: slice, water: float) -> Tensor:
    check_finite(name, image := contents.values(rows.start, rows.stop))
    return from_hounsfield(image, water) if contents.units == "hu" else image


def _generator(seed: int, *place: int) -> torch.Generator:
    return torch.Generator().manual_seed(derived_seed(seed, *place))
