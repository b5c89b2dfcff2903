"""Scoring a stage's settings by how well its images predict the pilot's held-out views."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

from torch import Tensor

from torchct._parameters import with_setting
from torchct.learning.lessons import Lesson
from torchct.methods.open_regions import finest_detail, view_gap
from torchct.methods.selection.faint_details import FaintDetails
from torchct.methods.selection.held_out import GUARDED_RUN, HeldOut
from torchct.objectives.ridges import RidgePrior
from torchct.pipeline.select.pilot import Pilot, middle
from torchct.pipeline.select.warm_solves import WarmSolves
from torchct.pipeline.solve.stage import Stage
from torchct.pipeline.stream import Block
from torchct.solvers.iterative import Solver

# In pixels at the field's edge. A solve takes many iterations to bridge a wider run of views.
_WIDEST_RUN = 6
_NEARLY_ALL_NOISE = 0.15  # The share of the error that noise may then leave unexplained.


class Trials:
    """Scores the last of a pilot's stages. Each `turn` holds out other views, in runs of at
    most the `longest`.

    A solve bridges a wide run of missing views, and FBP cannot. So a method that ends in FBP is
    tried on short runs. Its score is then moved by as much as Hann FBP's differs between the two
    kinds of run, which puts all methods on one scale.
    """

    def __init__(self, pilot: Pilot, turn: int = 0, longest: float = math.inf) -> None:
        self.pilot, self._turn, self._longest = pilot, turn, longest

    def errors(self, stage: Stage) -> Tensor:
        """Return the error of each held-out view, in 1/mm^2."""
        if stage.own_solve:
            return self._solves.errors(stage)
        if stage.bridges_gaps:
            return self._long_runs.errors(self._predicted(stage))
        errors = self._short_runs.errors(self._predicted(stage))
        return errors if self._long_runs is self._short_runs else self._handicap + errors.mean()

    def foreseen(self, stage: Stage) -> Tensor | None:
        """Return its errors if earlier trials already show that it is worse."""
        return self._solves.foreseen(stage) if stage.own_solve else None

    def share_beyond_noise(self, risk: float) -> float:
        """Return the share of a mean error that the held-out views' own noise does not explain."""
        noise = self._long_runs.error_of_noise(self.pilot.weights)
        return 1 - noise / risk if risk > noise else 0.0

    def model_holds(self, risk: float) -> bool:
        """Return whether the held-out views' own noise is nearly all of a mean error."""
        return self.share_beyond_noise(risk) < _NEARLY_ALL_NOISE

    def probe(self, stage: Stage) -> tuple[FaintDetails, Callable[[Stage], float]]:
        """Return faint details that suit its image, and the share of them that a stage keeps."""
        pilot = self.pilot
        if stage.own_solve and (image := self._solves.image(stage)) is not None:
            details = pilot.faint_details(stage, image)
            return details, partial(self._solves.contrast, details)

        def image_by(stage: Stage, change: Tensor | float = 0.0) -> Tensor:
            data = pilot.restored(replace(pilot.data, y=pilot.data.y + change))
            return middle(pilot.images(stage, data))

        details, setup = (
            pilot.faint_details(stage, first := image_by(stage)),
            pilot.imaging(stage).setup,
        )
        rods = setup.projector(details.image.expand(setup.grid.shape))
        return details, lambda other: details.kept_in(
            image_by(other, rods) - (first if other is stage else image_by(other))
        )

    def lesson(self, stage: Stage, uses_truth: bool) -> Lesson:
        """Return a lesson for this image PWLS's prior. With a truth, no view need be held out."""
        pilot, imaging = self.pilot, self.pilot.imaging(stage)
        data = pilot.restored(pilot.data) if uses_truth else self._with_gaps
        pilot_row, truth_at = pilot.plan.sinograms.pilot_row, pilot.plan.setup.truth_at
        truth = truth_at(range(pilot_row, pilot_row + 1)) if uses_truth and truth_at else None

        def solve(beta: Tensor, prior: RidgePrior, solver: Solver, start: Tensor | None) -> Tensor:
            share = 1 if uses_truth else self._long_runs.share
            twin = with_setting(imaging.module, "beta", share * beta)
            twin.penalty, twin.solver, twin.reestimate = prior, solver, False
            return imaging.run_by(partial(twin, start=start), data)

        def loss(images: Tensor) -> Tensor:
            if truth is None:
                return self._long_runs.errors(pilot.projections(stage, images[pilot.made])).mean()
            error = stage.setup.cropped(images[pilot.judged]) - truth.to(images)
            return error.square().mean()

        return Lesson(solve, [pilot.scales(stage)], loss)

    def _predicted(self, stage: Stage) -> Tensor:
        if stage.bridges_gaps:
            images = self.pilot.images(stage, self._with_gaps)
        else:
            # An interpolated view would hide the streaks of few views, which run between them.
            is_sparse = self.pilot.has_few_views and not stage.solves
            stand_ins = self._short_runs.stand_ins() if is_sparse else None
            images = self.pilot.images(stage, self._filled, stand_ins)
        return self.pilot.projections(stage, images)

    def _held_out(self, longest: float) -> HeldOut:
        pilot = self.pilot
        scan, (y, mask) = pilot.plan.setup.fan, (pilot.data.y, pilot.data.mask)
        longest = min(longest, self._longest)
        rebuilt = None if pilot.data.metal is None else pilot.data.metal[pilot.judged] != 0
        runs = HeldOut(y, mask, scan, pilot.judged, self._turn, longest, pilot.target, rebuilt)
        if runs.has_metal:
            runs.tolerate(self._by_hann(runs))
        return runs

    def _by_hann(self, runs: HeldOut) -> Tensor:
        pilot, hann = self.pilot, self.pilot.hann
        return pilot.projections(hann, pilot.images(hann, self._filled_in(runs)))

    @cached_property
    def _long_runs(self) -> HeldOut:
        scan, grid = self.pilot.plan.setup.fan, self.pilot.plan.setup.plane
        longest = int(_WIDEST_RUN * finest_detail(scan, grid) / view_gap(scan))
        return self._held_out(longest) if longest > GUARDED_RUN else self._short_runs

    @cached_property
    def _short_runs(self) -> HeldOut:
        return self._held_out(GUARDED_RUN)

    @cached_property
    def _with_gaps(self) -> Block:
        runs = self._long_runs
        return self.pilot.restored(replace(self.pilot.data, y=runs.y, mask=runs.mask))

    @cached_property
    def _solves(self) -> WarmSolves:
        return WarmSolves(self.pilot, self._long_runs, self._with_gaps, self.model_holds)

    @cached_property
    def _filled(self) -> Block:
        return self.pilot.restored(self._filled_in(self._short_runs))

    def _filled_in(self, runs: HeldOut) -> Block:
        data, y = self.pilot.data, runs.y
        with suppress(ValueError):  # Data that show no noise have lost none.
            y = runs.with_noise(self.pilot.plan.setup.weights(data))
        return replace(data, y=y)

    @cached_property
    def _handicap(self) -> Tensor:
        """What the long runs add to Hann FBP's error, at each of their views."""
        long, short = (r.errors(self._by_hann(r)) for r in (self._long_runs, self._short_runs))
        return long - short.mean()
