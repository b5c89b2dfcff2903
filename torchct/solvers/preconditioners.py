"""Cheap approximate inverses of a problem's Hessian."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchct.objectives.problem import Problem, add_up
from torchct.objectives.terms import Outline, Term
from torchct.operators.projector import Projector
from torchct.solvers.directional import Directional, padded_shape
from torchct.solvers.tracks import MappedTrack, Track

NAMES = "auto", "jacobi", "circulant", "directional", None

# Of the mean of a spectrum: a response that is cut off at the grid's edge can ring below 0.
_LEAST_SPECTRUM = 1e-2
_PROBES = 4


class Preconditioner:
    """D C D, with D = diag(H)^-1/2, and C the identity or a filter that undoes most of D H D."""

    def __init__(
        self, name: str | None, problem: Problem, fit: MappedTrack, tracks: Sequence[Track]
    ) -> None:
        if name == "auto":
            name = "directional" if isinstance(fit.term.map, Projector) else "jacobi"
        self.name, self._problem, self._tracks = name, problem, tracks
        self._term, self._stiffness = fit.term, fit.model[1].abs().expand_as(fit.u)
        self._outlines = [track.outline() for track in tracks]
        self.diagonal = add_up(outline.diagonal for outline in self._outlines)
        self.inverse_diagonal = problem.held(torch.where(self.diagonal > 0, 1 / self.diagonal, 0))
        self._root = self.inverse_diagonal.sqrt()
        self._filter: Callable[[Tensor], Tensor] | None = None
        if name == "circulant":
            self._filter = self._circulant()
        self.fit(problem.free)

    def __call__(self, gradient: Tensor) -> Tensor:
        if self._filter is None:
            return self.inverse_diagonal * gradient if self.name else gradient
        return self._root * self._filter(self._root * gradient)

    def fit(self, free: Tensor | None) -> None:
        """Suit the filter to a problem in which only these variables move."""
        if self.name == "directional":
            shares = [outline.diagonal * self.inverse_diagonal for outline in self._outlines]
            probes = self._root * self._noise
            self._filter = Directional(probes, shares, self._plane_spectra, free)

    def spread(self) -> Tensor:
        """About the norm of the noise in x, if the weights are the data's inverse variances."""
        noise = self._noise[0]
        return self._problem.norm(self(noise) if self.name else self.inverse_diagonal * noise)

    @cached_property
    def _noise(self) -> Tensor:
        count = _PROBES if self.name == "directional" else 1
        return gradient_noise(self._term, self._stiffness, count)

    @cached_property
    def _plane_spectra(self) -> list[Tensor]:
        zero = self._problem.zero
        shape = padded_shape(zero.shape[-2:])
        return [_spectrum(outline, zero, self._problem.axes, shape) for outline in self._outlines]

    def _circulant(self) -> Callable[[Tensor], Tensor]:
        problem, axes = self._problem, tuple(range(-self._problem.axes, 0))
        shape = problem.zero.shape[-problem.axes :]
        inverse = 1 / add_up(
            _spectrum(outline, problem.zero, problem.axes, shape)
            * (problem.total(outline.diagonal * self.inverse_diagonal) / shape.numel())
            for outline in self._outlines
        ).clamp(min=_LEAST_SPECTRUM)
        return lambda v: torch.fft.irfftn(torch.fft.rfftn(v, dim=axes) * inverse, shape, axes)


def gradient_noise(term: Term, stiffness: Tensor, count: int) -> Tensor:
    """(count, *x.shape): what noise in the data adds to the gradient. All items get the same."""
    generator, root = torch.Generator().manual_seed(0), stiffness.sqrt()
    bits = torch.randint(2, (count, *root.shape[-2:]), generator=generator, device="cpu").to(root)
    signs = 2 * bits - 1
    if isinstance(term.map, Projector):  # which takes a batch faster than its items
        return term.map.T(root * signs.view(count, *[1] * (root.ndim - 2), *root.shape[-2:]))
    return torch.stack([term.map.T(root * sign) for sign in signs])


def _spectrum(outline: Outline, zero: Tensor, axes: int, shape: Sequence[int]) -> Tensor:
    """Of a term's response to an impulse in the middle, scaled to a mean of 1.

    If `shape` has fewer axes than an item, it is that of the middle slice.
    """
    centre = [side // 2 for side in zero.shape[-axes:]]
    impulse = zero.new_zeros(zero.shape)
    impulse[(..., *centre)] = 1
    response, dims = outline.response(impulse), tuple(range(-len(shape), 0))
    for axis in range(-axes, -len(shape)):
        response = response.narrow(axis, centre[axis], 1)
    margins = [n for dim in reversed(dims) for n in (0, shape[dim] - zero.shape[dim])]
    response = torch.nn.functional.pad(response, margins).roll([-centre[d] for d in dims], dims)
    peak = response[(..., *[slice(1)] * len(shape))]
    return torch.fft.rfftn(response, dim=dims).real * torch.where(peak > 0, 1 / peak, 0)
