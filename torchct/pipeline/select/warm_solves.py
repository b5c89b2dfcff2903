"""An image PWLS's trials on data with held-out views, which go on from each other."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchct.methods.selection.faint_details import ODDS_POWER, FaintDetails, log_odds
from torchct.methods.selection.held_out import HeldOut
from torchct.methods.selection.trial_solves import Settling, for_trials
from torchct.pipeline.select.pilot import Pilot, middle
from torchct.pipeline.solve.stage import Stage
from torchct.pipeline.stream import Block
from torchct.solvers.state import State

# The error may still change by these shares of its whole change, within these shares of itself.
_SETTLED, _SETTLED_FOR_A_RANK, UNSETTLED = 0.07, 0.3, (1e-3, 0.015)
_FEWEST_ITERATIONS, _MOST_ITERATIONS, _MOST_FROM_A_TRIAL = 7, 24, 16
_MORE_IF_INCOMPLETE = 3
_CONTRAST_SETTLED, _FEWEST_FOR_A_CONTRAST = 0.06, 3  # The first is a share of the contrast.
_SIMILAR = 0.6  # in the log of beta
# A held-out view keeps this share of its weight, so that a solve does not fill it in afresh.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class _Solved:
    """A trial at the log of a beta. It has a `state` if CG took its penalty."""

    name: str
    place: float
    images: Tensor
    state: State | None
    risk: float


class WarmSolves:
    """Each goes on from its method's trial at the nearest beta, or else from the best so far.

    Args:
        data: the pilot's, restored, with the held-out views filled in.
        model_holds: says whether noise explains nearly all of a mean error.
    """

    def __init__(
        self, pilot: Pilot, runs: HeldOut, data: Block, model_holds: Callable[[float], bool]
    ) -> None:
        self._model_holds = model_holds
        self._pilot, self._runs, self._trials = pilot, runs, list[_Solved]()
        weights = pilot.plan.setup.weights(data := replace(data, mask=pilot.data.mask))
        self._data = replace(data, weights=weights.where(runs.mask, _NEGLIGIBLE * weights))

    def errors(self, stage: Stage) -> Tensor:
        """Solve until the held-out views' mean error settles, and return each one's."""
        own, best = self._by_nearness(stage), min(self._trials, key=lambda t: t.risk, default=None)
        # Where the model holds, only the errors' order counts. Elsewhere their sizes move beta.
        to_beat = best.risk if best and self._model_holds(best.risk) else math.inf
        watch = Settling(
            lambda state: self._errors_in(stage, state.projections).mean(),
            _SETTLED if to_beat == math.inf else _SETTLED_FOR_A_RANK,
            UNSETTLED,
            _FEWEST_ITERATIONS,
            ceiling=to_beat,
        )
        most, earlier = (_MOST_FROM_A_TRIAL, own[0]) if own else (_MOST_ITERATIONS, best)
        images = self._solve(stage, most, watch, earlier)
        if watch.state is None:
            errors = self._runs.errors(self._pilot.projections(stage, images[self._pilot.made]))
        else:
            errors = self._errors_in(stage, watch.state.projections)
        trial = _Solved(stage.recipe.name, _place(stage), images, watch.state, errors.mean().item())
        self._trials.insert(0, trial)
        return errors

    def foreseen(self, stage: Stage) -> Tensor | None:
        """Return its errors without a solve, if two trials show that its beta is too light.

        Their images are continued in a straight line, and so are their projections. Images change
        faster as beta falls, so the line understates the harm there, and would overstate it above.
        """
        own, place = self._by_nearness(stage), _place(stage)
        if len(own) < 2 or any(trial.place <= place for trial in own):
            return None
        near, far, *_ = own
        if near.state is None or far.state is None or near.place == far.place:
            return None
        if not self._model_holds(near.risk):  # Then the error's size counts too.
            return None
        share = (place - near.place) / (far.place - near.place)
        errors = self._errors_in(stage, near.state.projections.lerp(far.state.projections, share))
        return errors if errors.mean() > near.risk else None

    def image(self, stage: Stage) -> Tensor | None:
        """Return the middle image of the nearest trial, if `contrast` can go on from that."""
        own = self._by_nearness(stage)
        return middle(own[0].images[self._pilot.made]) if own and own[0].state else None

    def contrast(self, details: FaintDetails, stage: Stage) -> float:
        """Return the share of the details that it keeps.

        They are added to a trial at a similar beta. A lighter trial has more noise, which softens
        the penalty and would flatter a heavier one. So it is probed at its own beta, and the result
        is carried over to the stage's.
        """
        if abs(self._by_nearness(stage)[0].place - _place(stage)) > _SIMILAR:
            self.errors(stage)
        trial = self._by_nearness(stage)[0]

        def kept(state: State) -> Tensor:
            assert trial.state is not None
            change = (state.x - trial.state.x)[self._pilot.made]
            return torch.tensor(details.kept_in(middle(change)))

        watch = Settling(kept, 0, (_CONTRAST_SETTLED,) * 2, _FEWEST_FOR_A_CONTRAST)
        place = min(trial.place, _place(stage))
        probed = stage.set_to({"beta": math.exp(place)})
        self._solve(probed, _MOST_FROM_A_TRIAL, watch, trial, change=details.image)
        odds = log_odds(watch.latest.item()) - ODDS_POWER * (_place(stage) - place)
        return 1 / (1 + math.exp(-odds))

    def _solve(
        self, stage: Stage, most: int, watch: Settling, earlier: _Solved | None, **change: Tensor
    ) -> Tensor:
        most *= _MORE_IF_INCOMPLETE if self._pilot.is_incomplete else 1
        start = {"start": earlier.images, "after": earlier.state} if earlier else {}
        # Fewer views pull less against the penalty, so it is weakened alike.
        trial = partial(for_trials, most=most, is_done=watch, share=self._runs.share)
        return self._pilot.solved(stage, self._data, partial(trial, **start, **change))

    def _errors_in(self, stage: Stage, projections: Tensor) -> Tensor:
        return self._runs.errors(stage.setup.measured(projections[self._pilot.judged]))

    def _by_nearness(self, stage: Stage) -> list[_Solved]:
        """Return its method's trials, from the nearest beta. Of equals, the latest is first."""
        own, place = (t for t in self._trials if t.name == stage.recipe.name), _place(stage)
        return sorted(own, key=lambda trial: abs(trial.place - place))


def _place(stage: Stage) -> float:
    beta = torch.as_tensor(stage.module.beta).double().mean().item()
    return math.log(beta) if beta else -1e3
