"""A few steps of CG in plain tensor operations, which autograd differentiates as they are."""

import torch
from torch import Tensor

from torchct.objectives.problem import Problem, add_up
from torchct.solvers.running_terms import RunningMappedTerm

_ROUNDING = 10  # units in the last place of the first gradient


def unrolled(problem: Problem, x: Tensor, steps: int) -> Tensor:
    """Take Polak-Ribiere steps, each to the foot of a parabola that lies above the cost."""
    problem.check_differentiable()
    terms = [RunningMappedTerm(term, problem, x) for term in problem.terms]
    gradient = add_up([running.gradient() for running in terms])
    # Directions are kept near 1 in size, or products of weights would overflow in float32.
    size = gradient.detach().abs().amax(tuple(range(-problem.axes, 0)), keepdim=True)
    size = size.where(size > 0, 1)
    pull = gradient / size
    direction, progress = -pull, problem.dot(pull, pull)
    least = progress.detach() * (_ROUNDING * torch.finfo(x.dtype).eps) ** 2
    for left in reversed(range(steps)):
        # An item that has converged stops, since 0 / 0 would spoil its gradients.
        done = progress <= least
        lines = [running.aim(direction) for running in terms]
        slope, stiffness = (add_up([line[n] for line in lines]) for n in range(2))
        step = -slope / stiffness.masked_fill(done, torch.inf)
        x = x.addcmul(step, direction)
        if left:
            for running in terms:
                running.move(step, x)
            before, pull = pull, add_up([running.gradient() for running in terms]) / size
            memory = problem.dot(pull - before, pull) / progress.masked_fill(done, torch.inf)
            direction, progress = memory.relu() * direction - pull, problem.dot(pull, pull)
    return x
