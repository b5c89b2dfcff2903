"""The Karhunen-Loeve transform of a window that slides along views or slices."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchct._checks import count, precise_dtype
from torchct._derivatives import check_forward_mode_is_single
from torchct.solvers.implicit import without_autocast

# Eigenvalues closer than this fraction of the largest are equal, as far as each dtype can tell.
_RESOLUTION = {torch.float32: 1e-6, torch.float64: 1e-13}
# The least eigenvalue, as a fraction of the largest; and for empty data.
_RELATIVE_FLOOR, _FLOOR = 1e-12, 1e-20


class Windows:
    """For each of `total` rows, or those to `keep`, the `size` rows around it.

    Without `wrap`, the windows of the first and last rows move inwards and keep their size.
    """

    def __init__(
        self, total: int, size: int, wrap: bool, device: torch.device, keep: slice = slice(None)
    ) -> None:
        rows = torch.arange(total, device=device)[keep]
        first = rows - size // 2 if wrap else (rows - size // 2).clamp(0, total - size)
        self.members = (first[:, None] + torch.arange(size, device=device)) % total
        self.size, self._own_place = size, rows - first
        self._rows = torch.arange(len(rows), device=device)

    def gather(self, rows: Tensor) -> Tensor:
        """Gather the windows of (..., rows, samples), as (..., rows, size, samples)."""
        return rows.index_select(-2, self.members.flatten()).unflatten(-2, self.members.shape)

    def eigensystem(self, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return eigenvectors as columns, each row's share in them, and floored eigenvalues."""
        return self.described(*_Eigensystem.apply(covariance))

    def described(self, eigenvalues: Tensor, basis: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        floor = _RELATIVE_FLOOR * eigenvalues[..., -1:] + _FLOOR
        return basis, basis[..., self._rows, self._own_place, :], eigenvalues.maximum(floor)


def odd_window(window: int) -> int:
    if count("window", window) % 2 == 0:
        raise ValueError(f"window must be odd (2 n + 1), not {window}.")
    return window


def restore_components(
    y: Tensor, weights: Tensor, windows: Windows, smooth: Callable[[Tensor, Tensor, Tensor], Tensor]
) -> Tensor:
    """Rebuild each row of (..., rows, samples) from its window's smoothed components.

    `smooth` takes components and their weights (Wang et al. 2006, equation 20), both
    (..., rows, size, samples), and eigenvalues (..., rows, size, 1).
    """
    members = windows.gather(y)
    with without_autocast(y):
        centred = members - members.mean(-1, keepdim=True, dtype=precise_dtype(y))
        basis, own_share, eigenvalues = windows.described(*_principal_axes(centred))
        transform = basis.mT.to(y.dtype)
        components = transform @ members
        weights = transform.square() @ windows.gather(weights)
        smoothed = smooth(components, weights, eigenvalues[..., None])
        return (own_share[..., None, :].to(y.dtype) @ smoothed).squeeze(-2)


def _principal_axes(centred: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues and eigenvectors of the covariance of (..., size, samples).

    The small eigenvalues are differences of large entries, which float32 would lose. So there they
    are found again, from what the largest component leaves.
    """
    values, basis = _Eigensystem.apply(centred @ centred.mT / max(centred.shape[-1] - 1, 1))
    if centred.dtype == torch.float64 or centred.shape[-2] == 1:
        return values, basis
    small, turn = _principal_axes(basis[..., :-1].mT @ centred)
    basis = torch.cat([basis[..., :-1] @ turn, basis[..., -1:]], -1)
    return torch.cat([small, values[..., -1:]], -1), basis


class _Eigensystem(torch.autograd.Function):
    """`eigh`, whose gradient leaves out turns among eigenvectors of equal eigenvalues."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(matrix)
        return values, vectors

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*output)
        ctx.save_for_forward(*output)

    @staticmethod
    def backward(ctx: Any, d_values: Tensor, d_vectors: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        turns = _over_gaps(vectors.mT @ d_vectors, values)
        return vectors @ (turns + d_values.diag_embed()) @ vectors.mT

    @staticmethod
    def jvp(ctx: Any, d_matrix: Tensor) -> tuple[Tensor, Tensor]:
        check_forward_mode_is_single()
        values, vectors = ctx.saved_tensors
        change = vectors.mT @ d_matrix @ vectors
        return change.diagonal(0, -2, -1), vectors @ _over_gaps(change, values)


def _over_gaps(matrix: Tensor, values: Tensor) -> Tensor:
    gaps = values[..., None, :] - values[..., :, None]
    apart = gaps.abs() > _RESOLUTION[values.dtype] * values[..., -1:, None] + _FLOOR
    return matrix * apart / torch.where(apart, gaps, 1)
