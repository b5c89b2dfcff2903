"""Trying stages on the leading slice or a cone's thin slab, with some of its views held out."""

import math
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchct._findings import muted
from torchct._parameters import with_setting
from torchct.learning.lessons import Lesson
from torchct.methods.held_out import HeldOut
from torchct.methods.image_pwls import ImagePWLS, for_trials
from torchct.methods.scales import Scales
from torchct.objectives.ridges import RidgePrior
from torchct.operators.fbp import FBP
from torchct.pipeline.plan import Plan, through
from torchct.pipeline.slab import Slab
from torchct.pipeline.stack import Slices, surrounded
from torchct.pipeline.stages import Stage
from torchct.solvers.iterative import Solver

_ROWS_JUDGED = 1  # either side of a cone's leading row


class Judge:
    """Of the last of some stages, at any settings. A solve starts from that at the nearest beta."""

    def __init__(self, plan: Plan, stages: tuple[Stage, ...], turn: int = 0) -> None:
        self._plan, self._turn, leader = plan, turn, plan.turns.leader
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
        imaging, made = self.imaging(stage), self._made
        with muted():
            if not stage.gives_images:
                image = imaging(Slices(stage(self._left, made)))
            elif type(stage.module) is ImagePWLS:
                image = self._solved(imaging)[made]
            else:
                image = imaging(self._left, made)
        return self._errors_of(imaging, image)

    @muted()
    def imaging(self, stage: Stage) -> Stage:
        return (stage if stage.gives_images else self._plan.fbp).on_slab(self._slab).on_span()

    def lesson(self, stage: Stage, uses_truth: bool) -> Lesson:
        """For the ridge prior of this image PWLS. With a truth, no view need be held out."""
        imaging, truth = self.imaging(stage), self._pilot.truth
        data = through(self._before, self._pilot) if uses_truth else self._left

        def solve(beta: Tensor, prior: RidgePrior, solver: Solver, start: Tensor | None) -> Tensor:
            share = 1 if uses_truth else self._held.share
            twin = with_setting(imaging.module, "beta", share * beta)
            twin.penalty, twin.solver, twin.reestimate = prior, solver, False
            return replace(imaging, module=partial(twin, start=start))(data)

        def loss(images: Tensor) -> Tensor:
            if not uses_truth or truth is None:
                return self._errors_of(imaging, images[self._made]).mean()
            error = stage.scene.cropped(images[self._keep]) - truth[self._keep].to(images)
            return error.square().mean()

        return Lesson(solve, [self.scales], loss)

    @property
    def _made(self) -> slice:
        """Of slices, only the judged one is made. Of a slab all are, and some rows are judged."""
        return slice(None) if self._slab else self._keep

    def _errors_of(self, imaging: Stage, image: Tensor) -> Tensor:
        projections = imaging.scene.projector(image.to(self._left.y))
        return self._held.errors(projections[self._keep] if self._slab else projections)

    @cached_property
    def scales(self) -> Scales:
        scene, pilot = self._plan.scene, self._pilot.part(self._keep)
        scene = replace(scene if scene.can_widen and not scene.slab else scene.on_span(), slab=None)
        with muted():
            hann = FBP(scene.scan, scene.grid, "hann")
        return Scales.of(pilot.y, scene.weights(pilot), scene.projector, hann)

    @cached_property
    def _held(self) -> HeldOut:
        return HeldOut(
            self._pilot.y, self._pilot.mask, self._plan.scene.scan, self._keep, self._turn
        )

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
