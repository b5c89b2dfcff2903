"""The data step of unrolled and plug-and-play models."""

from typing import Any

from torch import Tensor, nn

from torchct._checks import result_dtype
from torchct._eager import eagerly
from torchct._parameters import Setting, item_or_map, measurement, register, weights_for
from torchct.methods.long_object import Lengthening, checked_length
from torchct.objectives.penalties import Quadratic
from torchct.objectives.problem import Problem
from torchct.objectives.pwls import PWLS, fitted, zero_input
from torchct.objectives.terms import LeastSquares
from torchct.operators.maps import Identity, as_map
from torchct.solvers.iterative import ConjugateGradient, Solver, checked_solver, minimise


class ProximalLayer(nn.Module):
    """The data step of an unrolled or plug-and-play model: the x that minimises

        sum_i w_i (y_i - [A x]_i)^2 + strength |x - z|^2 + beta R(x)

    `layer(z, y, weights)` starts from z, a network's estimate, and passes gradients to all three.
    With a `Projector`, z and x are in 1/mm on its grid, and y holds line integrals.

    Args:
        operator: A, as for `PWLS`.
        strength: of the pull towards z: a number, one a batch item, or a map.
        solver: the default is `ConjugateGradient()`.
        penalty: an optional R, as for `PWLS`.
        beta: its strength, as for `PWLS`.
        long_object: as for `ImagePWLS`. The added slices are pulled towards z's first and last.
    """

    strength: Setting
    long_object: bool | None = None

    def __init__(
        self,
        operator: Any,
        strength: Setting,
        solver: Solver | None = None,
        penalty: nn.Module | None = None,
        beta: Setting = 0.0,
        *,
        long_object: bool | None = None,
    ) -> None:
        super().__init__()
        self.objective = PWLS(operator, Quadratic(2) if penalty is None else penalty, beta)
        self.solver = checked_solver(solver, ConjugateGradient())
        self.long_object = checked_length(long_object)
        register(self, "strength", strength, may_be_zero=True)

    @eagerly
    def forward(
        self, z: Tensor, y: Tensor, weights: Setting | None = None, strength: Setting | None = None
    ) -> Tensor:
        """Return x. A `strength`, such as one that a network predicts, replaces the layer's."""
        objective, (data, given) = (
            self.objective,
            weights_for(measurement("y", y, finite=False), weights),
        )
        A, beta, solver = as_map(objective.operator), objective.beta, self.solver
        z = fitted("z", z, zero := zero_input(A, data))
        pull = item_or_map("strength", self.strength if strength is None else strength, z)
        longer = Lengthening(A, data, given, self.long_object)
        A, given, z, pull = longer.projector, longer.weights, longer.padded(z), longer.padded(pull)
        (beta, solver), zero = longer.continued(beta, solver, zero), zero_input(A, data)
        problem = Problem.penalised(LeastSquares(A, given, data), zero, objective.penalty, beta)
        problem = problem.plus(LeastSquares(Identity(), pull.expand_as(z), z))
        x = minimise(solver, problem, z).value
        return longer.cropped(x).to(result_dtype(y))
