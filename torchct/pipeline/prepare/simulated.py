"""Scanning an image or a phantom, and adding the noise of a dose.

Each slice has its own seed, so that its noise does not depend on how the work is split. The scan is
simulated in float32 on the CPU, so that it is the same for every `dtype` and `device`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchct import phantoms
from torchct._findings import doubt
from torchct._memory import check_memory
from torchct._parameters import check_finite
from torchct.geometry.cone import with_rows
from torchct.geometry.grid import VolumeGrid, with_slices
from torchct.geometry.scans import Scan
from torchct.geometry.values import detached
from torchct.geometry.vector import VectorBeam, with_cells
from torchct.geometry.volumetric import AnyGrid
from torchct.methods.open_regions import channel_width
from torchct.methods.streaming import stream_views
from torchct.noise.dose import at_current, derived_seed, noise_at_dose, tube_current
from torchct.noise.models import ExponentialNoise
from torchct.operators.projector import Projector
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.inputs.grids import volume_for
from torchct.pipeline.inputs.identify import Subject
from torchct.pipeline.inputs.limits import HELD_BYTES, check_held
from torchct.pipeline.inputs.read import Source
from torchct.pipeline.prepare.counts import CountChain
from torchct.pipeline.prepare.resampling import resampled
from torchct.pipeline.setup import Setup
from torchct.pipeline.stream import VIEWS, Block, Stream
from torchct.units import from_hounsfield

_MOST_PIXELS_A_CHANNEL = 3

_Truth = Callable[[range], Tensor] | None


def simulate(source: Source, subject: Subject, settings: Settings) -> tuple[Setup, Stream]:
    (volume, placement), orbit = volume_for(subject, settings), subject.orbit
    dose, flaws = settings.dose, settings.detector
    at_dose = noise_at_dose(orbit.fan, dose.photons, dose.bowtie_edge)
    exact, truth_at = (_of_image if subject.contents else _of_phantom)(subject, volume, settings)
    if subject.kind == "image" and subject.own_grid is not None:
        _check_resolved(subject.own_grid, orbit.fan)
    needs_counts = dose.sigma, dose.gain_error, flaws.crosstalk, flaws.hardening, settings.counts
    from_counts = any(needs_counts) or settings.takes_counts or settings.noise.weights == "counts"
    current = torch.ones(subject.scan.shape[-2], 1)
    if dose.modulation:
        current = tube_current(exact.middle().y[0].float(), dose.modulation)
    if from_counts:
        scatter = torch.randn(
            exact.count, 1, subject.scan.channels, generator=_generator(settings.seed, 0, 1)
        )
        photons = (dose.gain_error * scatter).exp() / torch.as_tensor(at_dose.f).float()
        chain = CountChain(settings, photons, dose.sigma)
        counts = exact.then(CountPhotons(chain, settings.seed, current))
        stream = chain.after(counts, subject.scan.shape)
        stream = stream.then(partial(_over_current, current)) if dose.modulation else stream
        noise = source.noise or chain.noise()
    else:
        noise = source.noise or ExponentialNoise(at_dose.f, settings.noise.eta)
        stream = exact.then(AddNoise(noise, settings.seed, current if dose.modulation else None))
    known: dict[str, Any] = {"noise": noise, "truth_at": truth_at, "from_counts": from_counts}
    if dose.modulation:
        known["noise_by_view"] = partial(_noise_during, noise, current)
    # A row's noise is drawn for all its views at once.
    stream = stream.held() if orbit.axis == VIEWS else stream
    return Setup.of(orbit, volume, placement, settings, **known), stream


def _noise_during(noise: ExponentialNoise, current: Tensor, views: slice) -> ExponentialNoise:
    return at_current(noise, current[views])


def _over_current(current: Tensor, block: Block) -> Block:
    """Take each view's counts against its own photons through air, not their mean."""
    own = current[block.views].to(block.y)
    excess = None if block.excess is None else block.excess / own
    return replace(block, y=block.y + own.log(), excess=excess)


