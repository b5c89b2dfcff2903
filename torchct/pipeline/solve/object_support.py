"""How far the object reaches beyond the detector and the grid."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchct._findings import doubt, muted
from torchct.corrections.object_grid import grid_holding_object
from torchct.corrections.truncation import Truncation, overhang
from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan
from torchct.geometry.values import detached
from torchct.operators.plans.redundancy import field_radius
from torchct.pipeline.setup import Setup
from torchct.pipeline.stream import Block, Stream

_PROBED = 0.02, 0.25, 0.75, 0.98  # places in the stack, beside its pilot_row
_ROWS_PROBED = 12  # of a slab, at least
_BEYOND_A_CUT = 1.2  # times the field's radius


@torch.no_grad()
def with_support(setup: Setup, sinograms: Stream, truncation: bool | str) -> Setup:
    """Add the truncation and the span that a few slices show. `truncation` is the setting."""
    places = dict.fromkeys(
        [sinograms.pilot_row, *(int(share * sinograms.count) for share in _PROBED)]
    )
    with muted():  # These slices may not be among those that are asked for.
        y, scan = torch.cat([sinograms.load(n, n + 1).y for n in places]), setup.fan
        force = truncation is True
        most = overhang(Truncation(scan, force=force), y) if truncation else 0
        if most or force:
            # Other slices may be wider than those that were seen.
            margin = math.ceil(most) if sinograms.count == len(y) and most else None
            setup = replace(setup, truncation=(extend := Truncation(scan, margin, force)))
            y, scan = extend(y)[0], extend.scan
    return replace(
        setup,
        span=grid_holding_object(
            y, detached(scan), setup.plane, _middle(setup), _least_reach(setup)
        ),
    )


def within_detector(scan: Scan, block: Block) -> Block:
    """Doubt a block that is truncated, although the slices that were probed are not."""
    if overhang(Truncation(scan), block.y):
        doubt(
            "In some slices the object is wider than the detector, which brightens their rims. Add"
            " correct.truncation=true."
        )
    return block


@torch.no_grad()
@muted()
def widened(slab: Setup, y: Tensor) -> Grid:
    """Return a span that also holds the object in a slab's data, which may be wider elsewhere."""
    y = y.detach()[:: max(1, len(y) // _ROWS_PROBED)]
    scan = slab.orbit.fan_of_rows(detached(slab.extended().fan))
    return grid_holding_object(
        slab.extend(y)["y"] if slab.truncation else y, scan, slab.span, _middle(slab)
    )


def _middle(setup: Setup) -> tuple[float, float]:
    return setup.volume.center[:2]


def _least_reach(setup: Setup) -> float:
    """Return the radius to allow a truncated object, since a couch may reach beyond the guess."""
    return _BEYOND_A_CUT * field_radius(detached(setup.fan)) if setup.truncation else 0.0
