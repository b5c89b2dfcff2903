"""Cheap approximate inverses of a problem's Hessian."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Self

import torch
from torch import Tensor

from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan
from torchct.geometry.volumetric import central_fan
from torchct.objectives.priors import last_axes
from torchct.objectives.problem import Problem, add_up
from torchct.objectives.terms import Outline
from torchct.operators.maps import gram_diagonal, item_axes, projector_of
from torchct.operators.projector import Projector
from torchct.operators.tomographic import PLANS_KEPT
from torchct.solvers.line_search import ratio
from torchct.solvers.preconditioners.cone_circulant import ConeCirculant
from torchct.solvers.preconditioners.directional import (
    LEAST_SPECTRUM,
    Directional,
    alternating,
    padded_shape,
    spectrum_of,
)
from torchct.solvers.preconditioners.outside_field import OutsideField, corner_lattice
from torchct.solvers.running_terms import RunningMappedTerm

NAMES = "auto", "jacobi", "circulant", "directional", None

_PROBES = 2


class Preconditioner:
    """D C D, with D = diag(H)^-1/2, and C the identity or a filter that undoes most of D H D.

    It takes the data's term once. `fit` gives it the others, and may be called again.
    """

    def __init__(self, name: str | None, problem: Problem, data: RunningMappedTerm) -> None:
        self._projector = A = projector_of(data.term.map)
        self._is_volume = A is not None and item_axes(A) > 2
        if name == "auto":
            name = "jacobi" if A is None else "circulant" if self._is_volume else "directional"
        self.name, self._problem, self._map = name, problem, data.term.map
        self._weights, self._data = data.model[1].abs().expand_as(data.u), data.outlines()
        self._filter: Callable[[Tensor], Tensor] | None = None
        self._corners: OutsideField | None = None

    def __call__(self, gradient: Tensor) -> Tensor:
        if self._filter is None:
            return self.inverse_diagonal * gradient if self.name else gradient
        scaled = self._root * self._filter(self._root * gradient)
        return scaled if self._corners is None else scaled + self._corners(gradient)

    def for_problem(self, problem: Problem) -> Self:
        """Return a copy to `fit` to another problem that has the same data."""
        twin = copy.copy(self)
        twin._problem, twin._corners = problem, None
        return twin

    @property
    def filters(self) -> bool:
        return self.name in ("circulant", "directional")

    @property
    def lumps(self) -> bool:
        """Whether a penalty's directions may come as one outline, which takes far less memory."""
        return self._is_volume and self.name != "directional"

    def fit(self, others: Sequence[Outline], free: Tensor | None, is_bounded: bool = False) -> None:
        """Suit it to these further terms, and to a problem in which only `free` variables move."""
        diagonals = [outline.diagonal for outline in (*self._data, *others)]
        self.diagonal = add_up(diagonals)
        inverse = torch.where(self.diagonal > 0, 1 / self.diagonal, 0)
        self.inverse_diagonal = self._problem.held(inverse)
        self._root = self.inverse_diagonal.sqrt()
        if not self.filters:
            return
        shares = [diagonal * self.inverse_diagonal for diagonal in diagonals]
        if self.lumps and self._projector is not None:
            shares = shares if free is None else [share * free for share in shares]
            responses = [outline.response for outline in others]
            self._filter = ConeCirculant(self._projector, shares, self._data_spectra[0], responses)
            return
        spectra = [*self._data_spectra, *map(self._spectrum, others)]
        if self.name == "circulant":
            self._filter = self._circulant(shares, spectra)
            return
        self._filter = Directional(self._root * self._noise, shares, spectra, free)
        self._root = alternating(self._root)
        has_corners = free is None and not is_bounded and not self._is_volume
        if not has_corners or (A := self._projector) is None:
            self._corners = None
        elif self._corners is None and (lattice := corner_lattice(A)):
            rest, weights = list(zip(diagonals[1:], spectra[1:], strict=True)), self._weights
            if A is not self._map:  # A wrapper may have scaled the rays.
                weights = weights * ratio(
                    *(d.sum((-2, -1), True) for d in (diagonals[0], gram_diagonal(A, weights)))
                )
            self._corners = OutsideField(A, lattice, weights, rest)

    def spread(self) -> Tensor:
        """Estimate the norm of the noise in x, if the weights are inverse variances."""
        noise = self._noise[0]
        return self._problem.norm(self(noise) if self.name else self.inverse_diagonal * noise)

    @cached_property
    def _noise(self) -> Tensor:
        """What the data's noise adds to the gradient, (probes, *x.shape). Items share signs."""
        generator, root = torch.Generator().manual_seed(0), self._weights.sqrt()
        shape = _PROBES if self.name == "directional" else 1, *root.shape[-item_axes(self._map) :]
        bits = torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu")
        probes = [root * (2 * plane - 1).to(root) for plane in bits]
        if isinstance(self._map, Projector):  # which takes a batch faster than its items
            return self._map.T(torch.stack(probes))
        return torch.stack([self._map.T(probe) for probe in probes])

    @cached_property
    def _data_spectra(self) -> list[Tensor]:
        A, zero = self._projector, self._problem.zero
        if A is None or not (self.name == "directional" or self._is_volume):
            return [self._spectrum(outline) for outline in self._data]
        scan, grid = central_fan(A.scan), A.grid.plane() if self._is_volume else A.grid
        return [_projector_spectrum(scan, grid, A.model, zero.dtype).to(zero.device)]

    def _spectrum(self, outline: Outline) -> Tensor:
        zero, axes = self._problem.zero, self._problem.axes
        shape = zero.shape[-axes:] if self.name == "circulant" else padded_shape(zero.shape[-2:])
        return _spectrum(outline.response, zero, axes, shape)

    def _circulant(
        self, shares: Sequence[Tensor], spectra: Sequence[Tensor]
    ) -> Callable[[Tensor], Tensor]:
        problem = self._problem
        shape, axes = problem.zero.shape[-problem.axes :], tuple(range(-problem.axes, 0))
        means = (problem.total(share) / shape.numel() for share in shares)
        model = add_up(mean * spectrum for mean, spectrum in zip(means, spectra, strict=True))
        inverse = 1 / model.clamp(min=LEAST_SPECTRUM)
        return lambda v: torch.fft.irfftn(torch.fft.rfftn(v, dim=axes) * inverse, shape, axes)


