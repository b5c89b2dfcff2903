"""How far a solve still is from its solution, over how far it may be."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchct.objectives.problem import Problem
from torchct.objectives.terms import Tilt
from torchct.solvers.preconditioners.preconditioner import Preconditioner
from torchct.solvers.running_terms import RunningMappedTerm
from torchct.solvers.solution import Stopping

# A cost with weights in arbitrary units says little of the noise, so bound it by the image.
_MOST_NOISE = 0.04
# Data with no noise count as having this much, relative to themselves.
_LEAST_NOISE = 3e-4
_ROUNDING = 2  # units in the last place of x
_SLOWEST = 0.9  # the most that a window of steps is taken to keep of the one before
_FIRST_STEPS = 256


class Remaining:
    """The path that is left, if the steps go on shrinking as they have.

    It compares the last quarter of the steps with the quarter before, which evens out CG's lurches.
    """

    def __init__(self, like: Tensor) -> None:
        # Use one block: a small tensor kept from each step would pin the heap between large ones.
        self._lengths, self._count = like.new_zeros(_FIRST_STEPS, *like.shape), 0

    def add(self, length: Tensor) -> None:
        if self._count == len(self._lengths):
            self._lengths = torch.cat([self._lengths, self._lengths])
        self._lengths[self._count] = length
        self._count += 1

    def estimate(self) -> Tensor:
        if self._count < 2:
            return self._lengths[0]
        window = max(1, self._count // 4)
        steps = self._lengths[self._count - 2 * window : self._count]
        before, last = steps.unflatten(0, (2, window)).sum(1)
        kept = (last / before).nan_to_num_(0).clamp_(max=_SLOWEST)
        return last * kept / (1 - kept)


class AgainstNoise:
    """The error of x, over `share` of its noise.

    Args:
        spread: the norm of the noise in x, if the weights are the inverse variances of the data.
    """

    def __init__(self, problem: Problem, share: float, spread: Tensor) -> None:
        self._problem, self._share, self._spread = problem, share, spread
        self._path, self._visits = Remaining(spread), 0
        self._size, self._has_data = torch.zeros_like(spread), spread != 0

    def error(
        self,
        x: Tensor,
        moved: Tensor | None,
        pull: Tensor,
        model: Callable[[], tuple[Tensor, Tensor]],
    ) -> Tensor:
        """Estimate the error from the last step `moved`, the next `pull` and the data's `model`."""
        if self._visits < 4 or self._visits % 4 == 0:  # What is allowed changes slowly.
            self._allow(x, self._spread * self._level(*model()))
        self._visits += 1
        if moved is not None:
            self._path.add((moved - self._rounding).relu_())
        return self._path.estimate().maximum(pull) / self._allowed

    def _allow(self, x: Tensor, noise: Tensor) -> None:
        # Take the largest norm so far, or a solution of 0 would allow no error.
        size = self._size = self._size.maximum(self._problem.norm(x))
        # With no weighted data, as when the penalty holds them, nothing shows the noise.
        noise = noise.minimum(_MOST_NOISE * size).where(self._has_data, _LEAST_NOISE * size)
        self._rounding = (_ROUNDING * torch.finfo(x.dtype).eps) * size
        least = (2 * self._rounding).clamp(min=torch.finfo(x.dtype).tiny)
        self._allowed = (self._share * noise).maximum(least)

    def _level(self, slope: Tensor, stiffness: Tensor) -> Tensor:
        """Return the data's noise over what the weights imply: the misfit, but at most 1."""
        total, counted = self._problem.total, (stiffness > 0).expand_as(slope)

        def whitened(force: Tensor) -> Tensor:
            squares = total(torch.where(counted, force * force / stiffness, 0))
            return (squares / total(counted).clamp(min=1)).sqrt()

        misfit = whitened(slope)
        if self._visits == 0:
            force = self._problem.terms[0].force()
            data = misfit if force is None else whitened(force)
            self._least = _LEAST_NOISE * torch.where(data > 0, data, misfit)
        return misfit.maximum(self._least).clamp(max=1)


class AgainstItself:
    """The error of a gradient's solve z, and of the W A z that reaches the data, over `share`."""

    def __init__(self, problem: Problem, share: float) -> None:
        self._norm, self._share = problem.norm, share
        self._path: Remaining | None = None

    def error(self, z: Tensor, to_data: Tensor) -> Tensor:
        sizes = torch.stack([self._norm(z), self._norm(to_data)])
        if self._path is None:
            self._path, self._last = Remaining(sizes), (z, to_data)
            return sizes[0] + torch.inf
        changes = self._norm(z - self._last[0]), self._norm(to_data - self._last[1])
        self._path.add((torch.stack(changes) - _ROUNDING * torch.finfo(z.dtype).eps * sizes).relu())
        self._last, error = (z, to_data), self._path.estimate()
        return torch.where(error == 0, 0, error / sizes).amax(0) / self._share


def gauge(
    problem: Problem, stopping: Stopping, fit: RunningMappedTerm, precondition: Preconditioner
) -> Callable[[Tensor, Tensor | None, Tensor, Tensor], Tensor | None]:
    """Return an error estimator that takes x, its last step's length and both gradients.

    These are the gradient before and after preconditioning.
    """
    if stopping.share is None:
        return lambda *_: None
    if isinstance(problem.terms[-1], Tilt):
        itself = AgainstItself(problem, stopping.share)
        return lambda z, *_: itself.error(z, fit.model[0])
    noise = AgainstNoise(problem, stopping.share, precondition.spread())

    def error(x: Tensor, moved: Tensor | None, gradient: Tensor, scaled: Tensor) -> Tensor:
        pull = scaled if precondition.name else gradient * precondition.inverse_diagonal
        return noise.error(x, moved, problem.norm(pull), lambda: fit.model)

    return error
