"""Solves that go on only for as long as they gain something."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from torch import Tensor

from torchct._parameters import with_setting
from torchct.methods.image_solve import ImageSolve
from torchct.objectives.penalties import is_smooth
from torchct.objectives.problem import Problem
from torchct.solvers.conjugate_gradient import perturbed, resumed
from torchct.solvers.iterative import ConjugateGradient, bounds_kept, bounds_of
from torchct.solvers.solution import Iterate, Solution, Stopping
from torchct.solvers.state import State


class Settling:
    """Says when something that a solve changes has settled, and counts the iterations until then.

    It has settled when the last third of the iterations has changed it by less than a `share` of
    its whole change since the start. That allowance is kept within `limits`, which are shares of
    its size: a good start leaves little to change, and a bad one would excuse too much. An error
    that rises and lies above a `ceiling` is not waited for.

    Attributes:
        state: where the solve stood when it was last seen.
    """

    def __init__(
        self,
        observe: Callable[[State], Tensor],
        share: float,
        limits: tuple[float, float],
        fewest: int,
        ceiling: float = math.inf,
    ) -> None:
        self._observe, self._share, self._limits, self._fewest = observe, share, limits, fewest
        self._ceiling = ceiling
        self._seen: dict[int, Tensor] = {}
        self.iterations = -1
        self.state: State | None = None

    @property
    def latest(self) -> Tensor:
        return self._seen[self.iterations]

    def __call__(self, iterate: Iterate) -> bool:
        assert iterate.state is not None
        self.iterations, self.state = self.iterations + 1, iterate.state()
        now = self._seen[self.iterations] = self._observe(self.state)
        earlier = max(0, min(2 * self.iterations // 3, self.iterations - self._fewest // 2))
        self._seen = {n: seen for n, seen in self._seen.items() if n == 0 or n >= earlier}
        lately, in_all = ((now - self._seen[n]).norm() for n in (earlier, 0))
        is_little = lately <= (self._share * in_all).clamp(*(s * now.norm() for s in self._limits))
        is_lost = now.ndim == 0 and now > self._seen[earlier] > self._ceiling
        return self.iterations >= self._fewest and bool(is_little or is_lost)


@dataclass(frozen=True)
class _WatchedSolver(ConjugateGradient):
    is_done: Callable[[Iterate], bool] | None = field(default=None, kw_only=True)
    after: State | None = field(default=None, kw_only=True)
    change: Tensor | None = field(default=None, kw_only=True)

    def _minimise(self, problem: Problem, start: Tensor, stopping: Stopping) -> Solution:
        stopping, bounds = replace(stopping, is_done=self.is_done), bounds_of(self, problem.zero)
        if self.after is not None and self.change is not None:
            return perturbed(self.after, problem, stopping, bounds, self.change.expand_as(start))
        if self.after is not None and self.after.has_data_of(problem):
            return resumed(self.after, problem, stopping, bounds)
        return super()._minimise(problem, start, stopping)


def for_trials(
    method: ImageSolve,
    most: int,
    is_done: Callable[[Iterate], bool] | None = None,
    share: float = 1.0,
    start: Tensor | None = None,
    after: State | None = None,
    change: Tensor | None = None,
    preconditioner: str | None = "auto",
) -> Callable[..., Tensor]:
    """Return the method with a `share` of its beta, solved by CG if that takes its penalty.

    CG goes on from the state `after`, if that has the same data, and not from the `start`. With a
    `change` to the object, it finds what that makes of the state's image.
    """
    twin = with_setting(method, "beta", method.beta * share, may_be_zero=True)
    if is_smooth(method.penalty):
        plan = bounds_kept(method.solver)
        plan.update(tol=0, max_iter=most, stop_after=most, preconditioner=preconditioner)
        twin.solver = _WatchedSolver(is_done=is_done, after=after, change=change, **plan)
        vars(twin)["reestimate"] = False
    return partial(twin, start=start)
