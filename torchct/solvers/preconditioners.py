"""Cheap approximate inverses of a problem's Hessian."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchct.objectives.problem import Problem, add_up
from torchct.operators.projector import Projector

Preconditioner = Callable[[Tensor], Tensor]

NAMES = "auto", "jacobi", "circulant", None

# Of the mean of a spectrum: a response that is cut off at the grid's edge can ring below 0.
_LEAST_SPECTRUM = 1e-2


def preconditioner(
    name: str | None, problem: Problem, mapped: Sequence[Tensor], stiffness: Sequence[Tensor]
) -> Preconditioner:
    if name is None:
        return lambda gradient: gradient
    diagonals = [
        term.map.gram_diagonal(h.abs().expand_as(u))
        for term, u, h in zip(problem.terms, mapped, stiffness, strict=True)
    ]
    diagonal = add_up(diagonals)
    inverse = problem.held(torch.where(diagonal > 0, 1 / diagonal, 0))
    if name == "jacobi" or (name == "auto" and not isinstance(problem.terms[0].map, Projector)):
        return lambda gradient: inverse * gradient
    return _circulant(problem, diagonals, inverse.sqrt())


def _circulant(problem: Problem, diagonals: Sequence[Tensor], root: Tensor) -> Preconditioner:
    """D C D, with D = diag(H)^-1/2 and C the inverse of a shift-invariant model of D H D."""
    shape, axes = problem.zero.shape[-problem.axes :], tuple(range(-problem.axes, 0))
    centre = tuple(side // 2 for side in shape)
    impulse = problem.zero.new_zeros(problem.zero.shape)
    impulse.view(-1, shape.numel())[:, int(np.ravel_multi_index(centre, shape))] = 1

    spectra = []
    for term, diagonal in zip(problem.terms, diagonals, strict=True):
        response = term.map.T(term.map(impulse)).roll([-c for c in centre], axes)
        spectrum = torch.fft.rfftn(response, dim=axes).real
        peak = problem.total(term.map(impulse).square())
        share = problem.total(diagonal * root * root) / shape.numel()
        spectra.append(spectrum * torch.where(peak > 0, share / peak, 0))
    inverse = 1 / add_up(spectra).clamp(min=_LEAST_SPECTRUM)

    def apply(gradient: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(root * gradient, dim=axes)
        return root * torch.fft.irfftn(spectrum * inverse, shape, axes)

    return apply
