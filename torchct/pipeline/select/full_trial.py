"""Running a method on the whole of the pilot's data, as the run itself will."""

import time
from contextlib import suppress
from functools import partial

from torch import Tensor

from torchct.geometry.values import detached
from torchct.methods.open_regions import beyond
from torchct.methods.selection.trial_solves import Settling, for_trials
from torchct.operators.plans.redundancy import field_radius
from torchct.pipeline.select.pilot import Pilot, middle
from torchct.pipeline.solve.stage import Stage
from torchct.solvers.state import State

_CHANCE = 9  # Noise seldom gives a squared residual above this many times its variance.
_SETTLED, _FEWEST_ITERATIONS = 0.1, 8  # The first is a share of the image's whole change.
_DENSE = 2.5  # times the object's level. Metal's own changes would hide the streaks around it.
# The most iterations, and the share of the image by which it may still change. What a scan leaves
# open creeps on for long, and drifts towards the model's error as it does.
_IF_COMPLETE, _IF_INCOMPLETE = (40, 0.012), (500, 0.05)


class FullTrial:
    """What the pilot shows of a stage at its settings. A solve ends where its image settles.

    Attributes:
        images: those of the pilot that are kept.
        seconds: the time that it took.
        iterations: those that an image PWLS took.
        misfit: the root mean square of the residual over the noise, if the data show noise.
        unexplained: the share of the data's variance that is neither fitted nor noise.
    """

    def __init__(self, pilot: Pilot, stage: Stage) -> None:
        self._pilot, self._stage, setup = pilot, stage, pilot.imaging(stage).setup
        in_field = ~beyond(setup.grid, field_radius(detached(setup.fan))).to(setup.device)

        def observe(state: State) -> Tensor:
            image = setup.cropped(middle(state.x))[in_field]
            return image.clamp(max=_DENSE * level) if (level := pilot.level) > 0 else image

        most, limit = _IF_INCOMPLETE if pilot.is_incomplete else _IF_COMPLETE
        watch = Settling(observe, _SETTLED, (0, limit), _FEWEST_ITERATIONS)
        began, data = time.perf_counter(), pilot.restored(pilot.data)
        if stage.own_solve:
            stated = getattr(stage.own_solve.solver, "preconditioner", "auto")
            trial = partial(for_trials, most=most, is_done=watch, preconditioner=stated)
            self.images = pilot.solved(stage, data, trial)[pilot.made]
        else:
            self.images = pilot.images(stage, data)
        self.seconds, self.iterations = time.perf_counter() - began, max(watch.iterations, 0)
        self.misfit: float | None = None
        self.unexplained = 0.0
        with suppress(ValueError):  # The data may show no noise to compare with.
            self.misfit, self.unexplained = self._fit(pilot.weights)

    def _fit(self, weights: Tensor) -> tuple[float, float]:
        pilot, counted = self._pilot, weights > 0
        y, weights = pilot.data.y[pilot.judged][counted], weights[counted]
        squares = (pilot.projections(self._stage, self.images)[counted] - y).square()
        excess = (squares - _CHANCE / weights).relu().mean()
        return (weights * squares).mean().sqrt().item(), (excess / y.var()).nan_to_num(0).item()
