"""The views of a scan whose file gives their shifts, as if the detector had stood still."""

import math

import torch
from torch import Tensor

from torchct.pipeline.stream import Block, Stream


def steadied(stream: Stream, shifts: Tensor) -> Stream:
    """Undo (views, 2) shifts in channels and rows. That blurs, so it is only for searches."""
    if not shifts.any():
        return stream
    reach = math.ceil(shifts[:, 1].abs().max())

    def source(rows: slice, views: slice) -> Block:
        first, last = max(rows.start - reach, 0), min(rows.stop + reach, stream.count)
        block = stream.during(views).load(first, last)
        y, own = block.y.detach(), shifts[block.views]
        heights = torch.arange(rows.start - first, rows.stop - first, device="cpu")
        y = _sampled(y, 0, heights[:, None, None] - own[:, 1:])
        y = _sampled(y, 2, torch.arange(y.shape[2], device="cpu") - own[None, :, :1])
        return Block(y, rows.start, first_view=block.first_view)

    return Stream(stream.count, source).quietly()


def _sampled(y: Tensor, axis: int, places: Tensor) -> Tensor:
    places = places.clamp(0, y.shape[axis] - 1)
    below, above = (y.take_along_dim(at.long(), axis) for at in (places.floor(), places.ceil()))
    return below.lerp(above, (places - places.floor()).to(y))
