"""A measured scan's defects, as steps on its line integrals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchct._extents import Extent, Place
from torchct._findings import muted, note
from torchct.corrections import BadCells, BlockedViews, Drift, StarvedRays, Stripes, Zingers
from torchct.corrections.correction import Correction, corrected
from torchct.corrections.sinogram import Sinogram
from torchct.corrections.views import DRIFT_FOUND
from torchct.geometry.scans import Scan, detector_reach
from torchct.geometry.values import detached
from torchct.geometry.volumetric import AnyScan, ViewOrder, central_fan, source_distance
from torchct.noise.filters import median, percentile, running_mean
from torchct.pipeline.config.sections import Correct
from torchct.pipeline.stream import Block, Stream

_PROBED = 0.3, 0.7, 0.1, 0.9  # places in the stack, beside its middle
_MOST_PROBED = 64  # if all of those are empty
_STRONG_DRIFT = 0.02  # in line integral
LEAST_SIGNAL = 2.0
_FAINT = 0.2  # of the most signal that a probed slice holds
_AMPLE = 30.0  # a slice that is mostly air may have no noise, and so any signal


@dataclass(frozen=True)
class Axis:
    """Where the axis of rotation falls on the detector, and how fast shadows move about it.

    Attributes:
        channel: in row 0. It moves by `slope` channels a row.
        speed, short_scan: as for `Sinogram`.
    """

    channel: float
    slope: float
    speed: float
    short_scan: Scan | None

    @classmethod
    def of(cls, scan: AnyScan, slope: float = 0.0, row: float = 0.0) -> Self:
        """The scan's offset holds in that row."""
        fan = central_fan(scan := detached(scan))
        steps = np.diff(np.unwrap((angles := ViewOrder.of(fan).sort(fan.angles, -1)).numpy()))
        short = None if fan.full_circle or len(angles) < 3 else replace(fan, angles=angles)
        nearness = 1 / max(1 - detector_reach(fan).max().item() / source_distance(scan), 0.25)
        speed = (fan.channels / 2 + abs(fan.offset)) * nearness * percentile(np.r_[0, steps], 90)
        return cls((fan.channels - 1) / 2 - fan.offset - slope * row, slope, float(speed), short)


@dataclass(frozen=True)
class Mend:
    """Applies corrections in turn, to views that it sorts for them."""

    corrections: tuple[Correction, ...]
    order: ViewOrder
    axis: Axis | None = None

    def __call__(self, block: Block) -> Block:
        if not self.corrections:
            return block

        def described(y: np.ndarray, n: int) -> Sinogram:
            if (axis := self.axis) is None:
                return Sinogram(y)
            channel = axis.channel + axis.slope * (block.first + n)
            return Sinogram(y, channel, axis.speed, axis.short_scan)

        ordered, indices = replace(block, saturated=None).map(self.order.sort), self.order.indices
        place = Place(block.first, block.first_view, None if indices is None else indices.numpy())
        y, mask = corrected(self.corrections, ordered.y, ordered.mask, place, described)
        kept = None if mask is None or mask.all() else self.order.unsort(mask)
        return replace(block, y=self.order.unsort(y), mask=kept)


def outliers(settings: Correct, scan: AnyScan, axis: Axis | None = None) -> Mend:
    """Return the step for defects that would mislead the search for the centre of rotation."""
    kinds = {"cells": BadCells, "zingers": Zingers, "views": BlockedViews, "drift": Drift}
    return mending(settings, scan, kinds, axis)


def roughly_mended(stream: Stream, scan: AnyScan) -> Stream:
    """Return data for the search for the axis, without which no correction can be sure."""
    return stream.then(outliers(Correct(), scan)).quietly()


