"""Running a stage over a long scan in pieces."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchct._checks import count, real_tensor


def stream_views(
    stage: Callable[..., Tensor], y: Tensor, *others: Tensor, views: int = 256, overlap: int = 16
) -> Tensor:
    """stage(y, *others) on that many views at a time, so that its memory does not grow with them.

    y and the others are (..., views, channels), and the stage keeps that shape. Each piece is run
    with `overlap` more views at both ends, which are dropped. The stage must not wrap the views.
    """
    y, overlap = real_tensor("y", y, ("views", "channels")), count("overlap", overlap, least=0)
    result, total = torch.empty_like(y), y.shape[-2]
    pieces = max(1, round(total / count("views", views)))
    for first, last in ((total * n // pieces, total * (n + 1) // pieces) for n in range(pieces)):
        low = max(0, first - overlap)
        done = stage(*(t[..., low : last + overlap, :] for t in (y, *others)))
        result[..., first:last, :] = done[..., first - low : last - low, :]
    return result
