"""Where a solve stands, so that another with the same data can go on from there."""

import copy
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchct.objectives.problem import Problem
from torchct.solvers.preconditioners.preconditioner import Preconditioner
from torchct.solvers.running_terms import RunningMappedTerm


@dataclass(frozen=True)
class State:
    """An iterate x, with its projections and all that the preconditioner knows of the data.

    To set those up again would cost as much as three iterations.
    """

    problem: Problem
    x: Tensor
    fit: RunningMappedTerm
    precondition: Preconditioner

    @property
    def projections(self) -> Tensor:
        """A x at every sample, whatever its weight."""
        return self.fit.u if self.fit.target is None else self.fit.u + self.fit.target

    def has_data_of(self, problem: Problem) -> bool:
        own, other = self.problem.terms[0], problem.terms[0]
        if type(own) is not type(other) or self.x.shape != problem.zero.shape:
            return False
        return all(map(torch.equal, own.tensors(), other.tensors()))

    def for_problem(self, problem: Problem, x: Tensor) -> Self:
        """Return a state to go on with at x, which leaves this one as it is."""
        is_here = torch.equal(x, self.x)
        fit = copy.copy(self.fit) if is_here else RunningMappedTerm(problem.terms[0], problem, x)
        return type(self)(problem, x, fit, self.precondition.for_problem(problem))
