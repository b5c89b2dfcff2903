"""The small part of a scan on which settings are tried: one slice, or a cone's thin slab."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchct._findings import muted
from torchct.corrections.metal import metal_traces
from torchct.corrections.thumbnail import object_in
from torchct.corrections.truncation import Truncation, overhang
from torchct.geometry.scans import detector_reach
from torchct.geometry.values import detached
from torchct.methods.image_solve import ImageSolve
from torchct.methods.model_error import (
    edge_variance,
    squared_bends,
    with_model_error,
    with_rounded_edges,
)
from torchct.methods.open_regions import (
    coarseness,
    has_negative_air,
    is_incomplete,
    is_steep,
    pixel_in_channels,
)
from torchct.methods.scales import Scales
from torchct.methods.selection.faint_details import FaintDetails
from torchct.operators.plans.redundancy import field_radius, is_short_arc
from torchct.operators.rough_fbp import RoughFBP
from torchct.pipeline.config.recipes import Recipe
from torchct.pipeline.setup import Setup
from torchct.pipeline.solve.plan import Plan
from torchct.pipeline.solve.stage import Stage, through
from torchct.pipeline.stream import Block, surrounded, within

_ROWS_JUDGED = 1  # either side of a cone's leading row
# In full, they would make every ray seem as uncertain as a starved one, and streaks would stay.
_METALS_EDGES = 0.05


class Pilot:
    """The leading slice's data, with the neighbours that some stages need.

    Attributes:
        data: as they go into the first stage.
        judged: the slices of the data, or a cone's rows, on which results are judged.
        slab: the part of a cone's volume that those rows cross.
        is_incomplete: whether the scan leaves the image open, so that solves converge slowly.
        has_few_views: whether they are so few that FBP has streaks.
        row_seconds: the time that each slice of the data took to read and mend.
    """

    def __init__(self, plan: Plan, stages: tuple[Stage, ...]) -> None:
        self.plan, self._before, began = plan, stages[:-1], time.perf_counter()
        self.slab, judged = _thin_slab(plan) if plan.setup.in_3d else None, _judged_rows(plan)
        reach = sum(stage.needs.reach for stage in stages)
        rows = (
            self.slab.orbit.part if self.slab else surrounded(judged, reach, plan.sinograms.count)
        )
        with muted():  # These rows may not be among those that are asked for.
            self.data = plan.sinograms.load(rows.start, rows.stop)
        self.judged = within(judged, rows)
        self.row_seconds = (time.perf_counter() - began) / len(self.data.y)
        self.is_incomplete = is_incomplete(plan.setup.fan, plan.setup.plane)
        self.has_few_views = coarseness(plan.setup.fan, plan.setup.plane) > 1
        self._scales: dict[float, Scales] = {}

    @property
    def made(self) -> slice:
        """The images that are kept: a fan's judged slice, or all the slices of a slab."""
        return slice(None) if self.slab else self.judged

    @cached_property
    def hann(self) -> Stage:
        with muted():
            return Stage.made(Recipe("FBP", partial(RoughFBP, window="hann")), self.plan.setup)

    @muted()
    def imaging(self, stage: Stage) -> Stage:
        """Return the stage that makes this one's images, of the whole object."""
        imaging = stage if stage.gives_images else self.plan.fbp
        return (imaging.on(self.slab) if self.slab else imaging).on_span()

    @muted()
    def restored(self, data: Block) -> Block:
        """Take data through the stages before the one that is tried."""
        return through(self._before, data)

    @muted()
    def images(self, stage: Stage, restored: Block, factors: Tensor | None = None) -> Tensor:
        """Return the images that are `made`. Any `factors` scale the samples just before that."""
        data, keep = restored, self.made
        if not stage.gives_images:
            data, keep = Block(stage(restored, keep)), slice(None)
        data = data if factors is None else replace(data, y=factors.to(data.y) * data.y)
        return self.imaging(stage)(data, keep)

    @muted()
    def solved(
        self, stage: Stage, restored: Block, changed: Callable[[ImageSolve], Callable[..., Tensor]]
    ) -> Tensor:
        """Return all the images of an image PWLS, once its module has been `changed`."""
        imaging = self.imaging(stage)
        return imaging.run_by(changed(imaging.module), restored)

    def projections(self, stage: Stage, images: Tensor) -> Tensor:
        """Return the judged slices' line integrals through the images that were `made`."""
        projections = self.imaging(stage).setup.projector(images.to(self.data.y))
        return projections[self.judged] if self.slab else projections

    @cached_property
    def weights(self) -> Tensor:
        """The judged slices' weights by their noise alone."""
        return self.plan.setup.weights(self.data.part(self.judged))

    @property
    def model_error(self) -> float:
        """The typical error of the model, as a line integral."""
        metal = metal_traces(self.data.with_metal[self.judged]).to(self._edges.device)
        return (self._edges * torch.where(metal, _METALS_EDGES, 1)).mean().sqrt().item()

    @cached_property
    def target(self) -> Tensor:
        """The judged slices' data, with edges as sharp as the true image's pixels can make them."""
        setup, y = self.plan.setup, self.data.y[self.judged]
        pixel = pixel_in_channels(setup.fan, setup.plane)
        with suppress(ValueError):  # Without noise, there is no telling what stands above it.
            return with_rounded_edges(y, self._edges, self.model_error**2, pixel)
        return y

    @cached_property
    def settled_radius(self) -> float:
        """The distance from the axis within which the data fix the image, in mm."""
        setup = self.plan.setup
        if is_short_arc(fan := detached(setup.fan)):  # Its FBP is always negative in places.
            return 0.0
        is_open = self.is_incomplete or is_steep(setup.scan)
        if is_open and not has_negative_air(self._hann_image, len(fan.angles)):
            return 0.0
        return field_radius(fan)

    @property
    def support_radius(self) -> float:
        """The distance from the axis within which the object most likely lies, in mm.

        A short arc cannot tell how far the object reaches along its rays, and a solve smears it
        into the grid's corners. One that every view holds whole most often lies in the field.
        That can be checked only for the slice that is tried.
        """
        setup, is_alone = self.plan.setup, self.plan.sinograms.count == 1
        if not (is_short_arc(fan := detached(setup.fan)) and is_alone) or setup.truncation:
            return math.inf
        is_cut = overhang(Truncation(fan), self.data.y[self.judged])
        return math.inf if is_cut else detector_reach(fan).max().item()

    @cached_property
    def level(self) -> float:
        """The object's typical attenuation, in 1/mm."""
        return object_in(self._hann_image)[1]

    @cached_property
    def _hann_image(self) -> Tensor:
        return middle(self.images(self.hann, self.data))

    def faint_details(self, stage: Stage, image: Tensor) -> FaintDetails:
        """Return discs that suit an image of the stage's."""
        setup = self.imaging(stage).setup
        return FaintDetails(image, detached(setup.fan), setup.plane, self.scales(self.hann))

    def scales(self, stage: Stage) -> Scales:
        """Return the sizes of the object and of its noise, as that stage weighs the data."""
        if stage.model_error not in self._scales:
            self._scales[stage.model_error] = self._scales_with(stage.model_error)
        return self._scales[stage.model_error]

    def _scales_with(self, model_error: float) -> Scales:
        setup, weights = self.plan.setup, self.weights
        setup = replace(
            setup if setup.can_widen and not setup.in_3d else setup.on_span(), in_3d=False
        )
        if model_error:
            weights = with_model_error(weights, self._edges, model_error**2)
        with muted():
            hann = RoughFBP(setup.scan, setup.plane, "hann")  # type: ignore[arg-type]
        return Scales.of(self.data.y[self.judged], weights, setup.projector, hann)

    @cached_property
    @torch.no_grad()
    def _edges(self) -> Tensor:
        bends = squared_bends(self.data.y[self.judged], self.plan.setup.order.wraps)
        return edge_variance(bends, self.weights)


def middle(images: Tensor) -> Tensor:
    return images[len(images) // 2]


def _judged_rows(plan: Plan) -> range:
    pilot_row = plan.sinograms.pilot_row
    beside = _ROWS_JUDGED if plan.setup.in_3d else 0
    return surrounded(range(pilot_row, pilot_row + 1), beside, plan.sinograms.count)


def _thin_slab(plan: Plan) -> Setup:
    """Return the slices that a cone's judged rows cross; or all, if the method takes no less."""
    whole = plan.setup
    if plan.method.gives_images and not plan.method.follows_slabs:
        return whole
    return whole.narrowed(whole.slices_crossed(_judged_rows(plan)))
