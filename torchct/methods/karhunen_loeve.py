"""The Karhunen-Loeve transform of a window that slides along views or slices."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# Eigenvalues closer than this fraction of the largest are equal, as far as float64 can tell.
_RESOLUTION = 1e-13
# The least eigenvalue, as a fraction of the largest; and for empty data.
_RELATIVE_FLOOR, _FLOOR = 1e-12, 1e-20


class Windows:
    """For each of `count` rows, the `size` rows around it.

    Without `wrap`, the windows of the first and last rows move inwards and keep their size.
    """

    def __init__(self, count: int, size: int, wrap: bool, device: torch.device) -> None:
        self.size, self._rows = size, torch.arange(count, device=device)
        first = self._rows - size // 2
        first = first if wrap else first.clamp(0, count - size)
        self.members = (first[:, None] + torch.arange(size, device=device)) % count
        self._own_place = self._rows - first

    def gather(self, rows: Tensor) -> Tensor:
        """(..., rows, samples) to (..., rows, size, samples)."""
        return rows.index_select(-2, self.members.flatten()).unflatten(-2, self.members.shape)

    def eigensystem(self, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Eigenvectors as columns, each row's own share in them, and floored eigenvalues."""
        eigenvalues, basis = _Eigensystem.apply(covariance)
        floor = _RELATIVE_FLOOR * eigenvalues[..., -1:] + _FLOOR
        return basis, basis[..., self._rows, self._own_place, :], eigenvalues.maximum(floor)


def restore_components(
    y: Tensor, weights: Tensor, windows: Windows, smooth: Callable[[Tensor, Tensor, Tensor], Tensor]
) -> Tensor:
    """Each row of (..., rows, samples), rebuilt from its window's smoothed principal components.

    `smooth` takes components and their weights (Wang et al. 2006, equation 20), both
    (..., rows, size, samples), and eigenvalues (..., rows, size, 1).
    """
    # The small eigenvalues are differences of large entries, which float32 would lose.
    centred = windows.gather(y.double() - y.mean(-1, keepdim=True, dtype=torch.float64))
    basis, own_share, eigenvalues = windows.eigensystem(
        centred @ centred.mT / max(y.shape[-1] - 1, 1)
    )
    with torch.autocast("cpu" if y.is_meta else y.device.type, enabled=False):
        transform = basis.mT.to(y.dtype)
        components = transform @ windows.gather(y)
        weights = transform.square() @ windows.gather(weights)
        smoothed = smooth(components, weights, eigenvalues[..., None])
        return (own_share[..., None, :].to(y.dtype) @ smoothed).squeeze(-2)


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

    @staticmethod
    def backward(ctx: Any, d_values: Tensor, d_vectors: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values[..., None, :] - values[..., :, None]
        apart = gaps.abs() > _RESOLUTION * values[..., -1:, None] + _FLOOR
        turns = (vectors.mT @ d_vectors) * apart / torch.where(apart, gaps, 1)
        return vectors @ (turns + d_values.diag_embed()) @ vectors.mT
