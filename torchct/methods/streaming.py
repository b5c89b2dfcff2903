"""Running a stage over a long scan in pieces."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchct._checks import count, real_tensor

_VIEWS, OVERLAP = 256, 16


def pieces_of(total: int, views: int = _VIEWS) -> list[tuple[int, int]]:
    """Return where each piece begins and ends. Pieces are about `views` views long."""
    pieces = max(1, round(total / count("views", views)))
    return [(total * n // pieces, total * (n + 1) // pieces) for n in range(pieces)]


def stream_views(
    stage: Callable[..., Tensor],
    y: Tensor,
    *others: Tensor,
    views: int = _VIEWS,
    overlap: int = OVERLAP,
) -> Tensor:
    """Run `stage(y, *others)` on a few views at a time, so that its memory stays bounded.

    Args:
        stage: keeps the shape of y, and must not wrap the views.
        y: (..., views, channels).
        *others: further inputs, such as weights, with the same views.
        views: about how many make a piece.
        overlap: how many more a piece is run with at each end, which are dropped.
    """
    y, overlap = real_tensor("y", y, ("views", "channels")), count("overlap", overlap, least=0)
    result = torch.empty_like(y)
    for first, last in pieces_of(y.shape[-2], views):
        low = max(0, first - overlap)
        done = stage(*(t[..., low : last + overlap, :] for t in (y, *others)))
        result[..., first:last, :] = done[..., first - low : last - low, :]
    return result
