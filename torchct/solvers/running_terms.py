"""The terms of a cost, each kept up to date as x moves along one line after another.

As in `objectives.terms`, slopes and stiffnesses are halved. Sums have one entry an item.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchct._parameters import can_inspect
from torchct.objectives.priors import Prior
from torchct.objectives.problem import Problem
from torchct.objectives.terms import Curvature, LeastSquares, Outline, RobustSquares, Term


class RunningTerm(ABC):
    """A term at the present x, and on the line from there."""

    def __init__(self, term: Term, problem: Problem) -> None:
        self.term, self._total = term, problem.total
        self._dot = problem.dot

    @abstractmethod
    def cost(self) -> Tensor: ...

    @abstractmethod
    def gradient(self) -> Tensor: ...

    @abstractmethod
    def aim(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """Choose the line, and give the slope and stiffness along it."""

    def parabola(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """Return the slope and stiffness after that step. Quadratic terms are not asked."""
        raise NotImplementedError

    def rise(self, step: Tensor) -> Tensor:
        """Return what that step adds to the cost. Only terms that are not majorised are asked."""
        raise NotImplementedError

    @abstractmethod
    def move(self, step: Tensor, x: Tensor) -> None:
        """Take that step, which leads to x."""


@dataclass
class _Point:
    step: Tensor
    u: Tensor
    model: tuple[Tensor, Tensor]
    values: Tensor | None = None


class RunningMappedTerm(RunningTerm):
    """Keeps u = L x, so that a line costs one L and a gradient one L'."""

    def __init__(self, term: Term, problem: Problem, x: Tensor) -> None:
        super().__init__(term, problem)
        self.u, self.target = term.map(x), None
        if isinstance(term, LeastSquares | RobustSquares) and term.target is not None:
            # The error is far smaller than the data, and so is what rounding does to it.
            self.term, self.u = replace(term, target=None), self.u - term.target
            self.target = term.target
        self.model = self.term.model(self.u)
        self._gradient: Tensor | None = None
        self._values: Tensor | None = None
        self._tried: _Point | None = None

    def cost(self) -> Tensor:
        return self._total(self.term.values(self.u) if self._values is None else self._values)

    def gradient(self) -> Tensor:
        if self._gradient is None:
            self._gradient = self.term.map.T(self.model[0])
        return self._gradient

    def outlines(self) -> list[Outline]:
        return self.term.outlines(self.u)

    def aim(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        self._gradient = self._tried = None
        self.along = self.term.map(direction)
        return self._on_line(*self.model)

    def parabola(self, step: Tensor) -> tuple[Tensor, Tensor]:
        return self._on_line(*self._at(step).model)

    def rise(self, step: Tensor) -> Tensor:
        before = self._values = self.term.values(self.u) if self._values is None else self._values
        point = self._at(step)
        point.values = self.term.values(point.u)
        return self._total(point.values - before)

    def move(self, step: Tensor, x: Tensor) -> None:
        point, self._tried = self._at(step), None
        self.u, self.model, self._values = point.u, point.model, point.values

    def _at(self, step: Tensor) -> _Point:
        """Keep the last trial of a line search, since that is most often the step it takes."""
        if self._tried is not None and self._tried.step is step:
            return self._tried
        point = _Point(step, u := self.u.addcmul(step, self.along), self.term.model(u))
        self._tried = None if self.term.majorised else point
        return point

    def _on_line(self, slope: Tensor, stiffness: Tensor) -> tuple[Tensor, Tensor]:
        return self._dot(slope, self.along), self._dot(stiffness, self.along, self.along)


class RunningCurvature(RunningTerm):
    """Keeps H x, so that a line costs one product."""

    term: Curvature

    def __init__(self, term: Curvature, problem: Problem, x: Tensor) -> None:
        super().__init__(term, problem)
        self._x, self._slope = x, term.product(x)

    def cost(self) -> Tensor:
        return self._total(self._x * self._slope)

    def gradient(self) -> Tensor:
        return self._slope

    def aim(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        self._change = self.term.product(direction)
        return self._total(self._slope * direction), self._total(self._change * direction)

    def move(self, step: Tensor, x: Tensor) -> None:
        self._x, self._slope = x, self._slope.addcmul(step, self._change)


class RunningPrior(RunningTerm):
    """Calls the module once for each point, and guesses its stiffness from the last line's."""

    term: Prior

    def __init__(self, term: Prior, problem: Problem, x: Tensor) -> None:
        super().__init__(term, problem)
        self._x, self._here = x, term.value_and_slope(x)
        self._curvature = term.rough_curvature(x)

    def cost(self) -> Tensor:
        return self._here[0]

    def gradient(self) -> Tensor:
        return self._here[1]

    def aim(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        self._direction, self._square = direction, self._total(direction * direction)
        self._slope = self._total(self.gradient() * direction)
        self._tried = torch.zeros_like(self._slope), self._here
        return self._slope, self._curvature * self._square

    def parabola(self, step: Tensor) -> tuple[Tensor, Tensor]:
        return self._total(self._at(step)[1] * self._direction), self._curvature * self._square

    def rise(self, step: Tensor) -> Tensor:
        return self._at(step)[0] - self.cost()

    def move(self, step: Tensor, x: Tensor) -> None:
        curvature = (self.parabola(step)[0] - self._slope) / (step * self._square)
        self._curvature = torch.where(curvature > 0, curvature, self._curvature)
        self._here, self._x = self._at(step), x

    def _at(self, step: Tensor) -> tuple[Tensor, Tensor]:
        last, found = self._tried
        if not (step is last or (can_inspect(step) and torch.equal(step, last))):
            found = self.term.value_and_slope(self._x.addcmul(step, self._direction))
            self._tried = step, found
        return found
