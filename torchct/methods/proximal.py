"""The data step of unrolled and plug-and-play models."""

from typing import Any

from torch import Tensor, nn

from torchct._checks import result_dtype
from torchct._eager import eagerly
from torchct._parameters import Setting, item_or_map, register
from torchct.objectives.penalties import Quadratic
from torchct.objectives.pwls import PWLS, fitted, posed
from torchct.objectives.terms import LeastSquares
from torchct.operators.maps import Identity
from torchct.solvers.iterative import ConjugateGradient, Solver, checked_solver, minimise


class ProximalLayer(nn.Module):
    """The x that minimises sum_i w_i (y_i - [A x]_i)^2 + strength |x - z|^2 + beta R(x).

    `layer(z, y, weights)` starts from z, a network's estimate, and passes gradients to all three.

    Args:
        operator: A, as for `PWLS`.
        strength: of the pull towards z: a number, one a batch item, or a map.
        solver: the default is `ConjugateGradient()`.
        penalty, beta: an optional R, as for `PWLS`.
    """

    strength: Setting

    def __init__(
        self,
        operator: Any,
        strength: Setting,
        solver: Solver | None = None,
        penalty: nn.Module | None = None,
        beta: Setting = 0.0,
    ) -> None:
        super().__init__()
        self.objective = PWLS(operator, Quadratic(2) if penalty is None else penalty, beta)
        self.solver = checked_solver(solver, ConjugateGradient())
        register(self, "strength", strength, may_be_zero=True)

    @eagerly
    def forward(
        self, z: Tensor, y: Tensor, weights: Setting | None = None, strength: Setting | None = None
    ) -> Tensor:
        """A `strength` given here replaces the layer's own, as when a network predicts it."""
        problem = posed(self.objective, y, weights)
        z = fitted("z", z, problem)
        pull = item_or_map("strength", self.strength if strength is None else strength, z)
        problem = problem.plus(LeastSquares(Identity(), pull.expand_as(z), z))
        return minimise(self.solver, problem, z).value.to(result_dtype(y))
