"""CG's compiled path, for quadratic costs on sinograms or detector frames with 4 neighbours."""

import numpy as np
import torch
from torch import Tensor

from torchct.kernels.tables import Blur
from torchct.kernels.threads import in_parallel
from torchct.objectives.problem import Problem
from torchct.objectives.roughness import Roughness
from torchct.objectives.terms import LeastSquares, Tilt
from torchct.operators.crosstalk import Crosstalk, cell_gain, leaks_on
from torchct.operators.differences import Differences
from torchct.operators.maps import Identity
from torchct.solvers.solution import Solution, Stopping

_RIGHT, _DOWN = (0, 1), (1, 0)
_NOISE_AS_RESIDUAL = 2e-4  # an error as large as the noise leaves at least this, up to 1e6 photons
_LEAST_RESIDUAL = {torch.float32: 2e-7, torch.float64: 1e-10}


def solve_lattice(
    problem: Problem, start: Tensor, stopping: Stopping, preconditioner: str | None
) -> Solution | None:
    """Solve by the kernel, or return None if the problem is of another kind.

    The preconditioner "auto" is multigrid for the identity, and otherwise Jacobi.
    """
    fit, roughness, *rest = problem.terms
    if not (
        start.device.type == "cpu"
        and problem.quadratic
        and problem.free is None
        and preconditioner in ("auto", "jacobi", None)
        and isinstance(fit, LeastSquares)
        and (isinstance(fit.map, Identity) or _shares_gain(fit.map))
        and isinstance(roughness, Roughness | LeastSquares)
        and isinstance(roughness.map, Differences)
        and set(roughness.map.offsets) <= {_RIGHT, _DOWN}
        and all(isinstance(term, Tilt) for term in rest)
    ):
        return None
    from torchct.kernels.lattice import new_scratch, solve

    shape, zero = start.shape[-2:], start.new_zeros(())
    couplings = dict(zip(roughness.map.offsets, roughness.weights, strict=True))
    target, rhs = zero if fit.target is None else fit.target, rest[0].force() if rest else zero
    parts = fit.weights, couplings.get(_RIGHT, zero), couplings.get(_DOWN, zero), start, target, rhs
    arrays = [_items(part, start.shape) for part in parts if part is not None]
    blur = _blur(fit.map, start) if isinstance(fit.map, Crosstalk) else None
    multigrid = preconditioner == "auto" and blur is None

    x = start.new_empty(start.shape)
    solutions = x.view(-1, shape.numel()).numpy()
    histories: dict[int, np.ndarray] = {}
    residuals = np.empty(len(solutions))

    tol = stopping.tol if stopping.share is None else _residual_for(stopping, x.dtype)

    def job(first: int, last: int) -> None:
        scratch = new_scratch((shape[0], shape[1]), solutions.dtype, multigrid, blur is not None)
        costs = np.empty(stopping.max_iter + 1)
        settings = blur, preconditioner is not None, float(tol), costs, *scratch
        for n in range(first, last):
            item = tuple(array[n % len(array)] for array in arrays)
            done, residuals[n] = solve(item, solutions[n], *settings)
            histories[n] = costs[: done + 1].copy()

    in_parallel(job, len(solutions), 20 * x.numel())
    iterations = np.array([len(histories[n]) - 1 for n in range(len(solutions))])
    steps = np.arange(iterations.max() + 1)
    costs = np.stack([histories[n][np.minimum(steps, k)] for n, k in enumerate(iterations)], 1)
    status = residuals <= tol, iterations, residuals.astype(solutions.dtype)
    converged, counts, residual = (torch.from_numpy(a).view(problem.batch) for a in status)
    history = torch.from_numpy(costs).to(x.dtype).view(len(costs), *problem.batch)
    return Solution(x, converged, counts, residual, history)


def _residual_for(stopping: Stopping, dtype: torch.dtype) -> float:
    """Return the residual to stop at, since the kernel cannot estimate its error.

    It gains a digit in a few steps, so the residual is set well below what is needed.
    """
    assert stopping.share is not None
    return min(stopping.tol, max(_NOISE_AS_RESIDUAL * stopping.share, _LEAST_RESIDUAL[dtype]))


def _shares_gain(operator: object) -> bool:
    return isinstance(operator, Crosstalk) and getattr(operator.gain, "ndim", 0) <= 2


def _blur(crosstalk: Crosstalk, x: Tensor) -> Blur:
    kernel = crosstalk.kernel.detach().to(x)
    taps = torch.stack([kernel, kernel.flip(0, 1), kernel.flip(0, 1) ** 2]).numpy()
    cells = cell_gain(crosstalk, x), leaks_on(crosstalk, x, -1), leaks_on(crosstalk, x, -2)[:, None]
    gain, right, down = (_items(part, x.shape)[0] for part in cells)
    return Blur(gain, taps, right, down)


def _items(part: Tensor, shape: torch.Size) -> np.ndarray:
    """Return a tensor as an array (items, samples), with a single item if all share it."""
    batch = zip(part.shape[:-2], part.stride(), strict=False)
    shared = all(size == 1 or stride == 0 for size, stride in batch)
    part = part.detach().expand(shape)
    part = part[(0,) * (len(shape) - 2)] if shared else part
    return part.contiguous().view(-1, shape[-2] * shape[-1]).numpy()