@lru_cache(maxsize=PLANS_KEPT)
def _projector_spectrum(scan: Scan, grid: Grid, model: str, dtype: torch.dtype) -> Tensor:
    """Return the spectrum of A' A, averaged over directions.

    The gaps between views lie in other directions for every pixel.
    """
    A, shape = Projector(scan, grid, model), padded_shape(grid.shape)
    with torch.device("cpu"):
        spectrum = _spectrum(lambda x: A.T(A(x)), torch.zeros(grid.shape, dtype=dtype), 2, shape)
        frequency = torch.fft.fftfreq(shape[0])[:, None].hypot(torch.fft.rfftfreq(shape[1]))
    ring = (frequency * max(shape)).round().long().flatten()
    means = ring.bincount(spectrum.flatten()) / ring.bincount().clamp(min=1)
    return means[ring].view(spectrum.shape)


def _spectrum(
    respond: Callable[[Tensor], Tensor], zero: Tensor, axes: int, shape: Sequence[int]
) -> Tensor:
    """Return the spectrum of a central impulse's response, padded to `shape`, with mean 1.

    If `shape` has fewer axes than an item, it is that in the middle slice.
    """
    centre = [side // 2 for side in zero.shape[-axes:]]
    impulse = zero.new_zeros(zero.shape)
    last_axes(impulse, centre).fill_(1)
    response = respond(impulse)
    for axis in range(-axes, -len(shape)):
        response = response.narrow(axis, centre[axis], 1)
    return spectrum_of(response, shape)
