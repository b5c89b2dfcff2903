"""The iterative solvers as users meet them."""

import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchct._checks import count, finite_number, one_of, positive_number, rebuilt, result_dtype
from torchct._derivatives import check_not_transformed
from torchct._eager import eagerly
from torchct._findings import doubt
from torchct._parameters import Setting, check_finite, check_positive
from torchct.objectives.penalties import is_smooth
from torchct.objectives.priors import Prior
from torchct.objectives.problem import Problem
from torchct.objectives.pwls import PWLS, fitted, posed
from torchct.objectives.roughness import Roughness
from torchct.solvers.bounds import Bounds, checked_map
from torchct.solvers.conjugate_gradient import conjugate_gradient
from torchct.solvers.coordinate_descent import coordinate_descent
from torchct.solvers.implicit import (
    wants_gradient,
    with_gradient,
    without_autocast,
    without_gradients,
)
from torchct.solvers.preconditioners import preconditioner
from torchct.solvers.solution import ConvergenceWarning, Solution, Stopping


class _Defaults(NamedTuple):
    alone: float  # the error of x, as a share of its noise
    differentiated: float  # the same if a gradient is wanted, which depends on the misfit
    kinked: float  # and if the curvature jumps, so that a slight error in x changes the Hessian
    gradient: float  # the relative error of the gradient's own solve
    residual: float  # which guards against a slow mode that the steps have not yet shown
    gradient_residual: float


_DEFAULTS = {
    torch.float32: _Defaults(0.05, 2e-3, 1e-4, 3e-3, 1e-5, 1e-2),
    torch.float64: _Defaults(1e-7, 1e-7, 1e-7, 1e-8, 1e-10, 1e-9),
}
_ROUGHEST_GRADIENT = 0.1  # relative error, however loose the stated accuracy
_SHORT_PLAN = 16  # To test the accuracy of so few iterations would cost more than it could save.


@dataclass(frozen=True)
class Solver(ABC):
    tol: float | None = None
    max_iter: int = 1000
    _: KW_ONLY
    progress: bool = False
    accuracy: float | None = None
    stop_after: int | None = None

    def __post_init__(self) -> None:
        count("max_iter", self.max_iter, least=0)
        if self.tol is not None:
            check_positive("tol", finite_number("tol", self.tol), may_be_zero=True)
        if self.accuracy is not None:
            positive_number("accuracy", self.accuracy)
        if self.stop_after is not None:
            count("stop_after", self.stop_after, least=0)

    @eagerly
    def solve(
        self,
        objective: PWLS,
        y: Tensor,
        weights: Setting | None = None,
        start: Tensor | None = None,
    ) -> Solution:
        """Minimise `objective(x, y, weights)` over x, from `start` (default 0).

        Gradients flow from the solution's value to y, the weights and the objective's tensors.
        """
        if not isinstance(objective, PWLS):
            raise TypeError(f"objective must be a torchct.PWLS, not {type(objective).__name__}.")
        if type(objective).forward is not PWLS.forward:
            raise TypeError(
                f"{type(objective).__name__} has its own forward, which a solver cannot follow. Put"
                " what it adds into the penalty, which may be any module."
            )
        solution = minimise(self, posed(objective, y, weights), start, history=True)
        return replace(solution, value=solution.value.to(result_dtype(y)))

    @abstractmethod
    def _minimise(self, problem: Problem, start: Tensor, stopping: Stopping) -> Solution: ...

    def _with_gradient(self, x: Tensor, problem: Problem, stopping: Stopping) -> Tensor:
        return with_gradient(x, problem, bounds_of(self, problem.zero), stopping, "auto")


