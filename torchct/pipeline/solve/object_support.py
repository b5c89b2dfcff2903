"""How far the object reaches beyond the detector and the grid."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchct._findings import doubt, muted
from torchct.corrections.correction import deviation
from torchct.corrections.truncation import Truncation, overhang
from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan
from torchct.geometry.values import detached
from torchct.geometry.volumetric import source_distance
from torchct.operators.plans.redundancy import field_radius
from torchct.pipeline.setup import Setup
from torchct.pipeline.stream import Block, Stream

_PROBED = 0.02, 0.25, 0.75, 0.98  # places in the stack, beside its leader
_ROWS_PROBED = 12  # of a slab, at least
_OBJECT = 0.03  # of the largest line integrals
_VIEWS_SMOOTHED = 9
_LEAST_OVERLAP = 2  # pixels beyond the grid: less may be the edge's blur
_SPARE = 2
_BEYOND_A_CUT = 1.2  # times the field's radius
_MOST_TIMES, _ALWAYS_AFFORDABLE = 5, 1 << 20  # the span's pixels: over the grid's, and in all


@torch.no_grad()
def with_support(setup: Setup, sinograms: Stream, truncation: bool | str) -> Setup:
    """Add the truncation and the span that a few slices show. `truncation` is the setting."""
    places = dict.fromkeys([sinograms.leader, *(int(share * sinograms.count) for share in _PROBED)])
    with muted():  # these slices may not be among those that are asked for
        y, scan = torch.cat([sinograms.load(n, n + 1).y for n in places]), setup.fan
        force = truncation is True
        most = overhang(Truncation(scan, force=force), y) if truncation else 0
        if most or force:
            # Other slices may be wider than those that were seen.
            margin = math.ceil(most) if sinograms.count == len(y) and most else None
            setup = replace(setup, truncation=(extend := Truncation(scan, margin, force)))
            y, scan = extend(y)[0], extend.scan
    return replace(
        setup, span=_span(y, detached(scan), setup.plane, _middle(setup), _least_reach(setup))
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
    return _span(slab.extend(y)["y"] if slab.truncation else y, scan, slab.span, _middle(slab))


def _middle(setup: Setup) -> tuple[float, float]:
    return setup.volume.center[:2]


def _least_reach(setup: Setup) -> float:
    """The views' extension is a guess, and a thin part such as a couch may go on well beyond it."""
    return _BEYOND_A_CUT * field_radius(detached(setup.fan)) if setup.truncation else 0.0


def _span(
    y: Tensor, scan: Scan, grid: Grid, middle: tuple[float, float], least_reach: float = 0.0
) -> Grid:
    theta, s = (part.numpy() for part in scan.rays())
    if any(middle):
        s = s - middle[0] * np.cos(theta) - middle[1] * np.sin(theta)
    across, up = np.abs(np.cos(theta)), np.abs(np.sin(theta))
    rows, columns = grid.shape
    beyond = (np.abs(s) / grid.spacing - (across * columns + up * rows) / 2) / (across + up)
    lack = (least_reach + max(map(abs, middle))) / grid.spacing - max(rows, columns) / 2
    lack *= least_reach > 0
    if max(beyond.max(), lack) < _LEAST_OVERLAP:
        return grid
    needed = max(lack, *(beyond[_in_object(plane)].max(initial=0) for plane in y.cpu().numpy()))
    margin = math.ceil(needed) + _SPARE
    # No grid may reach the source.
    room = (source_distance(scan) - math.hypot(*middle)) / grid.spacing
    margin = int(min(margin, (room - math.hypot(rows, columns) / 2) / 2**0.5 - 1))
    if needed < _LEAST_OVERLAP or margin < 1:
        return grid
    shape = rows + 2 * margin, columns + 2 * margin
    if math.prod(shape) <= max(_MOST_TIMES * rows * columns, _ALWAYS_AFFORDABLE):
        return Grid(shape, grid.spacing)
    side = min(scan.channels, max(shape))
    coarser = max(shape) / side
    return Grid((int(shape[0] / coarser), int(shape[1] / coarser)), grid.spacing * coarser)


def _in_object(y: np.ndarray) -> np.ndarray:
    from scipy.ndimage import median_filter, uniform_filter1d

    smooth = median_filter(uniform_filter1d(y, _VIEWS_SMOOTHED, axis=0), (1, 3))
    noise = deviation(np.diff(y, axis=0)) / (2 * _VIEWS_SMOOTHED) ** 0.5 if len(y) > 1 else 0
    return smooth > max(_OBJECT * np.percentile(smooth[::4], 99), 6 * noise)