def _of_phantom(subject: Subject, volume: VolumeGrid, settings: Settings) -> tuple[Stream, _Truth]:
    """Return a phantom's exact line integrals, and its true slices."""
    phantom, orbit = getattr(phantoms, subject.name)(), subject.orbit
    if not orbit.has_depth:
        image = phantom.image(volume.plane())[None]
        return Stream.of(Block(phantom.sinogram(orbit.scan)[None])), lambda _: image

    def truth_at(slices: range) -> Tensor:
        slab = with_slices(volume, slices)
        # A helix's slices may lie far apart, and do not fill the space between them.
        where = (slab.plane(), slab.slice_positions()) if orbit.axis == VIEWS else (slab,)
        return phantom.volume(*where, oversample=2)

    def some_rows(rows: slice, views: slice) -> Block:
        scan, own = detached(orbit.scan), orbit.part[rows]
        is_posed = isinstance(scan, VectorBeam)
        scan = with_cells(scan, own, range(scan.channels)) if is_posed else with_rows(scan, own)
        return Block(phantom.projections(scan), rows.start).part(slice(0, None), views)

    if orbit.axis != VIEWS:
        return Stream(subject.count, some_rows), truth_at
    check_held(orbit.scan.shape, settings.read.max_gigabytes)
    return Stream.of(Block(phantom.projections(orbit.scan))), truth_at


def _of_image(subject: Subject, volume: VolumeGrid, settings: Settings) -> tuple[Stream, _Truth]:
    """Return an image's projections, and the image on the result's grid as the truth."""
    own, contents, scan = subject.own_grid, subject.contents, subject.scan
    assert own is not None and contents is not None

    def image(slices: range) -> Tensor:
        check_finite(subject.name, values := contents.values(slices.start, slices.stop))
        values = from_hounsfield(values, settings.water) if contents.units == "hu" else values
        return values.view(-1, *own.shape[-2:])

    def some_slices(slices: slice, views: slice) -> Block:
        y = projector(image(range(subject.count)[slices]))
        return Block(y, slices.start).part(slice(0, None), views)

    if not subject.orbit.has_depth:
        projector = Projector(scan, own, settings.projector.model)
        return Stream(subject.count, some_slices), partial(resampled, image, own, volume)
    for what, shape in (subject.name, own.shape), ("The simulated scan", scan.shape):
        check_memory(what, shape, HELD_BYTES, settings.read.max_gigabytes, "Shrink it")
    y = Projector(detached(scan), own, settings.projector.model)(image(range(own.shape[0])))
    # A helix's slices may lie far apart, and do not fill the space between them.
    is_thin = subject.orbit.axis == VIEWS
    return Stream.of(Block(y)), partial(resampled, image, own, volume, is_thin=is_thin)


def _check_resolved(image: AnyGrid, scan: Scan) -> None:
    width = channel_width(scan)
    if width > _MOST_PIXELS_A_CHANNEL * image.spacing:
        doubt(
            f"The simulated scanner cannot resolve this image: a channel is {width:.2g} mm wide at"
            f" the axis, and a pixel {image.spacing:.2g} mm. State a finer geometry, such as"
            f" geometry=parallel geometry.channel_pitch={image.spacing:.3g}."
        )


@dataclass(frozen=True)
class AddNoise:
    noise: ExponentialNoise
    seed: int
    current: Tensor | None

    def __call__(self, block: Block) -> Block:
        noisy, noise = torch.empty_like(block.y), self.noise
        noise = noise if self.current is None else _noise_during(noise, self.current, block.views)
        for n, p in enumerate(block.y):
            noisy[n] = noise.sample(p, _generator(self.seed, block.first + n))
        return replace(block, y=noisy)


@dataclass(frozen=True)
class CountPhotons:
    chain: CountChain
    seed: int
    current: Tensor

    def __call__(self, block: Block) -> Block:
        counts, curve = torch.empty_like(block.y), self.chain.settings.detector.curve()
        together = len(counts) if self.chain.settings.detector.crosstalk else 1
        for n in range(0, len(counts), together):
            part = block.part(slice(n, n + together))
            p = (part.y if curve is None else curve(part.y)) - self.current[block.views].log()
            random = _generator(self.seed, part.first)
            sample = partial(self.chain.detector(part.rows).sample, generator=random)
            counts[n : n + together] = stream_views(sample, p, overlap=0)
        return replace(block, y=counts)


def _generator(seed: int, *place: int) -> torch.Generator:
    return torch.Generator().manual_seed(derived_seed(seed, *place))
