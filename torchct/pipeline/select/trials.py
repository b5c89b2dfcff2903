"""Scoring a stage's settings by how well its images predict the pilot's held-out views."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchct._parameters import with_setting
from torchct.learning.lessons import Lesson
from torchct.methods.open_regions import finest_detail, view_gap
from torchct.methods.selection.held_out import GUARDED_RUN, HeldOut
from torchct.methods.selection.trial_solves import Settling, for_trials
from torchct.objectives.ridges import RidgePrior
from torchct.pipeline.select.pilot import Pilot
from torchct.pipeline.solve.stage import Stage
from torchct.pipeline.stream import Block
from torchct.solvers.iterative import Solver
from torchct.solvers.solution import Iterate

# In pixels at the field's edge. A solve takes many iterations to bridge a wider run of views.
_WIDEST_RUN = 6
_SETTLED = 0.03, (1e-3, math.inf)  # of the error's whole change, and of the error
_MOST_ITERATIONS, _MOST_FROM_A_TRIAL = 36, 16
_MORE_IF_INCOMPLETE = 3


class Trials:
    """Scores the last of a pilot's stages. Each `turn` holds out other views, in runs of at
    most the `longest`.

    A solve bridges a wide run of missing views, and FBP cannot. So a method that ends in FBP is
    tried on short runs. Its score is then moved by as much as Hann FBP's differs between the two
    kinds of run, which puts all methods on one scale.

    Attributes:
        shift: the last solve's best beta over its usual one, from which the next search starts.
    """

    def __init__(self, pilot: Pilot, turn: int = 0, longest: float = math.inf) -> None:
        self.pilot, self._turn, self._longest, self.shift = pilot, turn, longest, 1.0
        self._starts: dict[str, dict[float, Tensor]] = {}
        self._latest: Tensor | None = None

    def errors(self, stage: Stage) -> Tensor:
        """Return the error of each held-out view, in 1/mm^2."""
        if stage.bridges_gaps:
            return self._long_runs.errors(self._predicted(stage))
        return self._handicap + self._short_runs.errors(self._predicted(stage)).mean()

    def share_beyond_noise(self, risk: float) -> float:
        """Return the share of a mean error that the held-out views' own noise does not explain."""
        noise = self._long_runs.error_of_noise(self.pilot.weights)
        return 1 - noise / risk if risk > noise else 0.0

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
        if stage.pwls:
            images = self._solved(stage)[self.pilot.made]
        elif stage.bridges_gaps:
            images = self.pilot.images(stage, self._with_gaps)
        else:
            # An interpolated view would hide the streaks of few views, which run between them.
            is_sparse = self.pilot.has_few_views and not stage.solves
            stand_ins = self._short_runs.stand_ins() if is_sparse else None
            images = self.pilot.images(stage, self._filled, stand_ins)
        return self.pilot.projections(stage, images)

    def _solved(self, stage: Stage) -> Tensor:
        """Start from the trial at the nearest beta, and go on until the error settles."""
        pilot, data, runs = self.pilot, self._with_gaps, self._long_runs
        beta = torch.as_tensor(stage.module.beta).double().mean().item()
        place = math.log(beta) if beta else -1e3
        starts = self._starts.setdefault(stage.recipe.name, {})
        start = starts[min(starts, key=lambda at: abs(at - place))] if starts else self._latest
        most = _MOST_FROM_A_TRIAL if starts else _MOST_ITERATIONS
        most *= _MORE_IF_INCOMPLETE if pilot.is_incomplete else 1

        def error(iterate: Iterate) -> Tensor:
            assert iterate.misfit is not None
            misfit = stage.setup.measured(iterate.misfit[pilot.judged])
            return runs.errors(misfit + data.y[pilot.judged]).mean()

        # Fewer views pull less against the penalty, so it is weakened alike.
        watch = Settling(error, *_SETTLED)
        trial = partial(for_trials, most=most, is_done=watch, share=runs.share, start=start)
        starts[place] = self._latest = pilot.solved(stage, data, trial)
        return starts[place]

    def _held_out(self, longest: float) -> HeldOut:
        pilot = self.pilot
        scan, (y, mask) = pilot.plan.setup.fan, (pilot.data.y, pilot.data.mask)
        longest = min(longest, self._longest)
        runs = HeldOut(y, mask, scan, pilot.judged, self._turn, longest, pilot.target)
        if runs.has_metal:
            runs.tolerate(self._by_hann(runs))
        return runs

    def _by_hann(self, runs: HeldOut) -> Tensor:
        pilot, hann = self.pilot, self.pilot.hann
        return pilot.projections(hann, pilot.images(hann, self._filled_in(runs)))

    @cached_property
    def _long_runs(self) -> HeldOut:
        scan, grid = self.pilot.plan.setup.fan, self.pilot.plan.setup.plane
        return self._held_out(
            max(GUARDED_RUN, _WIDEST_RUN * finest_detail(scan, grid) / view_gap(scan))
        )

    @cached_property
    def _short_runs(self) -> HeldOut:
        return self._held_out(GUARDED_RUN)

    @cached_property
    def _with_gaps(self) -> Block:
        runs = self._long_runs
        return self.pilot.restored(replace(self.pilot.data, y=runs.y, mask=runs.mask))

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
