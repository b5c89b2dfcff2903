"""The iterative solvers as users meet them."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace

import torch
from torch import Tensor

from torchct._checks import count, finite_number, one_of, rebuilt, result_dtype
from torchct._eager import eagerly
from torchct._findings import doubt
from torchct._parameters import Setting, check_finite, check_positive
from torchct.objectives.penalties import is_smooth
from torchct.objectives.problem import Problem
from torchct.objectives.pwls import PWLS, fitted, posed
from torchct.objectives.terms import Roughness
from torchct.solvers import preconditioners
from torchct.solvers.conjugate_gradient import conjugate_gradient
from torchct.solvers.coordinate_descent import coordinate_descent
from torchct.solvers.implicit import (
    gradient_tol,
    wants_gradient,
    with_gradient,
    without_autocast,
    without_gradients,
)
from torchct.solvers.solution import ConvergenceWarning, Solution, Stopping

_DEFAULT_TOL = {torch.float32: 1e-5, torch.float64: 1e-10}


@dataclass(frozen=True)
class Solver(ABC):
    tol: float | None = None
    max_iter: int = 1000
    _: KW_ONLY
    progress: bool = False

    def __post_init__(self) -> None:
        count("max_iter", self.max_iter, least=0)
        if self.tol is not None:
            check_positive("tol", finite_number("tol", self.tol), may_be_zero=True)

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
        solution = minimise(self, posed(objective, y, weights), start, history=True)
        return replace(solution, value=solution.value.to(result_dtype(y)))

    @abstractmethod
    def _minimise(self, problem: Problem, start: Tensor, stopping: Stopping) -> Solution: ...

    def _with_gradient(self, x: Tensor, problem: Problem, stopping: Stopping) -> Tensor:
        return with_gradient(x, problem, None, stopping, "auto")


@dataclass(frozen=True)
class ConjugateGradient(Solver):
    """Matrix-free conjugate gradients, nonlinear where the potential is; x is unconstrained.

    Args:
        tol: each batch item stops when its `Solution.residual` falls to this. The default is 1e-5
            in float32 and 1e-10 in float64; 0 asks for exactly `max_iter` iterations.
        max_iter: stopping here, short of the tolerance, gives a `ConvergenceWarning`.
        preconditioner: "jacobi", "circulant" (between two Jacobi half steps), None, or "auto",
            which is the fastest that we know for the objective.
        progress: whether a long solve shows a bar.
    """

    preconditioner: str | None = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("preconditioner", self.preconditioner, preconditioners.NAMES)

    def _minimise(self, problem: Problem, start: Tensor, stopping: Stopping) -> Solution:
        _check_smooth(problem, "ConjugateGradient")
        return conjugate_gradient(problem, start, stopping, self.preconditioner)


@dataclass(frozen=True)
class CoordinateDescent(Solver):
    """Gauss-Seidel, SOR or ICD: minimise over one variable at a time, with a running residual.

    It takes the identity or a `Projector`, whose columns it computes as it goes. It runs on the
    CPU: tensors on another device are copied there, and the solution is copied back.

    Args:
        tol, max_iter, progress: as for `ConjugateGradient`; an iteration is one sweep.
        nonnegative: whether x is held at or above 0.
        relaxation: the factor on each step, above 0 and below 2; 1 is Gauss-Seidel.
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
        stopping = replace(stopping, max_iter=5 * stopping.max_iter)
        return with_gradient(x, problem, x > 0 if self.nonnegative else None, stopping, "auto")


@eagerly
def minimise(
    solver: Solver, problem: Problem, start: Tensor | None, history: bool = False
) -> Solution:
    if torch._C._are_functorch_transforms_active():
        raise NotImplementedError(
            "Iterative solvers do not run under torch.func. They take batches as they are, and"
            " work with backward() and torch.autograd.forward_ad."
        )
    start = problem.zero if start is None else fitted("start", start, problem).detach()
    check_finite("start", start)
    if start.numel() == 0:
        nothing = start.new_zeros(problem.batch)
        return Solution(start.clone(), nothing == 0, nothing.long(), nothing, nothing[None])
    if differentiate := wants_gradient(problem):
        _check_smooth(problem, "A gradient through the solution")
    default_tol = _DEFAULT_TOL[start.dtype]
    tol = default_tol if solver.tol is None else solver.tol
    stopping = Stopping(tol, solver.max_iter, solver.progress, history)

    with without_autocast(start):
        with without_gradients():
            solution = solver._minimise(problem, start, stopping)
        x = solution.value.detach()
        stopping = replace(stopping, tol=gradient_tol(problem, solver.tol, default_tol))
        x = solver._with_gradient(x, problem, stopping) if differentiate else x.contiguous()
    if (tol > 0 or x.requires_grad) and not x.is_meta:
        _warn_if_short(solution, tol or default_tol, x.requires_grad)
    return replace(solution, value=x)


def checked_solver(solver: Solver | None, default: Solver) -> Solver:
    solver = rebuilt(solver, *Solver.__subclasses__())
    if not isinstance(solver, Solver | None):
        raise TypeError(
            f"solver must be ConjugateGradient(...) or CoordinateDescent(...), not {solver!r}."
        )
    return solver or default


def _check_smooth(problem: Problem, user: str) -> None:
    for term in problem.terms:
        if isinstance(term, Roughness) and not is_smooth(term.penalty):
            raise ValueError(
                f"{user} needs bounded curvature, which a GGMRF with p below 2 lacks. Use QGGMRF;"
                " or CoordinateDescent, without gradients."
            )


def _warn_if_short(solution: Solution, tol: float, differentiated: bool) -> None:
    if not (worst := solution.residual.max().item()) <= tol:
        doubt(
            f"The solve stopped after {solution.iterations.max()} iterations at a residual of"
            f" {worst:.2g}, short of {tol:.2g}"
            f"{', and its gradient holds only at convergence' if differentiated else ''}."
            " Raise max_iter or tol.",
            ConvergenceWarning,
            stacklevel=6,
        )
