"""Sums over the pairs of rays that measure the same line of a sinogram."""

import math

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.tables import Array


@helper
def _view_before(angles: Array, angle: float, view: int) -> int:
    """Walk from a view that is near, since neighbouring rays have nearly the same angle."""
    while view > 0 and angles[view] >= angle:
        view -= 1
    while view < len(angles) - 2 and angles[view + 1] < angle:
        view += 1
    return view


@helper
def _between(low: float, high: float, share: float) -> float:
    return low + (high - low) * share


@kernel
def compare_opposites(
    y: Array,
    angles: Array,
    ends: tuple[float, float],
    views: Array,
    turns: Array,
    mirror: float,
    stride: int,
    sums: Array,
    is_shared: Array,
) -> None:
    """Compare every `stride`th channel c at the angles `views` with the channel `mirror` - c.

    That lies `turns` later, which is under 2 pi, and counts if it is within the scan's `ends`. For
    each view, `sums` gets the number of lines, the sum of each reading, that of all squares, and
    that of the squared differences. `is_shared` marks the channels that have an opposite.
    """
    (low, high), last, view, other_view = ends, y.shape[1] - 1, 0, 0
    for n in range(len(views)):
        view = _view_before(angles, views[n], view)
        share = (views[n] - angles[view]) / (angles[view + 1] - angles[view])
        lines = owns = others = squares = gaps = 0.0
        for k in range(len(turns)):
            angle, place = views[n] + turns[k], mirror - k * stride
            angle -= math.tau if angle >= low + math.tau else 0.0
            if angle > high or not 0 <= place <= last:
                continue
            v = other_view = _view_before(angles, angle, other_view)
            c = min(int(place), last - 1)
            early = _between(y[v, c], y[v, c + 1], place - c)
            late = _between(y[v + 1, c], y[v + 1, c + 1], place - c)
            other = _between(early, late, (angle - angles[v]) / (angles[v + 1] - angles[v]))
            own = _between(y[view, k * stride], y[view + 1, k * stride], share)
            lines, owns, others = lines + 1, owns + own, others + other
            squares, gaps = squares + own * own + other * other, gaps + (own - other) ** 2
            is_shared[k] = True
        sums[n, 0], sums[n, 1], sums[n, 2] = lines, owns, others
        sums[n, 3], sums[n, 4] = squares, gaps
