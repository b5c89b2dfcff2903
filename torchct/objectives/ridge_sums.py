"""The CPU's fast path for a ridge prior."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct.kernels.tables import RIDGE_BLOCK, RIDGE_LANES, STIFFNESS, Ridges
from torchct.kernels.threads import in_parallel

_AT_ONCE = 1 << 20  # samples


def ridge_sums(
    tables: tuple[Tensor, Tensor, Tensor], kind: int, x: Tensor, v: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the kernel's sums for (planes, rows, columns), and its totals (planes, filters)."""
    taps, floors, pieces = (table.detach().to(x).contiguous().numpy() for table in tables)
    (rows, columns), margin = x.shape[1:], taps.shape[1] - 1
    stride = columns + margin
    plane = pad(x.new_ones(rows, columns), (0, margin, 0, margin)).flatten()
    inside = pad(plane, (0, -len(plane) % RIDGE_BLOCK)).numpy()
    run = (margin * stride + RIDGE_LANES) // RIDGE_BLOCK + 1
    back = taps * taps if kind == STIFFNESS else taps
    ridges = Ridges(taps, back, floors, pieces, inside, stride, run)
    count = max(1, _AT_ONCE // len(inside))
    pairs = zip(x.split(count), v.split(count), strict=True)
    parts = [_sums(ridges, kind, at, at if v is x else along) for at, along in pairs]
    sums, totals = (
        torch.cat(part) if len(part) > 1 else part[0] for part in zip(*parts, strict=True)
    )
    return sums, totals


def _sums(ridges: Ridges, kind: int, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    from torchct.kernels import ridges as compiled

    filters, half, length = len(ridges.taps), ridges.taps.shape[1] // 2, len(ridges.inside)
    size = len(x) * length + ridges.blocks_a_run * RIDGE_BLOCK

    def planes_in(flat: Tensor) -> Tensor:
        shape = len(x), x.shape[1] + 2 * half, ridges.stride
        return flat.as_strided(shape, (length, ridges.stride, 1))

    def flattened(planes: Tensor) -> np.ndarray:
        planes_in(flat := x.new_zeros(size)).copy_(pad(planes, [half] * 4, "replicate"))
        return flat.numpy()

    images = (at := flattened(x)), at if v is x else flattened(v)
    out, totals = x.new_zeros(2, size), np.zeros((len(x) * length // RIDGE_BLOCK, filters))

    def job(first: int, last: int) -> None:
        held = np.zeros((filters + 1, RIDGE_BLOCK + 2 * RIDGE_LANES), at.dtype)
        compiled.ridge_sums(ridges, images, out.numpy(), totals, held, kind, first, last)

    in_parallel(job, -(-len(totals) // ridges.blocks_a_run), size * filters // 2)
    by_plane = totals.reshape(len(x), -1, filters).sum(1)
    return _folded(planes_in(out[0].add_(out[1])), half), torch.from_numpy(by_plane)


def _folded(padded: Tensor, half: int) -> Tensor:
    """Add the margins onto the edges, which is the adjoint of repeating the edges."""
    for axis in -2, -1:
        side = padded.shape[axis] - 2 * half
        before, padded, after = padded.split([half, side, half], axis)
        padded.select(axis, 0).add_(before.sum(axis))
        padded.select(axis, -1).add_(after.sum(axis))
    return padded
