"""Scoring a stage's settings by how well its images predict the pilot's held-out views."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchct._parameters import with_setting
from torchct.learning.lessons import Lesson
from torchct.methods.open_regions import finest_detail, view_gap
from torchct.methods.selection.faint_details import FaintDetails
from torchct.methods.selection.held_out import GUARDED_RUN, HeldOut
from torchct.methods.selection.trial_solves import Settling, for_trials
from torchct.objectives.ridges import RidgePrior
from torchct.pipeline.select.pilot import Pilot, middle
from torchct.pipeline.solve.stage import Stage
from torchct.pipeline.stream import Block
from torchct.solvers.iterative import Solver
from torchct.solvers.state import State

# In pixels at the field's edge. A solve takes many iterations to bridge a wider run of views.
_WIDEST_RUN = 6
# The error may still change by these shares of its whole change, within these shares of itself.
_SETTLED_AT_FIRST, _SETTLED_FROM_A_TRIAL, _LIMITS = 0.07, 0.3, (1e-3, 0.015)
_FEWEST_ITERATIONS, _MOST_ITERATIONS, _MOST_FROM_A_TRIAL = 7, 24, 12
_MORE_IF_INCOMPLETE = 3
_SIMILAR = 0.6  # in the log of beta
_CONTRAST_SETTLED = 0.0, (0.04, 0.04), 3
# A held-out view keeps this share of its weight, so that a solve does not fill it in afresh.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class _Solved:
    """A trial of an image PWLS. It has a `state` if CG took its penalty."""

    images: Tensor
    state: State | None


class Trials:
    """Scores the last of a pilot's stages. Each `turn` holds out other views, in runs of at
    most the `longest`.

    A solve bridges a wide run of missing views, and FBP cannot. So a method that ends in FBP is
    tried on short runs. Its score is then moved by as much as Hann FBP's differs between the two
    kinds of run, which puts all methods on one scale.
    """

    def __init__(self, pilot: Pilot, turn: int = 0, longest: float = math.inf) -> None:
        self.pilot, self._turn, self._longest = pilot, turn, longest
        self._solves: dict[str, dict[float, _Solved]] = {}
        self._best: tuple[float, _Solved | None] = math.inf, None

    def errors(self, stage: Stage) -> Tensor:
        """Return the error of each held-out view, in 1/mm^2."""
        if stage.pwls:
            return self._errors_of_a_solve(stage)
        if stage.bridges_gaps:
            return self._long_runs.errors(self._predicted(stage))
        errors = self._short_runs.errors(self._predicted(stage))
        return errors if self._long_runs is self._short_runs else self._handicap + errors.mean()

    def foreseen(self, stage: Stage) -> Tensor | None:
        """Return its errors without a solve, if two trials show that its beta is too light.

        Their images are continued in a straight line, and so are their projections. Images change
        faster as beta falls, so the line understates the harm there, and would overstate it above.
        """
        solves, place = self._solves.get(stage.recipe.name, {}), _place(stage) if stage.pwls else 0
        if len(solves) < 2 or place >= min(solves):
            return None
        near, far = sorted(solves)[:2]
        if (own := solves[near].state) is None or (other := solves[far].state) is None:
            return None
        line = own.projections.lerp(other.projections, (place - near) / (far - near))
        errors, least = (self._errors_in(stage, p) for p in (line, own.projections))
        return errors if errors.mean() > least.mean() else None

    def _errors_in(self, stage: Stage, projections: Tensor) -> Tensor:
        return self._long_runs.errors(stage.setup.measured(projections[self.pilot.judged]))

    def share_beyond_noise(self, risk: float) -> float:
        """Return the share of a mean error that the held-out views' own noise does not explain."""
        noise = self._long_runs.error_of_noise(self.pilot.weights)
        return 1 - noise / risk if risk > noise else 0.0

    def probe(self, stage: Stage) -> tuple[FaintDetails, Callable[[Stage], float]]:
        """Return faint details that suit its image, and the share of them that a stage keeps."""
        pilot, solved = self.pilot, self._nearest(stage) if stage.pwls else None
        setup = pilot.imaging(stage).setup

        def images(stage: Stage, change: Tensor | float = 0.0) -> Tensor:
            data = pilot.restored(replace(pilot.data, y=pilot.data.y + change))
            return middle(pilot.images(stage, data))

        if solved is None or solved.state is None:
            details = pilot.faint_details(stage, first := images(stage))
            change = setup.projector(details.image.expand(setup.grid.shape))
            return details, lambda other: details.kept_in(
                images(other, change) - (first if other is stage else images(other))
            )
        details = pilot.faint_details(stage, middle(solved.images[pilot.made]))
        return details, partial(self._kept_by_a_solve, details)

    def _kept_by_a_solve(self, details: FaintDetails, stage: Stage) -> float:
        """Perturb a trial at a similar beta, since the noise that it leaves softens the penalty."""
        if min(abs(at - _place(stage)) for at in self._solves[stage.recipe.name]) > _SIMILAR:
            self.errors(stage)
        pilot, solved = self.pilot, self._nearest(stage)
        assert solved and solved.state
        before = solved.state

        def kept(state: State) -> Tensor:
            return torch.tensor(details.kept_in(middle((state.x - before.x)[pilot.made])))

        watch = Settling(kept, *_CONTRAST_SETTLED)
        self._solve(stage, _MOST_FROM_A_TRIAL, watch, solved, change=details.image)
        return watch.latest.item()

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

    def _errors_of_a_solve(self, stage: Stage) -> Tensor:
        """Go on from the trial at the nearest beta, or the best so far, until the error settles."""
        pilot, runs, nearest = self.pilot, self._long_runs, self._nearest(stage)

        def errors(state: State) -> Tensor:
            return self._errors_in(stage, state.projections)

        earlier = nearest or self._best[1]
        share = _SETTLED_FROM_A_TRIAL if earlier else _SETTLED_AT_FIRST
        settled = share, _LIMITS, _FEWEST_ITERATIONS
        watch = Settling(lambda state: errors(state).mean(), *settled, self._best[0])
        most = _MOST_FROM_A_TRIAL if nearest else _MOST_ITERATIONS
        solved = _Solved(images := self._solve(stage, most, watch, earlier), watch.state)
        self._solves.setdefault(stage.recipe.name, {})[_place(stage)] = solved
        if watch.state is None:
            found = runs.errors(pilot.projections(stage, images[pilot.made]))
        else:
            found = errors(watch.state)
        self._best = min(self._best, (found.mean().item(), solved), key=lambda pair: pair[0])
        return found

    def _solve(
        self, stage: Stage, most: int, watch: Settling, earlier: _Solved | None, **change: Tensor
    ) -> Tensor:
        most *= _MORE_IF_INCOMPLETE if self.pilot.is_incomplete else 1
        start = {"start": earlier.images, "after": earlier.state} if earlier else {}
        # Fewer views pull less against the penalty, so it is weakened alike.
        trial = partial(for_trials, most=most, is_done=watch, share=self._long_runs.share)
        return self.pilot.solved(stage, self._for_solves, partial(trial, **start, **change))

    def _nearest(self, stage: Stage) -> _Solved | None:
        solves, place = self._solves.get(stage.recipe.name), _place(stage)
        return solves[min(solves, key=lambda at: abs(at - place))] if solves else None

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
    def _for_solves(self) -> Block:
        data = replace(self._with_gaps, mask=self.pilot.data.mask)
        weights = self.pilot.plan.setup.weights(data)
        return replace(data, weights=weights.where(self._long_runs.mask, _NEGLIGIBLE * weights))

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


def _place(stage: Stage) -> float:
    """Return the log of its beta."""
    beta = torch.as_tensor(stage.module.beta).double().mean().item()
    return math.log(beta) if beta else -1e3
