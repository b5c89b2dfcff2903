"""Trying stages on the leading slice or a cone's thin slab, with some of its views held out."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchct._findings import muted
from torchct.methods.held_out import HeldOut
from torchct.methods.image_pwls import ImagePWLS, for_trials
from torchct.methods.scales import Scales
from torchct.operators.fbp import FBP
from torchct.pipeline.plan import Plan, through
from torchct.pipeline.slab import Slab
from torchct.pipeline.stack import Slices, surrounded
from torchct.pipeline.stages import Stage

_ROWS_JUDGED = 1  # either side of a cone's leading row


class Judge:
    """Of the last of some stages, at any settings. A solve starts from that at the nearest beta."""

    def __init__(self, plan: Plan, stages: tuple[Stage, ...]) -> None:
        self._plan, leader = plan, plan.turns.leader
        self._slab = thin_slab(plan)
        if self._slab:
            rows, judged = self._slab.part, _judged_rows(plan)
            with muted():  # these rows may not be among those that are asked for
                self._pilot = plan.turns.load(rows.start, rows.stop)
            self._keep = slice(judged.start - rows.start, judged.stop - rows.start)
        else:
            self._pilot, self._keep = replace(plan, stages=stages).around(leader, leader + 1)
        self._before, self._starts = stages[:-1], dict[float, Tensor]()

    def errors(self, stage: Stage) -> Tensor:
        """Of each held view."""
        # Of slices, only the judged one is made. Of a slab all are, and only some rows are judged.
        made, judged = (slice(None), self._keep) if self._slab else (self._keep, slice(None))
        with muted():
            imaging = (
                (stage if stage.gives_images else self._plan.fbp).on_slab(self._slab).on_span()
            )
            if not stage.gives_images:
                image = imaging(Slices(stage(self._left, made)))
            elif type(stage.module) is ImagePWLS:
                image = self._solved(imaging)[made]
            else:
                image = imaging(self._left, made)
        return self._held.errors(imaging.scene.projector(image.to(self._left.y))[judged])

    @cached_property
    def scales(self) -> Scales:
        scene, pilot = self._plan.scene, self._pilot.part(self._keep)
        scene = replace(scene if scene.can_widen and not scene.slab else scene.on_span(), slab=None)
        with muted():
            hann = FBP(scene.scan, scene.grid, "hann")
        return Scales.of(pilot.y, scene.weights(pilot), scene.projector, hann)

    @cached_property
    def _held(self) -> HeldOut:
        return HeldOut(self._pilot.y, self._pilot.mask, self._plan.scene.scan, self._keep)

    @cached_property
    def _left(self) -> Slices:
        return through(self._before, replace(self._pilot, y=self._held.y, mask=self._held.mask))

    def _solved(self, stage: Stage) -> Tensor:
        """Fewer views pull less against the penalty, so it is weakened alike."""
        beta = torch.as_tensor(stage.module.beta).double().mean().item()
        place = math.log(beta) if beta else -1e3
        nearest = min(self._starts, key=lambda other: abs(other - place), default=place)
        trial = for_trials(stage.module, self._held.share, self._starts.get(nearest))
        self._starts[place] = replace(stage, module=trial)(self._left)
        return self._starts[place]


def _judged_rows(plan: Plan) -> range:
    return surrounded(
        range(plan.turns.leader, plan.turns.leader + 1), _ROWS_JUDGED, plan.turns.count
    )


def thin_slab(plan: Plan) -> Slab | None:
    """The slices that a cone's judged rows cross; all, for a method that takes no less."""
    whole = plan.scene.slab
    if whole is None or (plan.method.gives_images and not plan.method.follows_slabs):
        return whole
    return whole.narrowed(whole.slices_crossed(_judged_rows(plan)))
