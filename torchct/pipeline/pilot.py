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
from torchct.corrections.truncation import Truncation, overhang
from torchct.geometry.scans import detector_reach
from torchct.methods.image_pwls import ImagePWLS
from torchct.methods.model_error import (
    edge_variance,
    squared_bends,
    with_model_error,
    with_rounded_edges,
)
from torchct.methods.open_regions import (
    central_fan,
    coarseness,
    has_negative_air,
    is_incomplete,
    is_short_arc,
    is_steep,
    pixel_in_channels,
)
from torchct.methods.scales import Scales, object_in
from torchct.operators.fbp import FBP
from torchct.operators.redundancy import field_radius
from torchct.pipeline.plan import Plan, through
from torchct.pipeline.recipes import Recipe
from torchct.pipeline.slab import Slab
from torchct.pipeline.stack import Slices, surrounded
from torchct.pipeline.stages import Stage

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
        self.plan, self._before, leader = plan, stages[:-1], plan.turns.leader
        self.slab, began = thin_slab(plan), time.perf_counter()
        if self.slab:
            rows, judged = self.slab.part, _judged_rows(plan)
            with muted():  # These rows may not be among those that are asked for.
                self.data = plan.turns.load(rows.start, rows.stop)
            self.judged = slice(judged.start - rows.start, judged.stop - rows.start)
        else:
            self.data, self.judged = replace(plan, stages=stages).around(leader, leader + 1)
        self.row_seconds = (time.perf_counter() - began) / len(self.data.y)
        self.is_incomplete = is_incomplete(plan.scene.scan, plan.scene.grid)
        self.has_few_views = coarseness(plan.scene.scan, plan.scene.grid) > 1

    @property
    def made(self) -> slice:
        """The images that are kept: a fan's judged slice, or all the slices of a slab."""
        return slice(None) if self.slab else self.judged

    @cached_property
    def hann(self) -> Stage:
        with muted():
            return Stage.made(Recipe("FBP", partial(FBP, window="hann")), self.plan.scene)

    @muted()
    def imaging(self, stage: Stage) -> Stage:
        """Return the stage that makes this one's images, of the whole object."""
        return (stage if stage.gives_images else self.plan.fbp).on_slab(self.slab).on_span()

    @muted()
    def restored(self, data: Slices) -> Slices:
        """Take data through the stages before the one that is tried."""
        return through(self._before, data)

    @muted()
    def images(self, stage: Stage, restored: Slices, factors: Tensor | None = None) -> Tensor:
        """Return the images that are `made`. Any `factors` scale the samples just before that."""
        data, keep = restored, self.made
        if not stage.gives_images:
            data, keep = Slices(stage(restored, keep)), slice(None)
        data = data if factors is None else replace(data, y=factors.to(data.y) * data.y)
        return self.imaging(stage)(data, keep)

    @muted()
    def solved(
        self, stage: Stage, restored: Slices, changed: Callable[[ImagePWLS], Callable[..., Tensor]]
    ) -> Tensor:
        """Return all the images of an image PWLS, once its module has been `changed`."""
        imaging = self.imaging(stage)
        return imaging.run_by(changed(imaging.module), restored)

    def projections(self, stage: Stage, images: Tensor) -> Tensor:
        """Return the judged slices' line integrals through the images that were `made`."""
        projections = self.imaging(stage).scene.projector(images.to(self.data.y))
        return projections[self.judged] if self.slab else projections

    @cached_property
    def weights(self) -> Tensor:
        """The judged slices' weights by their noise alone."""
        return self.plan.scene.weights(self.data.part(self.judged))

    @property
    def model_error(self) -> float:
        """The typical error of the model, as a line integral."""
        metal = metal_traces(self.data.y[self.judged]).to(self._edges.device)
        return (self._edges * torch.where(metal, _METALS_EDGES, 1)).mean().sqrt().item()

    @cached_property
    def target(self) -> Tensor:
        """The judged slices' data, with edges as sharp as the true image's pixels can make them."""
        scene, y = self.plan.scene, self.data.y[self.judged]
        pixel = pixel_in_channels(scene.scan, scene.grid)
        with suppress(ValueError):  # Without noise, there is no telling what stands above it.
            return with_rounded_edges(y, self._edges, self.model_error**2, pixel)
        return y

    @cached_property
    def settled_radius(self) -> float:
        """The distance from the axis within which the data fix the image, in mm."""
        scene = self.plan.scene
        if is_short_arc(fan := central_fan(scene.scan)):  # Its FBP is always negative in places.
            return 0.0
        is_open = self.is_incomplete or is_steep(scene.beam)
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
        scene, is_alone = self.plan.scene, self.plan.turns.count == 1
        if not (is_short_arc(fan := central_fan(scene.scan)) and is_alone) or scene.truncation:
            return math.inf
        is_cut = overhang(Truncation(fan), self.data.y[self.judged])
        return math.inf if is_cut else detector_reach(fan).max().item()

    @cached_property
    def level(self) -> float:
        """The object's typical attenuation, in 1/mm."""
        return object_in(self._hann_image)[1]

    @cached_property
    def _hann_image(self) -> Tensor:
        images = self.images(self.hann, self.data)
        return images[len(images) // 2]

    def scales(self, stage: Stage) -> Scales:
        """Return the sizes of the object and of its noise, as that stage weighs the data."""
        scene, weights = self.plan.scene, self.weights
        scene = replace(scene if scene.can_widen and not scene.slab else scene.on_span(), slab=None)
        if stage.model_error:
            weights = with_model_error(weights, self._edges, stage.model_error**2)
        with muted():
            hann = FBP(scene.scan, scene.grid, "hann")
        return Scales.of(self.data.y[self.judged], weights, scene.projector, hann)

    @cached_property
    @torch.no_grad()
    def _edges(self) -> Tensor:
        bends = squared_bends(self.data.y[self.judged], self.plan.scene.wrap)
        return edge_variance(bends, self.weights)


def _judged_rows(plan: Plan) -> range:
    leader = plan.turns.leader
    return surrounded(range(leader, leader + 1), _ROWS_JUDGED, plan.turns.count)


def thin_slab(plan: Plan) -> Slab | None:
    """Return the slices that a cone's judged rows cross; or all, if the method takes no less."""
    whole = plan.scene.slab
    if whole is None or (plan.method.gives_images and not plan.method.follows_slabs):
        return whole
    return whole.narrowed(whole.slices_crossed(_judged_rows(plan)))
