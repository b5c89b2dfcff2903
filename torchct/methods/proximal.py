"""The data step of unrolled and plug-and-play models."""

from typing import Any

from torch import Tensor, nn

from torchct._checks import count, result_dtype
from torchct._eager import eagerly
from torchct._parameters import (
    Setting,
    WithSettings,
    item_or_map,
    measurement,
    register,
    weights_for,
)
from torchct.methods.long_object import Lengthening, checked_length
from torchct.objectives.penalties import Quadratic
from torchct.objectives.problem import Problem
from torchct.objectives.pwls import PWLS, fitted, mapping_to
from torchct.objectives.roughness import is_majorised
from torchct.objectives.terms import LeastSquares
from torchct.operators.maps import Identity
from torchct.solvers.iterative import ConjugateGradient, Solver, checked_solver, minimise
from torchct.solvers.unrolled import unrolled


class ProximalLayer(WithSettings):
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
        steps: instead of a solve, take this many plain CG steps from z, and differentiate them as
            they are. That costs steps + 1 projector pairs, and as many in the backward pass. It
            has every order of derivative, and runs under `torch.func` and `torch.compile`.
            Beyond 15 steps, rounding can spoil the derivatives in float32.
    """

    strength: Setting
    long_object: bool | None = None
    steps: int | None = None

    def __init__(
        self,
        operator: Any,
        strength: Setting,
        solver: Solver | None = None,
        penalty: nn.Module | None = None,
        beta: Setting = 0.0,
        *,
        long_object: bool | None = None,
        steps: int | None = None,
    ) -> None:
        super().__init__()
        self.objective = PWLS(operator, Quadratic(2) if penalty is None else penalty, beta)
        self.solver = checked_solver(solver, ConjugateGradient())
        self.long_object = checked_length(long_object)
        register(self, "strength", strength, may_be_zero=True)
        if steps is not None:
            self.steps = count("steps", steps)
            if solver is not None:
                raise ValueError("Give steps, which are plain CG steps with no bound, or a solver.")
            if not is_majorised(self.objective.penalty):
                raise ValueError(
                    f"{type(penalty).__name__} needs a line search, which unrolled steps lack."
                    " Leave out steps, or take Quadratic, Huber, Hyperbola, TotalVariation or"
                    " QGGMRF."
                )

    def forward(
        self, z: Tensor, y: Tensor, weights: Setting | None = None, strength: Setting | None = None
    ) -> Tensor:
        """Return x. A `strength`, such as one that a network predicts, replaces the layer's."""
        step = eagerly(self._step) if self.steps is None else self._step
        return step(z, y, weights, self.strength if strength is None else strength)

    def _step(self, z: Tensor, y: Tensor, weights: Setting | None, strength: Setting) -> Tensor:
        data, given = weights_for(measurement("y", y, finite=False), weights)
        (A, zero), beta = mapping_to(data, self.objective.operator), self.objective.beta
        z = fitted("z", z, zero)
        pull = item_or_map("strength", strength, z)
        # Unrolled steps do not look at the data to tell whether the object is long.
        is_long = self.long_object if self.steps is None else bool(self.long_object)
        longer = Lengthening(A, data, given, is_long)
        A, given, z, pull = longer.projector, longer.weights, longer.padded(z), longer.padded(pull)
        beta, solver = longer.continued(beta, self.solver, zero)
        fit, zero = LeastSquares(A, given, data), z.new_zeros(()).expand(z.shape)
        problem = Problem.penalised(fit, zero, self.objective.penalty, beta)
        if self.steps is not None and not isinstance(beta, Tensor) and beta == 0:
            problem = Problem([fit], zero, problem.axes)
        problem = problem.plus(LeastSquares(Identity(), pull.expand_as(z), z))
        if self.steps is None:
            x = minimise(solver, problem, z).value
        else:
            x = unrolled(problem, z, self.steps)
        return longer.cropped(x).to(result_dtype(y))
