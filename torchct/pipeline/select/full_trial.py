"""Running a method on the whole of the pilot's data, as the run itself will."""

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchct.geometry.values import detached
from torchct.methods.open_regions import beyond
from torchct.methods.selection.faint_details import FaintDetails
from torchct.methods.selection.trial_solves import Settling, for_trials
from torchct.operators.plans.redundancy import field_radius
from torchct.pipeline.select.pilot import Pilot
from torchct.pipeline.solve.stage import Stage
from torchct.pipeline.stream import Block
from torchct.solvers.solution import Iterate

_CHANCE = 9  # Noise seldom gives a squared residual above this many times its variance.
_SETTLED = 0.1  # of the image's whole change
_DENSE = 2.5  # times the object's level. Metal's own changes would hide the streaks around it.
# The most iterations, and the share of the image by which it may still change. What a scan leaves
# open creeps on for long, and drifts towards the model's error as it does.
_IF_COMPLETE, _IF_INCOMPLETE = (40, 0.015), (500, 0.05)


class FullTrial:
    """What the pilot shows of a stage at its settings. A solve ends where its image settles.

    Attributes:
        seconds: the time that it took.
        iterations: those that an image PWLS took.
        misfit: the root mean square of the residual over the noise, if the data show noise.
        unexplained: the share of the data's variance that is neither fitted nor noise.
    """

    def __init__(self, pilot: Pilot, stage: Stage) -> None:
        self._pilot, self._stage, self._setup = pilot, stage, pilot.imaging(stage).setup
        self._fan = detached(self._setup.fan)
        in_field = ~beyond(self._setup.grid, field_radius(self._fan)).to(self._setup.device)

        def observe(iterate: Iterate) -> Tensor:
            image = self._setup.cropped(_middle(iterate.x))[in_field]
            return image.clamp(max=_DENSE * level) if (level := pilot.level) > 0 else image

        most, limit = _IF_INCOMPLETE if pilot.is_incomplete else _IF_COMPLETE
        began, watch = time.perf_counter(), Settling(observe, _SETTLED, (0, limit))
        self._images = self._run(pilot.data, most, watch)
        self.seconds, self.iterations = time.perf_counter() - began, max(watch.iterations, 0)
        self.misfit: float | None = None
        self.unexplained = 0.0
        with suppress(ValueError):  # The data may show no noise to compare with.
            self.misfit, self.unexplained = self._fit(pilot.weights)

    def faint_details(self) -> FaintDetails:
        scales = self._pilot.scales(self._pilot.hann)
        return FaintDetails(_middle(self._images), self._fan, self._setup.plane, scales)

    def contrast(self, details: FaintDetails) -> float:
        """Run again with the details in the data, and return the share of them that is kept."""
        data, rods = self._pilot.data, details.image.expand(self._setup.grid.shape)
        images = self._run(replace(data, y=data.y + self._setup.projector(rods)), self.iterations)
        return details.kept_in(_middle(images - self._images))

    def _run(self, data: Block, most: int, is_done: Settling | None = None) -> Tensor:
        pilot, stage, data = self._pilot, self._stage, self._pilot.restored(data)
        if not stage.pwls:
            return pilot.images(stage, data)
        return pilot.solved(stage, data, partial(for_trials, most=most, is_done=is_done))[
            pilot.made
        ]

    def _fit(self, weights: Tensor) -> tuple[float, float]:
        pilot, counted = self._pilot, weights > 0
        y, weights = pilot.data.y[pilot.judged][counted], weights[counted]
        squares = (pilot.projections(self._stage, self._images)[counted] - y).square()
        excess = (squares - _CHANCE / weights).relu().mean()
        return (weights * squares).mean().sqrt().item(), (excess / y.var()).nan_to_num(0).item()


def _middle(images: Tensor) -> Tensor:
    return images[len(images) // 2]