@dataclass(frozen=True)
class ConjugateGradient(Solver):
    """Matrix-free conjugate gradients, nonlinear where the penalty is.

    Args:
        tol: by default each batch item stops when its estimated error is a twentieth of its noise,
            and later if a gradient is wanted or in float64. With a number, it stops when its
            `Solution.residual` falls to that; 0 asks for exactly `max_iter` iterations.
        max_iter: stopping here, short of the tolerance, gives a `ConvergenceWarning`.
        preconditioner: "jacobi"; "circulant" or "directional", between two Jacobi half steps;
            None; or "auto", which is the fastest that we know for the objective.
        nonnegative: whether x is held at or above 0; or a mask over x, of where it is.
        upper: the most that x may be, in its units: a number, or a tensor that broadcasts to x.
            Gradients reach it.
        support: a mask that broadcasts to x, which is 0 wherever the mask is False.
        progress: whether a long solve shows a bar, in a terminal or a notebook.
        accuracy: another share of the noise to stop at, if there is no `tol`. It holds in training
            too, where a gradient is then about as rough as the solution.
        stop_after: so many iterations are enough, and give no warning, unless a gradient is wanted.
    """

    preconditioner: str | None = "auto"
    # These may be tensors, which Hydra's instantiate would refuse under a narrower type.
    nonnegative: Any = field(default=False, kw_only=True)
    upper: Any = field(default=None, kw_only=True)
    support: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("preconditioner", self.preconditioner, preconditioner.NAMES)
        if isinstance(self.nonnegative, numbers.Integral | np.bool_ | None):
            vars(self)["nonnegative"] = bool(self.nonnegative)
        else:
            vars(self)["nonnegative"] = checked_map("nonnegative", self.nonnegative)
        if isinstance(upper := self.upper, numbers.Real | str):
            vars(self)["upper"] = None if upper == math.inf else finite_number("upper", upper)
        elif self.upper is not None:
            vars(self)["upper"] = checked_map("upper", self.upper)
        if self.support is not None:
            vars(self)["support"] = checked_map("support", self.support)

    def _minimise(self, problem: Problem, start: Tensor, stopping: Stopping) -> Solution:
        check_smooth(problem, "ConjugateGradient")
        bounds = bounds_of(self, problem.zero)
        return conjugate_gradient(problem, start, stopping, self.preconditioner, bounds)


@dataclass(frozen=True)
class CoordinateDescent(Solver):
    """Gauss-Seidel, SOR or ICD: minimise over one variable at a time, with a running residual.

    It takes the identity or a `Projector`, whose columns it computes as it goes. It runs on the
    CPU: tensors on another device are copied there, and the solution is copied back.

    Args:
        tol: as for `ConjugateGradient`.
        max_iter: the most sweeps.
        nonnegative: whether x is held at or above 0.
        relaxation: the factor on each step, above 0 and below 2; 1 is Gauss-Seidel.
        progress: as for `ConjugateGradient`.
        accuracy: as for `ConjugateGradient`.
        stop_after: as for `ConjugateGradient`.
    """

    nonnegative: bool = True
    relaxation: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < finite_number("relaxation", self.relaxation) < 2:
            raise ValueError(f"relaxation must be above 0 and below 2, not {self.relaxation}.")

    def _minimise(self, problem: Problem, start: Tensor, stopping: Stopping) -> Solution:
        solution = coordinate_descent(
            problem.on_cpu(), start.cpu(), stopping, self.nonnegative, self.relaxation
        )
        return Solution(*(part.to(start.device) for part in vars(solution).values()))

    def _with_gradient(self, x: Tensor, problem: Problem, stopping: Stopping) -> Tensor:
        # A sweep does the work of several iterations of CG.
        return super()._with_gradient(x, problem, replace(stopping, max_iter=5 * stopping.max_iter))


