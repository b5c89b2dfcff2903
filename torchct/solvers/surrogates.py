"""Separable surrogates, for the Poisson likelihood."""

from functools import partial

from torch import Tensor

from torchct.objectives.problem import Problem
from torchct.operators.maps import gram_diagonal
from torchct.solvers.iterative import Solver
from torchct.solvers.solution import Iterate, Solution, Steps, Stopping, follow


class SeparableSurrogates(Solver):
    """Move all variables at once, each down its own parabola; their sum lies above the cost."""

    def _minimise(self, problem: Problem, start: Tensor, stopping: Stopping) -> Solution:
        return follow(_steps(problem, start), problem, stopping)


def _steps(problem: Problem, x: Tensor) -> Steps:
    differences, penalty = problem.terms[1].map, None
    while True:
        mapped = problem.mapped(x)
        models = problem.models(mapped)
        gradient, data = problem.gradient(models), models[0][1]
        moving = yield Iterate(x, partial(problem.cost, mapped), problem.norm(gradient))
        if penalty is None:
            penalty = 2 * gram_diagonal(differences, models[1][1])
        # The data's curvature grows as exp(-x), so a step down takes that at its far end.
        farthest = (gradient / (data + penalty)).clamp(0, 1)
        x = x - moving * (gradient / (data * farthest.exp() + penalty)).clamp(max=1)
