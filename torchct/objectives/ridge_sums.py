"""The CPU's fast path for a ridge prior."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchct.kernels.tables import FILTERS_AT_ONCE, RIDGE_BLOCK, STIFFNESS, TAPS_AT_ONCE, Ridges
from torchct.kernels.threads import in_parallel

_BAND_SAMPLES = 1024  # of a slice, or more if the filters reach further


@np.errstate(all="ignore")  # as in torch, a number that is not finite raises no warning
def ridge_sums(
    tables: tuple[Tensor, Tensor, Tensor],
    axes: int,
    kind: int,
    u: Tensor,
    v: Tensor | None,
    delta: Tensor,
    scale: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return `scale` times the kernel's sums at u / delta, and its totals (..., filters).

    An item spans the last `axes`. Both results are means over its families of planes.
    """
    from torchct.kernels import ridges as compiled

    taps, floors, pieces = (_array(table.to(u)) for table in tables)
    padding = _Padding(u.shape, axes, taps.shape[1] // 2)
    ridges = _ridges(taps, floors, pieces, kind, padding)
    x = padding.padded(_array(u), _array(delta))
    along = x if v is None else padding.padded(_array(v), 1)
    out, bands = np.zeros_like(x), math.ceil(len(ridges.inside) / ridges.band)
    totals = np.zeros((bands, len(x), len(floors)))

    def job(parity: int, first: int, last: int) -> None:
        own, scratch = (2 * first + parity, 2 * last + parity - 1), compiled.new_scratch(ridges)
        compiled.ridge_sums(ridges, x, along, out, totals, kind, own, scratch)

    # A band adds to the next one's rows too, so the odd bands wait for the even ones.
    families = len(ridges.offsets)
    work = x.size * families * len(floors) // 4
    for parity in 0, 1:
        in_parallel(partial(job, parity), (bands + 1 - parity) // 2, work)
    sums = padding.folded(out) * (_array(scale) / families)
    by_item = totals.sum(0).reshape(*u.shape[:-axes], len(floors)) / families
    return torch.from_numpy(sums), torch.from_numpy(by_item)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().numpy()


class _Padding:
    """Lays items out as (items, slices, flat plane), with their edges repeated `half` times."""

    def __init__(self, shape: torch.Size, axes: int, half: int) -> None:
        self.batch, self.sides, self.half = shape[:-axes], shape[-axes:], half
        self.padded_sides = tuple(side + 2 * half for side in self.sides)
        self.rows, self.stride = self.padded_sides[-2:]
        # The last block of a plane runs past its end, and must not reach the next plane.
        self.plane = (self.rows * self.stride // RIDGE_BLOCK + 2) * RIDGE_BLOCK

    def padded(self, u: np.ndarray, divisor: np.ndarray | int) -> np.ndarray:
        slices = math.prod(self.padded_sides[:-2])
        flat = np.empty((math.prod(self.batch), slices, self.plane), u.dtype)
        flat[..., self.rows * self.stride :] = 0
        whole, half = self._shaped(flat), self.half
        interior = [slice(None)] * len(self.batch) + [slice(half, -half)] * len(self.sides)
        np.divide(u, divisor, out=whole[tuple(interior)])
        for axis in range(-len(self.sides), 0):
            turned = whole.swapaxes(axis, 0)
            turned[:half], turned[-half:] = turned[half], turned[-half - 1]
        return flat

    def folded(self, flat: np.ndarray) -> np.ndarray:
        """Add the margins onto the edges, which is the adjoint of repeating the edges."""
        whole, half = self._shaped(flat), self.half
        for axis in range(-len(self.sides), 0):
            turned = whole.swapaxes(axis, 0)
            for n in range(half):
                turned[half] += turned[n]
                turned[-half - 1] += turned[-n - 1]
            whole = turned[half:-half].swapaxes(axis, 0)
        return whole

    def _shaped(self, flat: np.ndarray) -> np.ndarray:
        return flat[..., : self.rows * self.stride].reshape(*self.batch, *self.padded_sides)


def _ridges(
    taps: np.ndarray, floors: np.ndarray, pieces: np.ndarray, kind: int, padding: _Padding
) -> Ridges:
    (filters, size, _), half, stride = taps.shape, padding.half, padding.stride
    # Taps go down the columns, so that those which are added back together never overlap.
    taps = taps.swapaxes(1, 2).reshape(filters, -1)
    right, down = np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1)
    steps, end_slices = [(stride, 1)], 0
    if len(padding.sides) == 3:
        steps, end_slices = [(stride, 1), (padding.plane, 1), (padding.plane, stride)], half
    centre = end_slices * padding.plane + half * stride + half
    offsets = np.stack([centre + down * a + right * b for a, b in steps])

    rows, columns = padding.sides[-2:]
    inside = np.zeros(math.ceil(rows * stride / RIDGE_BLOCK) * RIDGE_BLOCK, taps.dtype)
    inside[: rows * stride].reshape(rows, stride)[:, :columns] = 1
    return Ridges(
        taps=_widened(taps.T, FILTERS_AT_ONCE),
        back=_widened(taps * taps if kind == STIFFNESS else taps, TAPS_AT_ONCE),
        offsets=_widened(offsets, TAPS_AT_ONCE),
        floors=floors,
        pieces=np.ascontiguousarray(pieces),
        inside=inside,
        band=math.ceil(max(size * stride, _BAND_SAMPLES) / RIDGE_BLOCK) * RIDGE_BLOCK,
        end_slices=end_slices,
    )


def _widened(matrix: np.ndarray, multiple: int) -> np.ndarray:
    """Return a matrix with zeros on its right, up to a multiple of that many columns."""
    rows, columns = matrix.shape
    wide = np.zeros((rows, columns + -columns % multiple), matrix.dtype)
    wide[:, :columns] = matrix
    return wide
