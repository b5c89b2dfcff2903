"""Helical scans: by the wedge method, by a solve in 3D, or rebinned to fan-beam sinograms."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchct.geometry.grid import VolumeGrid
from torchct.geometry.helical import HelicalBeam, z_reach
from torchct.io.placement import Placement
from torchct.methods.streaming import stream_views
from torchct.noise.models import ExponentialNoise
from torchct.operators.rebinning import SliceRebinning
from torchct.operators.wedge import WedgeFBP
from torchct.pipeline.limits import SLICE_BYTES, check_memory
from torchct.pipeline.plan import Plan, estimated_noise, through
from torchct.pipeline.reconstruct import MOST_SLICES_AT_ONCE, Chunk
from torchct.pipeline.settings import Settings
from torchct.pipeline.slab import Slab
from torchct.pipeline.stack import Acquisition, Slices, Stack, surrounded


@dataclass(frozen=True)
class ByWedge:
    """The stages run on the helical data, with the detector's rows for slices."""

    plan: Plan
    helix: HelicalBeam
    z: Tensor
    placement: Placement

    @classmethod
    def of(cls, plan: Plan, helix: HelicalBeam, settings: Settings) -> "ByWedge":
        z, placement = _slices(plan.acquisition, helix, settings)
        WedgeFBP(helix, plan.scene.grid, z)  # refuses a pitch that leaves gaps
        if plan.method.solves and not (
            settings.helical.reconstruction == "direct" and plan.method.follows_slabs
        ):
            raise ValueError(
                "This method works on images: add helical.reconstruction=rebin, or for PWLS in 3D"
                " helical.reconstruction=direct."
            )
        if settings.write.sinogram:
            raise ValueError(
                "write.sinogram saves fan-beam sinograms: add helical.reconstruction=rebin."
            )
        return cls(plan, helix, z, placement)

    @property
    def count(self) -> int:
        return len(self.z)

    def together(self, first: int, most: int) -> int:
        """A solve's slabs overlap by the detector's height, so they are thicker."""
        return MOST_SLICES_AT_ONCE * (4 if self.plan.method.solves else 1)

    def __call__(self, first: int, last: int) -> Chunk:
        z, truth_at = self.z[first:last], self.plan.acquisition.truth_at
        images = self._solved(range(first, last)) if self.plan.method.solves else self._wedge(z)
        if truth_at is None:
            return Chunk(images, None, None, None)
        return Chunk(images, None, self._ramp(z), truth_at(z))

    def _wedge(self, z: Tensor) -> Tensor:
        fbp = self.plan.imaging.module
        where = self.helix, self.plan.scene.grid, z
        return WedgeFBP(*where, fbp.window, fbp.cutoff, backend=fbp.backend)(self._restored)

    def _solved(self, wanted: range) -> Tensor:
        plane, stage = self.plan.scene.grid, self.plan.method
        volume = VolumeGrid((self.count, *plane.shape), plane.spacing, self.placement.slice_spacing)
        solved = surrounded(wanted, stage.margin, self.count)
        slab = Slab.whole(self.helix, volume).narrowed(solved)
        data = replace(self.plan.acquisition.stack.load(), y=self._restored)
        images = stage.on_slab(slab)(data.map(lambda t: t[:, slab.part.start : slab.part.stop]))
        return images[wanted.start - solved.start : wanted.stop - solved.start]

    def comparisons(self, indices: list[int]) -> Iterator[tuple[Tensor, Tensor | None]]:
        z, truth_at = self.z[indices], self.plan.acquisition.truth_at
        return zip(self._ramp(z), truth_at(z) if truth_at else [None] * len(z), strict=True)

    def data(self, index: int) -> Slices:
        """No slice has its own, so the middle row's middle turn."""
        return self.plan.turns.middle()

    def _ramp(self, z: Tensor) -> Tensor:
        return WedgeFBP(self.helix, self.plan.scene.grid, z)(self.plan.acquisition.stack.load().y)

    @cached_property
    def _restored(self) -> Tensor:
        data = self.plan.acquisition.stack.load()
        stages = tuple(stage for stage in self.plan.stages if not stage.gives_images)

        def restore(y: Tensor, views: Tensor) -> Tensor:
            return through(stages, data.map(lambda t: t[:, views[:, 0]])).y

        return stream_views(restore, data.y, torch.arange(self.helix.views)[:, None])


@dataclass(frozen=True)
class Rebinned:
    acquisition: Acquisition
    helix: HelicalBeam
    z: Tensor
    y: Tensor
    variance: Tensor

    def __call__(self, rows: slice) -> Slices:
        rebin, truth_at = SliceRebinning(self.helix, self.z[rows]), self.acquisition.truth_at
        truth = truth_at(self.z[rows]) if truth_at else None
        return Slices(rebin(self.y), rows.start, None, 1 / rebin.variance(self.variance), truth)


def rebinned(acquisition: Acquisition, helix: HelicalBeam, settings: Settings) -> Acquisition:
    z, placement = _slices(acquisition, helix, settings)
    rows = acquisition.stack.held()
    noise = acquisition.noise or estimated_noise(rows.middle(), settings.noise.eta)
    data = rows.load()
    weights = data.weights
    if weights is None:
        weights = stream_views(partial(noise.weights, wrap=False), data.y)
    variance = 1 / (weights if data.mask is None else weights * data.mask).clamp(min=1e-6)
    stack = Stack(len(z), Rebinned(acquisition, helix, z, data.y, variance))

    # Methods that take no weights get the model, scaled by what rebinning averages away.
    with torch.no_grad():
        sample = stack.middle()
        assert sample.weights is not None
        f = (1 / (sample.weights * (sample.y / noise.eta).exp())).median(1).values[0]
    noise = ExponentialNoise(f, noise.eta)
    return replace(acquisition, stack=stack, placement=placement, noise=noise, helix=None)


def _slices(
    acquisition: Acquisition, helix: HelicalBeam, settings: Settings
) -> tuple[Tensor, Placement]:
    spacing = settings.helical.slice_spacing or helix.row_width
    count, cure = int(min(2 * z_reach(helix) / spacing, 1e30)), "Raise helical.slice_spacing"
    check_memory("The slices", (count,), SLICE_BYTES, settings.read.max_gigabytes, cure)
    z = helix.slice_positions(spacing)
    return z, Placement.centred(acquisition.grid, spacing, z[0].item())
