"""A measured scan's defects, as steps on its line integrals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from torchct._findings import muted, note
from torchct.corrections import BadCells, BlockedViews, Drift, StarvedRays, Stripes, Zingers
from torchct.corrections.correction import Correction, roughness
from torchct.corrections.shading import Shading
from torchct.geometry.coverage import order_around
from torchct.geometry.scans import Scan
from torchct.pipeline.sections import Correct
from torchct.pipeline.stack import Slices, Stack

_PROBED = 0.3, 0.7, 0.1, 0.9  # places in the stack, beside its middle
_MOST_PROBED = 64  # if all of those are empty
_STRONG_DRIFT = 0.02  # in line integral
LEAST_SIGNAL = 2.0
_FAINT = 0.2  # of the most signal that a probed slice holds
_AMPLE = 30.0  # a slice that is mostly air may have no noise, and so any signal


@dataclass(frozen=True)
class Mend:
    """Corrections in turn. They take neighbouring rows for neighbouring views."""

    corrections: tuple[Correction, ...]
    order: Tensor

    def __call__(self, slices: Slices) -> Slices:
        if not self.corrections:
            return slices
        ordered = slices.map(lambda t: t[:, self.order])
        y, mask = ordered.y, ordered.mask
        for correction in self.corrections:
            y, mask = correction(y, mask)
        back = self.order.argsort()
        kept = None if mask is None or mask.all() else mask[:, back]
        return replace(slices, y=y[:, back], mask=kept)


def unshading(settings: Correct, scan: Scan) -> Mend:
    """This stands in for flats, so it comes before all else."""
    return _mend(settings, scan, {"shading": Shading})


def outliers(settings: Correct, scan: Scan) -> Mend:
    """What needs no centre of rotation, and would mislead the search for it."""
    kinds = {"cells": BadCells, "zingers": Zingers, "views": BlockedViews, "drift": Drift}
    return _mend(settings, scan, kinds)


def without_shared_drift(stack: Stack, settings: Correct, scan: Scan) -> Stack:
    """Subtract from a cone's views a drift that changes linearly from row to row.

    Row by row a faint one would be found in some and not in others, and a solve turns such steps
    into bands. So only a strong one that is left is then taken row by row.
    """
    drift = _mend(settings, scan, {"drift": Drift})
    if not drift.corrections:
        return stack
    shifts, said = _drifts(stack, drift)
    if 2 * len(shifts) >= len(_probed_rows(stack)):
        note("mended", said)
        # Medians, since a row that the object fills shows only the flicker.
        slopes = [(shifts[a] - shifts[b]) / (a - b) for a, b in combinations(shifts, 2)]
        slope = torch.stack(slopes or [0 * shifts[min(shifts)]]).median(0).values
        level = torch.stack([shift - n * slope for n, shift in shifts.items()]).median(0).values
        stack = stack.then(partial(_without_drift, level, slope))
        shifts, _ = _drifts(stack, drift)
    return stack.then(drift) if any(s.std() > _STRONG_DRIFT for s in shifts.values()) else stack


@torch.no_grad()
def _drifts(stack: Stack, drift: Mend) -> tuple[dict[int, Tensor], str]:
    """Return the drift of each probed row that shows one, and the finding that says so."""
    shifts, said = dict[int, Tensor](), ""
    for n in _probed_rows(stack):
        with muted():
            row = stack.load(n, n + 1)
        with muted() as findings:
            shift = (row.y - drift(row).y)[0].median(-1).values
        if findings:
            shifts[n], said = shift, findings[0].text
    return shifts, said


def _without_drift(level: Tensor, slope: Tensor, slices: Slices) -> Slices:
    rows = torch.arange(slices.rows.start, slices.rows.stop).to(slope)[:, None]
    return replace(slices, y=slices.y - (level + rows * slope)[..., None])


def _probed_rows(stack: Stack) -> list[int]:
    return list(dict.fromkeys([stack.leader, *(int(share * stack.count) for share in _PROBED)]))


def once_aligned(settings: Correct, scan: Scan) -> Mend:
    """Starved rays come last: the next correction would fill them in."""
    stripes = partial(Stripes, float(scan.offset))
    return _mend(settings, scan, {"stripes": stripes, "metal": StarvedRays})


def _mend(settings: Correct, scan: Scan, kinds: Mapping[str, Callable[..., Correction]]) -> Mend:
    switches = ((make, getattr(settings, key)) for key, make in kinds.items())
    made = tuple(make(force=switch != "auto") for make, switch in switches if switch)
    return Mend(made, order_around(scan.angles.detach()))


def with_pilot(stack: Stack) -> Stack:
    """The middle slice leads, unless it holds far less signal than others do."""
    middle, places = stack.leader, _probed_rows(stack)
    if len(places) == 1:
        return stack
    signals = {n: signal(stack.load(n, n + 1)) for n in places}
    if max(signals.values()) < LEAST_SIGNAL:
        others = range(0, stack.count, -(-stack.count // _MOST_PROBED))
        signals |= {n: signal(stack.load(n, n + 1)) for n in others}
    best = max(signals, key=signals.__getitem__)
    is_enough = signals[middle] >= min(_FAINT * signals[best], _AMPLE)
    return stack if is_enough else replace(stack, pilot=best)


def signal(slices: Slices) -> float:
    """The object's contrast over the noise; below 1 for air."""
    from scipy.ndimage import uniform_filter

    y = slices.y[0].detach().cpu().numpy()
    if min(y.shape) < 3:
        return 0.0
    low, high = np.percentile(uniform_filter(y, 9), [2, 98])
    return float((high - low) / max(np.median(roughness(y)), 1e-4))
