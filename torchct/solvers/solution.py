"""What an iterative solve returns, and when it stops."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchct._progress import progress_bar
from torchct.objectives.problem import Problem
from torchct.solvers.state import State

_FIRST_COSTS = 256


class Iterate(NamedTuple):
    x: Tensor
    cost: Callable[[], Tensor]
    slope: Tensor  # the gradient's norm
    error: Tensor | None = None  # estimated, over that which `Stopping.share` allows
    state: Callable[[], State] | None = None  # only until the next step


Steps = Generator[Iterate, Tensor, None]  # is sent which items are still to move


class ConvergenceWarning(UserWarning):
    """A solve stopped short of its tolerance."""


@dataclass(frozen=True)
class Solution:
    """The result of a solve. The status has one entry a batch item.

    Attributes:
        value: the minimiser, with gradients.
        converged: whether it reached the stated `tol`, or else the default accuracy.
        iterations: how many the item took.
        residual: |A' W (A x - y) + beta grad R(x) / 2| / |A' W y|, over the variables that are
            not held at a bound. Coordinate descent takes each variable's part as it visits it.
        costs: (1 + most iterations, ...), the objective at the start and after each.
    """

    value: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    costs: Tensor


@dataclass(frozen=True)
class Stopping:
    """An item stops at a residual of `tol` and, if its solver can tell, an error of `share`.

    All items stop once `is_done`, which is shown the start and each iterate.
    """

    tol: float
    share: float | None  # of the noise, or for a gradient of itself
    max_iter: int
    progress: bool = False
    history: bool = False  # whether anyone will read the costs
    is_planned: bool = False  # whether it is meant to run to `max_iter`
    is_done: Callable[[Iterate], bool] | None = None


def follow(steps: Steps, problem: Problem, stopping: Stopping) -> Solution:
    """Take steps until every item has converged."""
    x, cost, norm, error, _ = iterate = next(steps)
    is_done = stopping.is_done is not None and stopping.is_done(iterate)
    is_read = stopping.tol > 0 or stopping.history or not stopping.is_planned
    scale = problem.scale() if is_read else torch.zeros_like(norm)
    # Store costs in one block: a small tensor from each step would pin the heap between large ones.
    costs, done = norm.new_full((_FIRST_COSTS, *norm.shape), torch.nan), 0
    if stopping.history:
        costs[0] = cost()
    iterations = torch.zeros_like(norm, dtype=torch.int64)
    tiny, bar = torch.finfo(norm.dtype).tiny, None
    residual = torch.where(norm == 0, 0, norm / scale)
    moving = _is_short(residual, error, stopping)
    if stopping.progress:
        end = stopping.max_iter if stopping.is_planned or stopping.tol == 0 else None
        bar = progress_bar(total=end, desc="Solving", delay=2)
    for iteration in range(stopping.max_iter):
        if stopping.tol > 0 and not moving.any():  # a fixed count never waits for the device
            break
        if is_done:
            break
        if iteration < 2:  # With no data to compare with, the first finite gradient sets the scale.
            scale = torch.where((scale <= tiny) & norm.isfinite(), norm, scale).clamp(min=tiny)
        x, cost, norm, error, _ = iterate = steps.send(moving)
        is_done = stopping.is_done is not None and stopping.is_done(iterate)
        if stopping.history:
            done += 1
            costs = costs if done < len(costs) else torch.cat([costs, costs])
            costs[done] = torch.where(moving, cost(), costs[done - 1])
        iterations += moving
        residual = torch.where(moving, norm / scale, residual)
        moving = moving & _is_short(residual, error, stopping)
        if bar is not None and not bar.total:
            left = "" if error is None else f", error {error.max():.2g} of 1"
            bar.set_postfix_str(f"residual {residual.max():.1e} of {stopping.tol:.0e}{left}", False)
        if bar is not None:
            bar.update()
    if bar is not None:
        bar.close()
    status = ~moving & ~residual.isnan(), iterations, residual
    converged, iterations, residual = (t.view(problem.batch) for t in status)
    history = costs[: done + 1].view(done + 1, *problem.batch)
    return Solution(x, converged, iterations, residual, history)


def _is_short(residual: Tensor, error: Tensor | None, stopping: Stopping) -> Tensor:
    short = residual > stopping.tol
    return short if error is None else short | ((error > 1) & (residual > 0))
