"""A few steps of CG in plain tensor operations, which autograd differentiates as they are."""

import torch
from torch import Tensor

from torchct._findings import doubt
from torchct.objectives.problem import Problem, add_up
from torchct.solvers.running_terms import RunningMappedTerm

_ROUNDING = 10  # units in the last place of the first gradient
_SOUND_STEPS = 15  # up to which float32 gives the steps' derivative to 1%


def unrolled(problem: Problem, x: Tensor, steps: int) -> Tensor:
    """Take conjugate steps, each to the foot of a parabola that lies above the cost.

    CG's short recurrence amplifies rounding, which spoils the derivative after about seven steps.
    So the first directions are made conjugate to all earlier ones. Later ones are Polak-Ribiere's.
    """
    problem.check_differentiable()
    terms = [RunningMappedTerm(term, problem, x) for term in problem.terms]
    gradient = add_up([running.gradient() for running in terms])
    # Directions are kept near 1 in size, or products of weights would overflow in float32.
    size = gradient.detach().abs().amax(tuple(range(-problem.axes, 0)), keepdim=True)
    size = size.where(size > 0, 1)
    pull = gradient / size
    direction, progress = -pull, problem.dot(pull, pull)
    least = progress.detach() * (_ROUNDING * torch.finfo(x.dtype).eps) ** 2
    earlier: list[tuple[Tensor, Tensor]] = []  # each direction, and its scaled change of the pull
    for taken in range(1, steps + 1):
        # An item that has converged stops, since 0 / 0 would spoil its gradients.
        done = progress <= least
        lines = [running.aim(direction) for running in terms]
        slope, stiffness = (add_up([line[n] for line in lines]) for n in range(2))
        step = -slope / stiffness.masked_fill(done, torch.inf)
        x = x.addcmul(step, direction)
        if taken == steps:
            break
        for running in terms:
            running.move(step, x)
        before, pull = pull, add_up([running.gradient() for running in terms]) / size
        change, remembers = pull - before, taken < _SOUND_STEPS
        scale = problem.dot(change, direction) if remembers else progress
        latest = direction, change / scale.masked_fill(done | (scale <= 0), torch.inf)
        earlier = [*earlier, latest] if remembers else [latest]
        direction = add_up([problem.dot(pull, dual) * old for old, dual in earlier]) - pull
        progress = problem.dot(pull, pull)
    is_unsound = steps > _SOUND_STEPS and x.requires_grad and x.dtype != torch.float64
    if is_unsound and not torch.compiler.is_compiling():
        doubt(
            f"Rounding can spoil the gradient of more than {_SOUND_STEPS} unrolled steps. Take"
            " fewer, or leave out steps for a solve, whose gradient is implicit."
        )
    return x
