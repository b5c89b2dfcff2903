"""Running a stage over a long scan in pieces."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchct._checks import count, real_tensor

_VIEWS, OVERLAP = 256, 16


def pieces_of(total: int, views: int = _VIEWS) -> list[tuple[int, int]]:
    """Where each begins and ends. They are about that many views long."""
    pieces = max(1, round(total / count("views", views)))
    return [(total * n // pieces, total * (n + 1) // pieces) for n in range(pieces)]


def stream_views(
    stage: Callable[..., Tensor],
    y: Tensor,
    *others: Tensor,
    views: int = _VIEWS,
    overlap: int = OVERLAP,
) -> Tensor:
    """stage(y, *others) on that many views at a time, so that its memory does not grow with them.

    y and the others are (..., views, channels), and the stage keeps that shape. Each piece is run
    with `overlap` more views at both ends, which are dropped. The stage must not wrap the views.
    """
    y, overlap = real_tensor("y", y, ("views", "channels")), count("overlap", overlap, least=0)
    result = torch.empty_like(y)
    for first, last in pieces_of(y.shape[-2], views):
        low = max(0, first - overlap)
        done = stage(*(t[..., low : last + overlap, :] for t in (y, *others)))
        result[..., first:last, :] = done[..., first - low : last - low, :]
    return result
