"""The direct solve of quadratic costs that couple near neighbours only."""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchct.objectives.problem import Problem
from torchct.operators.crosstalk import Crosstalk
from torchct.operators.differences import Differences
from torchct.operators.maps import Identity
from torchct.solvers.iterative import Solver
from torchct.solvers.solution import Solution, Stopping

_REACH = 2  # of the Hessian: that of the crosstalk, twice
_PERIOD = 2 * _REACH + 1


@dataclass(frozen=True)
class BandedCholesky(Solver):
    """LAPACK's exact solve, in float64 on the CPU, of a quadratic PWLS on 2D arrays.

    The operator is the identity or a `Crosstalk`, and the penalty must not wrap. Time grows with
    the cube of the number of rows, so this suits detector frames.
    """

    tol: ClassVar[None] = None  # type: ignore[misc]
    max_iter: ClassVar[int] = 1000  # type: ignore[misc]  # of the gradient's solve

    def _minimise(self, problem: Problem, start: Tensor, stopping: Stopping) -> Solution:
        from scipy.linalg import LinAlgError, solveh_banded

        _check_banded(problem)
        at_zero = problem.mapped(problem.zero)
        rhs = -problem.gradient(problem.models(at_zero))
        bands = _bands(problem.hessian(at_zero, None))
        columns_first = rhs.mT.reshape(len(bands), -1).cpu().double().numpy()
        try:
            solved = [
                solveh_banded(b.T, r, lower=True, overwrite_ab=True, check_finite=False)
                for b, r in zip(bands, columns_first, strict=True)
            ]
        except LinAlgError:
            raise ValueError("Some samples have neither weight nor penalty. Raise beta.") from None
        x = torch.from_numpy(np.stack(solved)).view(rhs.mT.shape).mT.to(rhs)

        mapped = problem.mapped(x)
        left = problem.norm(problem.gradient(problem.models(mapped)))
        residual = (left / problem.norm(rhs)).nan_to_num(0).view(problem.batch)
        costs = torch.stack([problem.cost(at_zero), problem.cost(mapped)]).view(2, *problem.batch)
        return Solution(
            x, residual <= stopping.tol, torch.ones_like(residual).long(), residual, costs
        )


def _bands(hessian: Problem) -> np.ndarray:
    """Return the Hessian's bands (items, unknowns by column, diagonals), probed with combs."""
    rows, columns = hessian.zero.shape[-2:]
    diagonals = min(_REACH * rows + _REACH + 1, rows * columns)
    bands = np.zeros((hessian.batch.numel(), columns, rows, diagonals))
    for top, left in itertools.product(range(min(_PERIOD, rows)), range(min(_PERIOD, columns))):
        comb = hessian.zero.new_zeros(rows, columns)
        comb[top::_PERIOD, left::_PERIOD] = 1
        product = hessian.gradient(hessian.models(hessian.mapped(comb.expand_as(hessian.zero))))
        padded = torch.nn.functional.pad(product, [_REACH] * 4).cpu()
        response = padded.view(-1, *padded.shape[-2:]).mT.numpy()
        for across, down in itertools.product(range(_REACH + 1), range(-_REACH, _REACH + 1)):
            if 0 <= (diagonal := across * rows + down) < diagonals:
                shifted = response[:, _REACH + across :, _REACH + down :][:, :columns, :rows]
                teeth = np.s_[:, left::_PERIOD, top::_PERIOD]
                bands[..., diagonal][teeth] += shifted[teeth]
    return bands.reshape(len(bands), -1, diagonals)


def _check_banded(problem: Problem) -> None:
    def is_local(term: object) -> bool:
        operator, penalty = getattr(term, "map", None), getattr(term, "penalty", None)
        if isinstance(operator, Differences):
            reach = max(abs(step) for offset in operator.offsets for step in offset)
            return reach <= _REACH and not (penalty and penalty.wrap)
        return isinstance(operator, Identity | Crosstalk)

    if not (problem.quadratic and problem.axes == 2 and all(map(is_local, problem.terms))):
        raise ValueError(
            "BandedCholesky needs the identity or a Crosstalk, with a Quadratic penalty on near"
            " neighbours that does not wrap. Use ConjugateGradient."
        )
