"""A coarse, direct solve in the corners of an image that lie outside the field of view.

No ray runs round the field there, so ripples that do are held by the penalty alone: a thousand
times more weakly than any others. A few hundred such patterns would each cost CG an iteration.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchct.geometry.grid import centred_indices
from torchct.geometry.scans import detector_reach
from torchct.geometry.vector import items_of
from torchct.geometry.volumetric import central_fan
from torchct.operators.projector import Projector

# The unknowns are Gaussian blobs on a square lattice. These lengths are in units of its pitch.
_WIDTH = 0.6
_EDGE = 1.5  # from the image's edge, which would cut a blob off
_OVERLAP = 2.0  # into the field
_BIN = 0.7  # of the rays' distances from the axis
_REACH = 5  # of a penalty, from blob to blob

_FINEST = 3.0  # pitch, in pixels
_FEWEST_BLOBS, _MOST_BLOBS = 6, 400  # in each corner
_RIDGE = 1e-5
_FLIPS = (), (-1,), (-2,), (-2, -1)  # that take each corner to the lower right


class Lattice(NamedTuple):
    """The nodes of the lower right quadrant, in pixels from the axis."""

    pitch: float
    down: Tensor
    right: Tensor
    used: Tensor  # (down, right)


def corner_lattice(projector: Projector) -> Lattice | None:
    """Return the finest affordable lattice, or None if the corners are too small to matter."""
    grid, pitch = projector.grid, _FINEST
    field = detector_reach(central_fan(projector.scan)).max().item() / grid.spacing
    while True:
        down, right = (_nodes(side, pitch) for side in grid.shape)
        used = down[:, None].hypot(right) > field - _OVERLAP * pitch
        if used.sum() <= _MOST_BLOBS:
            return Lattice(pitch, down, right, used) if used.sum() >= _FEWEST_BLOBS else None
        pitch *= 1.1


class OutsideField:
    """E (E' H E)^-1 E', for the blobs E of each corner apart.

    Args:
        weights: of the rays.
        others: each further term's diagonal, and its spectrum with a mean of 1.
    """

    def __init__(
        self,
        projector: Projector,
        lattice: Lattice,
        weights: Tensor,
        others: Sequence[tuple[Tensor, Tensor]],
    ) -> None:
        pitch, down, right, used = lattice
        rows, columns = used.shape
        nodes = torch.arange(4 * rows * columns, device="cpu").view(2 * rows, 2 * columns)
        self._shape = nodes.shape
        self._used = torch.cat([nodes.flip(f)[rows:, columns:][used] for f in _FLIPS]).to(
            weights.device
        )
        self._down, self._right = (
            _blob((torch.cat([-nodes.flip(0), nodes])[:, None] - centred_indices(side)) / pitch).to(
                weights
            )
            for nodes, side in zip((down, right), projector.grid.shape, strict=True)
        )
        centres = torch.cartesian_prod(down, right)[used.flatten()]
        hessian = _data_part(projector, weights, centres, pitch)
        apart = ((centres[:, None] - centres).abs() / pitch).round().long().clamp(max=_REACH)
        between = (apart[..., 0] * (_REACH + 1) + apart[..., 1]).to(weights.device)
        for diagonal, spectrum in others:
            root = (self._restricted(diagonal) / _area(pitch)).sqrt()
            coupling = _couplings(spectrum, pitch).flatten(-2)[..., None, between]
            hessian.addcmul_(root[..., None] * root[..., None, :], coupling)
        own = hessian.diagonal(dim1=-2, dim2=-1)
        own += _RIDGE * own.amax(-1, keepdim=True)
        factor, failed = torch.linalg.cholesky_ex(hessian)
        identity = torch.eye(len(centres), dtype=factor.dtype, device=factor.device)
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        self._root = root.where((failed == 0)[..., None, None], 0)

    def __call__(self, gradient: Tensor) -> Tensor:
        blobs = ((self._root @ self._restricted(gradient)[..., None]).mT @ self._root)[..., 0, :]
        nodes = blobs.new_zeros(*blobs.shape[:-2], self._shape.numel())
        nodes.index_copy_(-1, self._used, blobs.flatten(-2))
        return self._down.T @ nodes.unflatten(-1, self._shape) @ self._right

    def _restricted(self, image: Tensor) -> Tensor:
        """Return E' image, as (..., 4, blobs)."""
        nodes = (self._down @ image @ self._right.T).flatten(-2)
        return nodes.index_select(-1, self._used).unflatten(-1, (4, -1))


def _nodes(side: int, pitch: float) -> Tensor:
    count = max(0, int(side / 2 / pitch - _EDGE + 0.5))
    inwards = torch.arange(count, dtype=torch.float64, device="cpu").flip(0)
    return side / 2 - pitch * (_EDGE + inwards)


def _blob(distance: Tensor) -> Tensor:
    # Cut the blob off, since products of its far tails would be subnormal, which is slow.
    exponent = (distance / _WIDTH).square_().mul_(-0.5)
    return exponent.clamp(min=-15).exp_().mul_(exponent > -15)


def _area(pitch: float) -> float:
    return math.tau * (_WIDTH * pitch) ** 2


def _data_part(projector: Projector, weights: Tensor, centres: Tensor, pitch: float) -> Tensor:
    """Return the data's Hessian (..., 4, blobs, blobs), from the blobs' exact projections."""
    extent = (centres.amax(0) - centres.amin(0)).norm().item() / pitch
    sums = _binned(projector, weights, max(16, math.ceil(2 * extent)), _BIN * pitch)
    angles, distances = sums.shape[-2:]
    theta = (centred_indices(angles)[:, None] / angles + 0.5) * math.pi
    across = (centres[:, 1] * theta.cos() - centres[:, 0] * theta.sin()) / pitch
    lines, rim = centred_indices(distances) * _BIN, 3 * _WIDTH
    meets = (lines > across.amin(1, True) - rim) & (lines < across.amax(1, True) + rim)
    angle, line = meets.nonzero().T.to(weights.device)
    chords = _blob(across.to(weights)[angle].sub_(lines.to(weights)[line, None]))

    # Mirroring x reverses the angles; a half turn reverses the distances.
    sums = torch.stack([sums.flip(flip) for flip in ((), (-2,), (-2, -1), (-1,))], -3)
    sums = sums[..., angle, line] * (_area(pitch) * projector.grid.spacing**2)
    products = [chords.T @ (chords * w[:, None]) for w in sums.flatten(0, -2)]
    return torch.stack(products).unflatten(0, sums.shape[:-1])


def _binned(projector: Projector, weights: Tensor, angles: int, width: float) -> Tensor:
    """Sum the rays' weights in bins: (..., angles in pi, distances `width` pixels apart)."""
    width *= projector.grid.spacing
    side = math.ceil(projector.grid.radius / width) + 2
    theta, distance = (t.detach().cpu() for t in items_of(projector.scan)[0].rays())
    turn = (theta * (angles / math.pi)).floor_().remainder_(2 * angles)
    place = (distance / width).floor_().clamp_(-side, side - 1) + side
    bins = turn.mul_(2 * side).add_(place).long().flatten().to(weights.device)
    sums = weights.new_zeros(*weights.shape[:-2], 4 * angles * side)
    sums = sums.index_add_(-1, bins, weights.flatten(-2)).unflatten(-1, (2, angles, 2 * side))
    return sums[..., 0, :, :] + sums[..., 1, :, :].flip(-1)


def _couplings(spectrum: Tensor, pitch: float) -> Tensor:
    """Return a shift-invariant Hessian between two blobs (rows, columns) of nodes apart."""
    rows, columns = spectrum.shape[-2], 2 * (spectrum.shape[-1] - 1)
    steps = torch.arange(_REACH + 1, device="cpu")[:, None] * pitch
    down, right = (
        _area(pitch) * (-((_WIDTH * pitch * k) ** 2)).clamp(min=-30).exp() * (steps * k).cos()
        for k in (
            torch.fft.fftfreq(rows, 1 / math.tau, device="cpu"),
            torch.fft.rfftfreq(columns, 1 / math.tau, device="cpu"),
        )
    )
    right[:, 1:] *= 2  # these columns stand for their mirror images too
    down[-1] = right[-1] = 0
    return down.to(spectrum) @ spectrum @ right.T.to(spectrum) / (rows * columns)
