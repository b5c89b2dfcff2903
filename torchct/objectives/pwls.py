"""The penalised weighted least-squares objective."""

from typing import Any

from torch import Tensor, nn

from torchct._checks import real_tensor
from torchct._parameters import Setting, WithSettings, measurement, register, weights_for
from torchct.objectives.penalties import Quadratic
from torchct.objectives.problem import Problem
from torchct.objectives.terms import LeastSquares
from torchct.operators.linear import LinearOperator, check_shape
from torchct.operators.maps import Map, as_map, item_axes
from torchct.operators.user_map import UserMap


class PWLS(WithSettings):
    """The penalised weighted least-squares objective.

        Phi(x) = sum_i w_i (y_i - [A x]_i)^2 + beta R(x)

    `objective(x, y, weights)` gives one value a batch item, and so serves as a loss. A solver's
    `solve(objective, y, weights)` finds the x that minimises it.

    Args:
        operator: A. None is the identity. Besides a `Projector`, anything linear will do that has
            `A(x)` and its adjoint `A.T(y)`. It acts on the last two axes, or on its `item_axes`.
        penalty: R: a `Penalty`, or any module that maps x to one value an item. The default is
            `Quadratic()`.
        beta: a number, one a batch item, or a map over x.
    """

    beta: Setting

    def __init__(
        self, operator: Any = None, penalty: nn.Module | None = None, beta: Setting = 1.0
    ) -> None:
        super().__init__()
        as_map(operator)
        self.operator, self.penalty = operator, checked_penalty(penalty)
        register(self, "beta", beta, may_be_zero=True)

    def forward(self, x: Tensor, y: Tensor, weights: Setting | None = None) -> Tensor:
        """Return Phi at x, for data y and weights (default 1) that broadcast to y."""
        x, y = real_tensor("x", x, ("rows", "columns")), real_tensor("y", y, ("views", "channels"))
        if x.ndim > y.ndim:  # several candidates for the same data
            axes = item_axes(self.operator)
            y = y.expand(*x.shape[:-axes], *y.shape[-axes:])
        problem = posed(self, y, weights)
        cost = problem.cost(problem.mapped(fitted("x", x, problem.zero)))
        return cost.view(problem.batch).to(x.dtype)


def posed(objective: PWLS, y: Tensor, weights: Setting | None) -> Problem:
    """Return the problem that the objective poses for these data."""
    y, weights = weights_for(measurement("y", y, finite=False), weights)
    operator, zero = mapping_to(y, objective.operator)
    fit = LeastSquares(operator, weights, y)
    return Problem.penalised(fit, zero, objective.penalty, objective.beta)


def mapping_to(y: Tensor, operator: Any) -> tuple[Map, Tensor]:
    """Return an operator as a map to data like y, and x = 0. A user's own is tested."""
    if not isinstance(linear := as_map(operator), UserMap):
        return linear, zero_input(linear, y)
    linear, shape = linear.for_data(y)
    return linear, y.new_zeros(()).expand(shape)


def checked_penalty(penalty: nn.Module | None) -> nn.Module:
    if not isinstance(penalty, nn.Module | None):
        raise TypeError(
            "penalty must be a torchct.Penalty, such as Quadratic(), or an nn.Module that maps x to"
            f" one value an item; not {penalty!r}."
        )
    return Quadratic() if penalty is None else penalty


def zero_input(operator: Map, y: Tensor) -> Tensor:
    """Return x = 0 in the shape that data y call for. It takes no memory."""
    if isinstance(operator, LinearOperator):
        check_shape(operator, y, adjoint=True)
        return y.new_zeros(()).expand(*y.shape[: -item_axes(operator)], *operator.input_shape)
    return y.new_zeros(()).expand(operator.T(y.detach()).shape)


def fitted(name: str, x: Tensor, zero: Tensor) -> Tensor:
    """Check a user's x, and return it in the unknown's shape, dtype and device."""
    x = real_tensor(name, x)
    batches = zip(x.shape[::-1], zero.shape[::-1], strict=False)
    if (
        x.ndim > zero.ndim
        or x.shape[-2:] != zero.shape[-2:]
        or any(a not in (1, b) for a, b in batches)
    ):
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, but these data need {tuple(zero.shape)}."
        )
    return x.to(zero).expand_as(zero)
