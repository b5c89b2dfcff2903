"""A measured scan's defects, as steps on its line integrals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import torch
from torch import Tensor

from torchct._findings import muted, note
from torchct.corrections import BadCells, BlockedViews, Drift, StarvedRays, Stripes, Zingers
from torchct.corrections.correction import Correction, Sinogram, corrected
from torchct.corrections.shading import Shading
from torchct.geometry.volumetric import AnyScan, ViewOrder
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
class Mend:
    """Applies corrections in turn, to views that it sorts for them."""

    corrections: tuple[Correction, ...]
    order: ViewOrder

    def __call__(self, block: Block) -> Block:
        if not self.corrections:
            return block
        ordered = block.map(self.order.sort)
        y, mask = corrected(self.corrections, ordered.y, ordered.mask)
        kept = None if mask is None or mask.all() else self.order.unsort(mask)
        return replace(block, y=self.order.unsort(y), mask=kept)


def unshading(settings: Correct, scan: AnyScan) -> Mend:
    """Return the step that stands in for missing flats. It comes before all others."""
    return mending(settings, scan, {"shading": Shading})


def outliers(settings: Correct, scan: AnyScan) -> Mend:
    """Return the step for defects that would mislead the search for the centre of rotation."""
    kinds = {"cells": BadCells, "zingers": Zingers, "views": BlockedViews, "drift": Drift}
    return mending(settings, scan, kinds)


def without_shared_drift(stream: Stream, settings: Correct, scan: AnyScan) -> Stream:
    """Subtract from a cone's views a drift that changes linearly from row to row.

    Row by row a faint one would be found in some and not in others, and a solve turns such steps
    into bands. So only a strong one that is left is then taken row by row.
    """
    drift = mending(settings, scan, {"drift": Drift})
    if not drift.corrections:
        return stream
    shifts, said = _drifts(stream, drift)
    if 2 * len(shifts) >= len(_probed_rows(stream)):
        note("mended", said)
        # Medians, since a row that the object fills shows only the flicker.
        slopes = [(shifts[a] - shifts[b]) / (a - b) for a, b in combinations(shifts, 2)]
        slope = torch.stack(slopes or [0 * shifts[min(shifts)]]).median(0).values
        level = torch.stack([shift - n * slope for n, shift in shifts.items()]).median(0).values
        stream = stream.then(partial(_without_drift, level, slope))
        shifts, _ = _drifts(stream, drift)
    return stream.then(drift) if any(s.std() > _STRONG_DRIFT for s in shifts.values()) else stream


@torch.no_grad()
def _drifts(stream: Stream, drift: Mend) -> tuple[dict[int, Tensor], str]:
    """Return the drift of each probed row that shows one, and the finding that says so."""
    shifts, said = dict[int, Tensor](), ""
    for n in _probed_rows(stream):
        with muted():
            row = stream.load(n, n + 1)
        with muted() as findings:
            shift = (row.y - drift(row).y)[0].median(-1).values
        if findings:
            shifts[n], said = shift, findings[0].text
    return shifts, said


def _without_drift(level: Tensor, slope: Tensor, block: Block) -> Block:
    rows = torch.arange(block.rows.start, block.rows.stop).to(slope)[:, None]
    return replace(block, y=block.y - (level + rows * slope)[..., None])


def _probed_rows(stream: Stream) -> list[int]:
    return list(
        dict.fromkeys([stream.pilot_row, *(int(share * stream.count) for share in _PROBED)])
    )


def once_aligned(settings: Correct, scan: AnyScan) -> Mend:
    """Return the step that needs the centre. Starved rays come last, so none fills them in."""
    stripes = partial(Stripes, float(scan.offset))
    return mending(settings, scan, {"stripes": stripes, "metal": StarvedRays})


def mending(
    settings: Correct, scan: AnyScan, kinds: Mapping[str, Callable[..., Correction]]
) -> Mend:
    switches = ((make, getattr(settings, key)) for key, make in kinds.items())
    made = tuple(make(force=switch != "auto") for make, switch in switches if switch)
    return Mend(made, ViewOrder.of(scan))


def with_pilot(stream: Stream) -> Stream:
    """Choose another pilot row than the middle one, if that holds far less signal than others."""
    middle, places = stream.pilot_row, _probed_rows(stream)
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
