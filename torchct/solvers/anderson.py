"""Anderson's acceleration (1965), for slopes that are no cost's, such as a denoiser's.

CG needs a symmetric Jacobian, and can diverge without one. This takes the mixture of its recent
steps that leaves the least slope, so on a linear system it acts as restarted GMRES does.
"""

import torch
from torch import Tensor

from torchct.objectives.problem import add_up
from torchct.solvers.accuracy import gauge
from torchct.solvers.running import running_term
from torchct.solvers.solution import Iterate, Steps, Stopping
from torchct.solvers.state import State

_MEMORY = 20  # steps, after which all are dropped: to drop just the oldest is unstable
_DAMPING = 0.8  # of the preconditioned step that is added to the mixture


def anderson_steps(start: State, stopping: Stopping) -> Steps:
    """Take steps that each cost an A, an A' and one call of the denoiser."""
    problem, x, fit, precondition = start.problem, start.x, start.fit, start.precondition
    terms = [fit, *(running_term(term, problem, x) for term in problem.terms[1:])]
    precondition.fit([o for term in problem.terms[1:] for o in term.outlines(x)], problem.free)
    error = gauge(problem, stopping, fit, precondition)

    def cost() -> Tensor:
        return add_up(running.cost() for running in terms)

    moved, last = None, None
    history: list[list[Tensor]] = []  # changes in x, in the slope, and in the preconditioned one
    while True:
        slope = problem.held(add_up(running.gradient() for running in terms))
        scaled = precondition(slope)
        moving = yield Iterate(x, cost, problem.norm(slope), error(x, moved, slope, scaled))

        history = history if len(history) < _MEMORY else []
        if last is not None:
            change = [now - then for now, then in zip((x, slope, scaled), last, strict=True)]
            for earlier in history:
                share = problem.dot(earlier[2], change[1])
                for part, known in zip(change, earlier, strict=True):
                    part.addcmul_(share, known, value=-1)
            scale = problem.dot(change[1], change[2]).rsqrt().nan_to_num(0, 0)
            history.append([part * scale for part in change])
        last, direction = (x, slope, scaled), -_DAMPING * scaled
        for d_x, _, d_scaled in history:
            direction -= problem.dot(d_scaled, slope) * d_x.sub(d_scaled, alpha=_DAMPING)
        direction = direction.where(moving, 0)
        x, moved = x + direction, problem.norm(direction)
        for running in terms:
            running.aim(direction)
            running.move(torch.ones_like(moved), x)
