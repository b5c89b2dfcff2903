"""A scan's flats and darks, and when in the scan the flats were taken."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchct.io.contents import Contents, flat_times, turned_like
from torchct.pipeline.inputs.read import Source


def has_flats(source: Source, contents: Contents) -> bool:
    """Return whether air is known for each cell, and not as one number or not at all."""
    return any(f.numel() > 1 for f in source.flats) if source.flats else contents.flats is not None


@dataclass(frozen=True)
class Flats:
    """The readings through air and with no beam, each (repeats, rows, channels) or None.

    Attributes:
        times: for each flat, how many views came before it; if that is known.
        shape: the scan's (rows, views, channels).
    """

    repeats: Tensor | None
    darks: Tensor | None
    times: np.ndarray | None
    shape: tuple[int, ...]

    @classmethod
    def of(cls, source: Source, contents: Contents) -> Self:
        """Those that are given win over the file's own."""
        shape, times = (1, *contents.shape)[-3:], flat_times(contents)
        flats = None if contents.flats is None else _as_frames(contents.flats, shape)
        darks = None if contents.darks is None else _as_frames(contents.darks, shape)
        if sets := [turned_like(contents, _as_frames(given, shape)) for given in source.flats]:
            flats, times = torch.cat(sets), flat_times(contents, list(map(len, sets)))
        if source.darks is not None:
            darks = turned_like(contents, _as_frames(source.darks, shape))
        return cls(flats, darks, times, shape)


def _as_frames(repeats: Tensor, shape: tuple[int, ...]) -> Tensor:
    rows, _, channels = shape
    if repeats.numel() == 1:
        return repeats.reshape(1, 1, 1).expand(1, rows, channels)
    if repeats.ndim == 3 and repeats.shape[0] == rows != repeats.shape[1]:
        repeats = repeats.transpose(0, 1)
    is_other_height = repeats.ndim == 3 and repeats.shape[1] != rows
    if repeats.shape[-1] != channels or repeats.numel() % (rows * channels) or is_other_height:
        raise ValueError(
            f"Flats and darks must be (repeats, {rows}, {channels}), or one number; not"
            f" {tuple(repeats.shape)}."
        )
    frames = repeats.reshape(-1, rows, channels)
    if (is_read := frames.isfinite()).all():
        return frames
    # A cell's other repeats stand in for a missing one. With none, it reads 0.
    return frames.where(is_read, frames.where(is_read, torch.nan).nanmean(0).nan_to_num(0))
