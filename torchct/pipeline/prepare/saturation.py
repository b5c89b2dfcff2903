"""Readings at the detector's limit, which say only that there were at least so many photons."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchct._extents import Extent, Place
from torchct._findings import doubt, muted, note
from torchct.pipeline.prepare.defects import probed_rows
from torchct.pipeline.stream import Block, Stream

_SAMPLES = 1 << 18  # that are looked at
_LEAST_SHARE = 0.01  # of them; fewer are hot cells and zingers
_PILED = 3.0  # times as many as read each of the next few values
_SLOPE = 2  # channels over which the object's is measured
_HELD_AS_AIR = 8  # one sample in so many
_AIR = 0.03  # in line integral
_NEAR = 0.8  # of the limit, which some other readings reach
_NOISY = 1.0, 3e-4  # a deviation in units of the reading, and over the limit


@torch.no_grad()
def with_saturation(
    readings: Stream, turn: Stream, flats: Tensor | None, setting: bool | str
) -> Stream:
    """Mark the readings at the limit, if those of a few rows of one `turn` pile up at one."""
    if not setting:
        return readings
    with muted():
        rows = torch.cat([turn.load(n, n + 1).y for n in probed_rows(turn)]).nan_to_num(0, 0, 0)
    limit = _limit(rows.numpy(), force=setting is True)
    top = limit or (flats is not None and _limit(flats[:8].numpy(), force=False, axis=-1))
    if top and flats is not None and (share := (flats == top).float().mean()) > _LEAST_SHARE:
        doubt(
            f"{100 * share:.0f}% of the flats' readings are saturated at"
            f" {top:g}, so air is brighter than they say, and the image reads too low at its edges."
            " Take them again at a shorter exposure."
        )
    elif limit:
        doubt(
            f"The detector is saturated at {limit:g} in {100 * (rows >= limit).float().mean():.2g}%"
            " of the readings that were tried, so the object's thin parts read too low or are lost."
            " Scan again at a shorter exposure."
        )
    return readings if limit is None else readings.then(partial(_marked, limit))


def _limit(readings: np.ndarray, force: bool, axis: int = 1) -> float | None:
    """Return the highest reading, if many more have it than noise would let them."""
    some = readings.ravel()[:: readings.size // _SAMPLES | 1]
    values, counts = np.unique(some, return_counts=True)
    if force:
        return float(values[-1])
    if len(values) < 8 or counts[-1] < max(_LEAST_SHARE * len(some), _PILED * counts[-4:-1].mean()):
        return None
    if values[-4] < _NEAR * values[-1]:  # Stuck cells stand apart from all other readings.
        return None
    # Air reads one value in data that have no noise, too.
    top, lines = float(values[-1]), np.moveaxis(readings, axis, -1)
    lines = lines[:, :: max(1, lines.size // _SAMPLES)]
    if lines.shape[-1] < 8:
        return None
    changes = np.abs(np.diff(np.where(lines < top, lines, np.nan), 4)) / math.sqrt(70)
    changes = changes[np.isfinite(changes)]
    is_noisy = changes.size and np.median(changes) > max(_NOISY[0] * (top > 2), _NOISY[1] * top)
    is_full_range = top >= 255 and math.log2(top + 1).is_integer()
    return top if is_noisy or (is_full_range and top < 4096) else None


def _marked(limit: float, block: Block) -> Block:
    return replace(block, saturated=block.y.detach() >= limit)


def continued_into_saturation(block: Block) -> Block:
    """Let the object's slopes run on into saturated readings, down to air.

    The ends of each slope count as measured, so any step that fills in masked samples fills in the
    same values. So does a sprinkling of the air beyond, without which a solve would not converge.
    """
    if (saturated := block.saturated) is None or not saturated.any():
        return replace(block, saturated=None)
    y, backwards = block.y.detach(), (block.y.detach().flip(-1), saturated.flip(-1))
    guess = torch.maximum(_continued(y, saturated), _continued(*backwards).flip(-1)).minimum(y)
    inner, is_air = torch.zeros_like(saturated), guess <= 0
    inner[..., 1:-1] = saturated[..., :-2] & saturated[..., 1:-1] & saturated[..., 2:]
    inner[..., 1:-1] &= ~is_air[..., 1:-1] | (is_air[..., :-2] & is_air[..., 2:])
    views = torch.arange(block.views.start, block.views.stop)[:, None]
    inner &= ~is_air | ((torch.arange(y.shape[-1]) + 3 * views) % _HELD_AS_AIR > 0)
    return replace(block, y=block.y.where(~saturated, guess), saturated=inner)


def without_saturated(block: Block) -> Block:
    """Give them weight 0. This comes last, or each correction would have to fill them in."""
    if (saturated := block.saturated) is None or not saturated.any():
        return replace(block, saturated=None)
    extent = Extent.of("reading", saturated.numpy(), Place(block.first, block.first_view))
    note("mended", "Saturated readings were given weight 0: {}.", extent)
    mask = ~saturated if block.mask is None else block.mask & ~saturated
    return replace(block, mask=mask, saturated=None)


def _continued(y: Tensor, saturated: Tensor) -> Tensor:
    """Return each saturated run as the fall before it would go on, or 0."""
    places = torch.arange(y.shape[-1])
    last = torch.where(saturated, -1, places).cummax(-1).values
    before, edge, after = (
        y.gather(-1, (last + n).clamp(0, len(places) - 1)) for n in (-_SLOPE, 0, 1)
    )
    slope = torch.maximum((before - edge) / _SLOPE, edge - after).clamp(min=0)
    return (edge - slope * (places - last)).clamp(min=0) * ((last >= _SLOPE) & (edge > _AIR))
