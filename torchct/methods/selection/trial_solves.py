"""Solves that go on only for as long as they gain something."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from torch import Tensor

from torchct._parameters import with_setting
from torchct.methods.image_pwls import ImagePWLS
from torchct.objectives.penalties import is_smooth
from torchct.objectives.problem import Problem
from torchct.solvers.iterative import ConjugateGradient, bounds_kept
from torchct.solvers.solution import Iterate, Solution, Stopping

_FEWEST_ITERATIONS = 8


class Settling:
    """Says when something that a solve changes has settled, and counts the iterations until then.

    It has settled when the last third of the iterations has changed it by less than a `share` of
    its whole change since the start. That allowance is kept within `limits`, which are shares of
    its size: a good start leaves little to change, and a bad one would excuse too much.
    """

    def __init__(
        self, observe: Callable[[Iterate], Tensor], share: float, limits: tuple[float, float]
    ) -> None:
        self._observe, self._share, self._limits = observe, share, limits
        self._seen: dict[int, Tensor] = {}
        self.iterations = -1

    def __call__(self, iterate: Iterate) -> bool:
        self.iterations += 1
        now = self._seen[self.iterations] = self._observe(iterate)
        earlier = max(0, min(2 * self.iterations // 3, self.iterations - _FEWEST_ITERATIONS // 2))
        self._seen = {n: seen for n, seen in self._seen.items() if n == 0 or n >= earlier}
        lately, in_all = ((now - self._seen[n]).norm() for n in (earlier, 0))
        is_little = lately <= (self._share * in_all).clamp(*(s * now.norm() for s in self._limits))
        return self.iterations >= _FEWEST_ITERATIONS and bool(is_little)


@dataclass(frozen=True)
class _WatchedSolver(ConjugateGradient):
    is_done: Callable[[Iterate], bool] | None = field(default=None, kw_only=True)

    def _minimise(self, problem: Problem, start: Tensor, stopping: Stopping) -> Solution:
        return super()._minimise(problem, start, replace(stopping, is_done=self.is_done))


def for_trials(
    method: ImagePWLS,
    most: int,
    is_done: Callable[[Iterate], bool] | None = None,
    share: float = 1.0,
    start: Tensor | None = None,
) -> Callable[..., Tensor]:
    """Return the method with a `share` of its beta, solved by CG if that takes its penalty."""
    twin = with_setting(method, "beta", method.beta * share, may_be_zero=True)
    if is_smooth(method.penalty):
        twin.solver = _WatchedSolver(stop_after=most, is_done=is_done, **bounds_kept(method.solver))
        twin.reestimate = False
    return partial(twin, start=start)
