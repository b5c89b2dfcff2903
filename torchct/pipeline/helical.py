"""Helical scans: by the wedge method, by a solve in 3D, or rebinned to fan-beam sinograms.

A few slices take only the views near them, so that memory does not grow with the scan's length.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby

import torch
from torch import Tensor

from torchct.geometry.grid import VolumeGrid
from torchct.geometry.helical import HelicalBeam, views_near, with_views
from torchct.methods.streaming import OVERLAP, pieces_of
from torchct.noise.models import ExponentialNoise
from torchct.operators.fbp import FBP
from torchct.operators.rebinning import SliceRebinning
from torchct.operators.wedge import WedgeFBP
from torchct.pipeline.frame import helix_slices
from torchct.pipeline.limits import check_memory
from torchct.pipeline.plan import Plan, estimated_noise, through
from torchct.pipeline.reconstruct import MOST_SLICES_AT_ONCE, Chunk
from torchct.pipeline.settings import Settings
from torchct.pipeline.slab import Slab
from torchct.pipeline.stack import Acquisition, Slices, Stack
from torchct.pipeline.stages import Stage

_WINDOW_BYTES = 12  # a sample: its piece, the window, and a working copy


class ViewWindow:
    """Runs of views after some `work`, which gives tensors shaped like its data.

    It works on the same pieces whichever views are asked for, and keeps those of the last run.
    """

    def __init__(self, stack: Stack, views: int, work: Callable[[Slices], list[Tensor]]) -> None:
        self._stack, self._views, self._work = stack, views, work
        self._kept: dict[tuple[int, int], list[Tensor]] = {}
        self._had_gradients = False

    def __call__(self, views: range) -> list[Tensor]:
        wanted = [p for p in pieces_of(self._views) if p[0] < views.stop and p[1] > views.start]
        if torch.is_grad_enabled() and not self._had_gradients:
            self._kept = {}
        self._had_gradients = torch.is_grad_enabled()
        self._kept = {piece: done for piece, done in self._kept.items() if piece in wanted}
        self._kept = {piece: self._kept.get(piece) or self._done(*piece) for piece in wanted}
        parts = (
            [t[:, max(0, views.start - first) : views.stop - first] for t in done]
            for (first, _), done in self._kept.items()
        )
        return [torch.cat(tensors, 1) for tensors in zip(*parts, strict=True)]

    def _done(self, first: int, last: int) -> list[Tensor]:
        read = range(max(0, first - OVERLAP), min(last + OVERLAP, self._views))
        done = self._work(self._stack.during(read).load())
        return [t[:, first - read.start : last - read.start] for t in done]


@dataclass(frozen=True)
class ByWedge:
    """The stages run on the helical data, with the detector's rows for slices."""

    plan: Plan
    helix: HelicalBeam
    z: Tensor

    @classmethod
    def of(cls, plan: Plan, helix: HelicalBeam, settings: Settings) -> "ByWedge":
        route = cls(plan, helix, z := helix_slices(helix, settings))
        WedgeFBP(helix, plan.scene.grid, z[:1])  # refuses a pitch that leaves gaps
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
        _check_window(helix, z[len(z) // 2 :][: route.together(0, len(z))], settings)
        return route

    @property
    def count(self) -> int:
        return len(self.z)

    @property
    def _slice_spacing(self) -> float:
        return self.plan.acquisition.placement.slice_spacing

    def together(self, first: int, most: int) -> int:
        """Slabs overlap by the detector's height, so they span as much; and a solve's more."""
        if self.plan.method.solves:
            return 4 * MOST_SLICES_AT_ONCE
        slices = self.helix.rows * self.helix.row_width / self._slice_spacing
        bands = min(round(slices / MOST_SLICES_AT_ONCE), 8)
        return bands * MOST_SLICES_AT_ONCE or max(1, round(2 * slices))

    def turns_for(self, slices: range) -> float:
        """Return how many turns of the helix see these slices."""
        near = views_near(self.helix, self.z[slices.start : slices.stop])
        return len(near) / self.helix.views_per_turn

    def __call__(self, first: int, last: int) -> Chunk:
        z, truth_at = self.z[first:last], self.plan.acquisition.truth_at
        if self.plan.method.solves:
            images = self._solved(range(first, last))
        else:
            images = self._wedge(z, self._restored, self.plan.imaging.module)
        if truth_at is None:
            return Chunk(images, None, None, None)
        return Chunk(images, None, images if self.plan.is_ramp else self._ramp(z), truth_at(z))

    def comparisons(self, indices: list[int]) -> Iterator[tuple[Tensor, Tensor | None]]:
        truth_at, size = self.plan.acquisition.truth_at, self.together(0, self.count)
        for z in (self.z[list(near)] for _, near in groupby(indices, lambda n: n // size)):
            yield from zip(self._ramp(z), truth_at(z) if truth_at else [None] * len(z), strict=True)

    def baselines(self, indices: list[int], first: int, chunk: Chunk) -> list[Tensor]:
        """With a ramp, of some slices of the slab that was just made, which starts at `first`."""
        return list(self._ramp(self.z[indices]))

    def data(self, index: int) -> Slices:
        """No slice has its own, so the middle row's middle turn."""
        return self.plan.turns.middle()

    def _ramp(self, z: Tensor) -> Tensor:
        raw = self._window(()) if self.plan.restorers else self._restored
        return self._wedge(z, raw, self.plan.ramp)

    def _wedge(self, z: Tensor, window: ViewWindow, like: FBP) -> Tensor:
        part, middle = with_views(self.helix, views := views_near(self.helix, z))
        where = part, self.plan.scene.grid, z - middle
        return WedgeFBP(*where, like.window, like.cutoff, backend=like.backend)(*window(views))

    def _solved(self, wanted: range) -> Tensor:
        plane, stage = self.plan.scene.grid, self.plan.method
        volume = VolumeGrid((self.count, *plane.shape), plane.spacing, self._slice_spacing)
        slab, keep = Slab.whole(self.helix, volume).around(wanted, stage.margin)
        data = self.plan.acquisition.stack.during(slab.part).load()
        return stage.on_slab(slab)(replace(data, y=self._restored(slab.part)[0]))[keep]

    @cached_property
    def _restored(self) -> ViewWindow:
        return self._window(self.plan.restorers)

    def _window(self, stages: tuple[Stage, ...]) -> ViewWindow:
        stack = self.plan.acquisition.stack
        return ViewWindow(stack, self.helix.views, lambda data: [through(stages, data).y])


@dataclass(frozen=True)
class Rebinned:
    acquisition: Acquisition
    helix: HelicalBeam
    z: Tensor
    window: ViewWindow

    def __call__(self, rows: slice) -> Slices:
        z, truth_at = self.z[rows], self.acquisition.truth_at
        part, middle = with_views(self.helix, views := views_near(self.helix, z))
        rebin, (y, variance) = SliceRebinning(part, z - middle), self.window(views)
        truth = truth_at(z) if truth_at else None
        slices = Slices(rebin(y), rows.start, None, 1 / rebin.variance(variance), truth)
        return slices.map(lambda t: t.roll(views.start, -2))  # to the whole scan's first angle


def rebinned(acquisition: Acquisition, helix: HelicalBeam, settings: Settings) -> Acquisition:
    z, rows = helix_slices(helix, settings), acquisition.stack
    _check_window(helix, z[len(z) // 2 :][:1], settings)
    rows = rows if rows.streams else rows.held()
    noise = acquisition.noise or estimated_noise(rows.middle(), settings.noise.eta)
    window = ViewWindow(rows, helix.views, partial(_with_variance, noise))
    stack = Stack(len(z), Rebinned(acquisition, helix, z, window))

    # Methods that take no weights get the model, scaled by what rebinning averages away.
    with torch.no_grad():
        sample = stack.middle()
        assert sample.weights is not None
        f = (1 / (sample.weights * (sample.y / noise.eta).exp())).median(1).values[0]
    noise = ExponentialNoise(f, noise.eta)
    return replace(acquisition, stack=stack, noise=noise, helix=None, noise_by_view=None)


def _with_variance(noise: ExponentialNoise, data: Slices) -> list[Tensor]:
    weights = noise.weights(data.y, wrap=False) if data.weights is None else data.weights
    return [data.y, 1 / (weights if data.mask is None else weights * data.mask).clamp(min=1e-6)]


def _check_window(helix: HelicalBeam, z: Tensor, settings: Settings) -> None:
    shape = helix.rows, len(views_near(helix, z)), helix.channels
    what, cure = "The views that see a few slices", "Check geometry.feed"
    check_memory(what, shape, _WINDOW_BYTES, settings.read.max_gigabytes, cure)
