"""Terms that fit photon counts, with a log as the unknown."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchct.noise.models import bounded_exp
from torchct.objectives.terms import LeastSquares, Term
from torchct.operators.crosstalk import Crosstalk, cell_gain, with_gain


@dataclass(frozen=True)
class LogCounts(Term):
    """(exp(u) - counts)^2."""

    counts: Tensor

    def values(self, u: Tensor) -> Tensor:
        return (bounded_exp(u) - self.counts).square()

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        # The stiffness is at least the curvature, and so high that no step changes a count more
        # than e-fold.
        estimate = bounded_exp(u)
        error = estimate - self.counts
        return estimate * error, estimate * (estimate + error.abs())

    def force(self) -> Tensor:
        return self.counts.square() + 1


@dataclass(frozen=True)
class PoissonDeviance(Term):
    """2 (m - counts - counts ln(m / counts)), for the mean m = crosstalk(exp(-u))."""

    crosstalk: Crosstalk
    counts: Tensor

    def values(self, u: Tensor) -> Tensor:
        mean = self.crosstalk(bounded_exp(-u))
        return 2 * (mean - self.counts + torch.xlogy(self.counts, self.counts / mean))

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The stiffness is the curvature of De Pierro's separable surrogate."""
        passed = bounded_exp(-u)
        expected = passed * self.crosstalk.T(u.new_ones(u.shape[-2:]).expand_as(u))
        return passed * self.crosstalk.T(self.counts / self.crosstalk(passed)) - expected, expected

    def force(self) -> Tensor:
        return self.counts + 1

    def hessian(self, u: Tensor) -> list[Term]:
        passed = bounded_exp(-u)
        linearised = with_gain(self.crosstalk, cell_gain(self.crosstalk, u) * passed)
        weights = self.counts / self.crosstalk(passed).square()
        return [LeastSquares(linearised, weights), LeastSquares(self.map, -self.model(u)[0])]