def without_shared_drift(stream: Stream, settings: Correct, scan: AnyScan) -> Stream:
    """Subtract from a cone's views a drift that changes linearly from row to row.

    Row by row a faint one would be found in some and not in others, and a solve turns such steps
    into bands. So only a strong one that is left is then taken row by row.
    """
    drift = mending(settings, scan, {"drift": Drift})
    if not drift.corrections:
        return stream
    shifts = _drifts(stream, drift)
    if 2 * len(shifts) >= len(probed_rows(stream)):
        # Medians, since a row that the object fills shows only the flicker.
        slopes = [(shifts[a] - shifts[b]) / (a - b) for a, b in combinations(shifts, 2)]
        slope = torch.stack(slopes or [0 * shifts[min(shifts)]]).median(0).values
        level = torch.stack([shift - n * slope for n, shift in shifts.items()]).median(0).values
        size = (level + stream.count // 2 * slope).abs().max().item()
        views = np.ones((1, len(level), 1), bool)
        note("mended", DRIFT_FOUND, Extent.of("view", views, Place(), size))
        stream = stream.then(partial(_without_drift, level, slope))
        shifts = _drifts(stream, drift)
    is_left = any(shift.square().mean() > _STRONG_DRIFT**2 for shift in shifts.values())
    return stream.then(drift) if is_left else stream


@torch.no_grad()
@muted()
def _drifts(stream: Stream, drift: Mend) -> dict[int, Tensor]:
    """Return the drift of each probed row that shows one."""
    rows = {n: stream.load(n, n + 1) for n in probed_rows(stream)}
    shifts = {n: (row.y - drift(row).y)[0].median(-1).values for n, row in rows.items()}
    return {n: shift for n, shift in shifts.items() if shift.any()}


def _without_drift(level: Tensor, slope: Tensor, block: Block) -> Block:
    rows = torch.arange(block.rows.start, block.rows.stop).to(slope)[:, None]
    return replace(block, y=block.y - (level + rows * slope)[..., None])


def probed_rows(stream: Stream) -> list[int]:
    return list(
        dict.fromkeys([stream.pilot_row, *(int(share * stream.count) for share in _PROBED)])
    )


def once_aligned(settings: Correct, scan: AnyScan, axis: Axis | None) -> Mend:
    """Return the last corrections. Starved rays come last, so that none fills them in."""
    is_number = not isinstance(settings.stripes, bool | str)
    stripes = partial(Stripes, strength=float(settings.stripes) if is_number else 1.0)
    return mending(settings, scan, {"stripes": stripes, "metal": StarvedRays}, axis)


def mending(
    settings: Correct,
    scan: AnyScan,
    kinds: Mapping[str, Callable[..., Correction]],
    axis: Axis | None = None,
) -> Mend:
    switches = ((make, getattr(settings, key)) for key, make in kinds.items())
    made = tuple(make(force=switch is True) for make, switch in switches if switch)
    return Mend(made, ViewOrder.of(scan), axis)


@muted()
def with_pilot(stream: Stream) -> Stream:
    """Choose another pilot row than the middle one, if that holds far less signal than others."""
    middle, places = stream.pilot_row, probed_rows(stream)
    if len(places) == 1:
        return stream
    signals = {n: signal(stream.load(n, n + 1)) for n in places}
    if max(signals.values()) < LEAST_SIGNAL:
        others = range(0, stream.count, -(-stream.count // _MOST_PROBED))
        signals |= {n: signal(stream.load(n, n + 1)) for n in others}
    best = max(signals, key=signals.__getitem__)
    is_enough = signals[middle] >= min(_FAINT * signals[best], _AMPLE)
    return stream if is_enough else replace(stream, best_row=best)


def signal(block: Block) -> float:
    """Return the object's contrast over the noise. For air it is below 1."""
    y = block.y[0].detach().cpu().numpy()
    if min(y.shape) < 3:
        return 0.0
    smooth = running_mean(y, 9, 9).ravel()
    contrast = percentile(smooth, 98) - percentile(smooth, 2)
    return float(contrast / max(median(Sinogram(y).roughness.ravel()), 1e-4))