@eagerly
def minimise(
    solver: Solver, problem: Problem, start: Tensor | None, history: bool = False
) -> Solution:
    check_not_transformed("An iterative solve")
    start = problem.zero if start is None else fitted("start", start, problem.zero).detach()
    check_finite("start", start)
    if start.numel() == 0:
        nothing = start.new_zeros(problem.batch)
        return Solution(start.clone(), nothing == 0, nothing.long(), nothing, nothing[None])
    bounds = bounds_of(solver, problem.zero)
    if differentiate := wants_gradient(problem, bounds):
        check_smooth(problem, "A gradient through the solution")
    defaults = _DEFAULTS[start.dtype]
    forward = backward = Stopping(solver.tol or 0, None, solver.max_iter, solver.progress, history)
    if solver.tol is None:
        kinked = bounds.is_box or any(term.kinked for term in problem.terms)
        tight = defaults.kinked if kinked else defaults.differentiated
        forward = replace(
            forward, tol=defaults.residual, share=tight if differentiate else defaults.alone
        )
        backward = replace(forward, tol=defaults.gradient_residual, share=defaults.gradient)
        if (accuracy := solver.accuracy) is not None:
            guard = _DEFAULTS[torch.float32]
            looser = (accuracy / guard.alone) ** 2
            forward = replace(forward, tol=guard.residual * max(looser, 1), share=accuracy)
            share = min(accuracy * guard.gradient / guard.differentiated, _ROUGHEST_GRADIENT)
            tol = max(guard.gradient_residual, share * guard.gradient_residual / guard.gradient)
            backward = replace(backward, tol=tol, share=share)
    enough = None if differentiate else solver.stop_after
    if enough is not None and enough <= solver.max_iter:
        forward = replace(forward, max_iter=enough, is_planned=True)
        if enough <= _SHORT_PLAN and solver.tol is None and not history:
            forward = replace(forward, tol=0, share=None)

    if enough == 0 and not history:
        zero = start.new_zeros(problem.batch)
        return Solution(bounds.clamped(start).clone(), zero != 0, zero.long(), zero, zero[None])

    with without_autocast(start):
        with without_gradients():
            solution = solver._minimise(problem, start, forward)
        x = solution.value.detach()
        x = solver._with_gradient(x, problem, backward) if differentiate else x.contiguous()
    if (forward.tol > 0 or forward.is_planned or x.requires_grad) and not x.is_meta:
        _check_not_lost(solution)
        if not forward.is_planned:
            _warn_if_short(solution, solver.tol, defaults.residual, x.requires_grad)
    return replace(solution, value=x)


def checked_solver(solver: Solver | None, default: Solver) -> Solver:
    solver = rebuilt(solver, *Solver.__subclasses__())
    if not isinstance(solver, Solver | None):
        raise TypeError(
            f"solver must be ConjugateGradient(...) or CoordinateDescent(...), not {solver!r}."
        )
    return solver or default


def is_bounded(solver: Solver) -> bool:
    """Return whether it holds all of x at or above 0."""
    return getattr(solver, "nonnegative", False) is True


def is_constrained(solver: Solver) -> bool:
    return is_bounded(solver) or bool(maps_of(solver)) or getattr(solver, "upper", None) is not None


def bounds_of(solver: Solver, zero: Tensor) -> Bounds:
    if isinstance(solver, ConjugateGradient):
        return Bounds.of(zero, solver.nonnegative, solver.upper, solver.support)
    return Bounds.of(zero, bool(getattr(solver, "nonnegative", False)))


def bounds_kept(solver: Solver) -> dict[str, Any]:
    """Return the arguments that give another `ConjugateGradient` the same bounds."""
    names = ("nonnegative", "upper", "support") if isinstance(solver, ConjugateGradient) else ()
    return {name: getattr(solver, name) for name in names}


def maps_of(solver: object) -> dict[str, Tensor]:
    """Return those of its settings that are tensors."""
    settings = vars(solver) if isinstance(solver, Solver) else {}
    return {name: value for name, value in settings.items() if isinstance(value, Tensor)}


def check_smooth(problem: Problem, user: str) -> None:
    for term in problem.terms:
        if isinstance(term, Roughness | Prior) and not is_smooth(term.penalty):
            raise ValueError(
                f"{user} needs bounded curvature, which a GGMRF with p below 2 lacks. Use QGGMRF;"
                " or CoordinateDescent, without gradients."
            )


def _check_not_lost(solution: Solution) -> None:
    if not math.isfinite(solution.residual.max().item()):
        raise ValueError(
            "The solve met a cost or a gradient that is not finite. Check that the penalty, any"
            " likelihood and their gradients are finite for any x, also where neighbours are equal"
            " or differ greatly. A denoiser may need a lower strength."
        )


def _warn_if_short(
    solution: Solution, tol: float | None, usual: float, differentiated: bool
) -> None:
    """Warn if the solve fell short. With tol = 0, judge it by the `usual` residual."""
    worst = solution.residual.max().item()
    if not (solution.converged.all() if tol is None else worst <= (tol or usual)):
        goal = "the default accuracy" if tol is None else f"{tol or usual:.2g}"
        doubt(
            f"The solve stopped after {solution.iterations.max()} iterations at a residual of"
            f" {worst:.2g}, short of {goal}"
            f"{', and its gradient holds only at convergence' if differentiated else ''}."
            " Raise max_iter or tol.",
            ConvergenceWarning,
            stacklevel=6,
        )
