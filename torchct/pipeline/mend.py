"""A measured scan's defects, as steps on its line integrals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from torch import Tensor

from torchct.corrections import BadCells, BlockedViews, Drift, StarvedRays, Stripes, Zingers
from torchct.corrections.correction import Correction, roughness
from torchct.geometry.coverage import order_around
from torchct.geometry.scans import Scan
from torchct.pipeline.sections import Correct
from torchct.pipeline.stack import Slices, Stack

_PROBED = 0.3, 0.7, 0.1, 0.9  # places in the stack, beside its middle
_MOST_PROBED = 64  # if all of those are empty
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


def outliers(settings: Correct, scan: Scan) -> Mend:
    """What needs no centre of rotation, and would mislead the search for it."""
    kinds = {"cells": BadCells, "zingers": Zingers, "views": BlockedViews, "drift": Drift}
    return _mend(settings, scan, kinds)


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
    middle = stack.leader
    places = dict.fromkeys([middle, *(int(share * stack.count) for share in _PROBED)])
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
