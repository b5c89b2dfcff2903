"""Averaging a helix's views for a solve, where they lie closer than its grid can tell."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchct._findings import note
from torchct.geometry.helical import HelicalBeam, half_fan_angle, with_views
from torchct.geometry.spots import spots_of
from torchct.geometry.values import detached
from torchct.pipeline.orbit import Helix
from torchct.pipeline.setup import Setup
from torchct.pipeline.solve.stage import Stage
from torchct.pipeline.stream import VIEWS, Block

# The pixels that the field's rim may turn from one averaged view to the next. That leaves about
# two views a turn for each pixel across. With half as many, the error grew by 8%.
_WIDEST_STEP = 1.5


def views_together(stage: Stage) -> int:
    """Return how many neighbouring views the stage can take as one."""
    if not (isinstance(stage.setup.orbit, Helix) and stage.own_solve) or stage.needs.counts:
        return 1
    if stage.prior and stage.prior.delta is None:  # It would take the means for noisier data.
        return 1
    scan, volume, count = detached(stage.setup.orbit.scan), stage.setup.volume, 1
    radius, sine = scan.source_to_center, math.sin(half_fan_angle(scan))
    while scan.views_per_turn % (more := 2 * count) == 0 and scan.views_per_turn >= 4 * more:
        spots = _spots(scan, more)
        angle, lift, outwards = (spots.amax(1) - spots.amin(1)).amax(0).tolist()
        step, flight = math.tau * more / scan.views_per_turn, angle + outwards * sine / radius
        across = radius * max(step * sine, flight) / (_WIDEST_STEP * volume.spacing)
        if max(across, (lift + abs(scan.feed) * step / math.tau) / volume.slice_spacing) > 1:
            break
        count = more
    return count


def averaged(stage: Stage, slab: Setup, data: Block, count: int) -> tuple[Stage, Setup, Block]:
    """Return the same problem with so many times fewer views, for which beta falls as much.

    A mean keeps the weight of one view, since the model's error does not average away.
    """
    assert stage.own_solve is not None
    note("found", f"The solve averages each {count} views, which the grid cannot tell apart.")
    part = slab.orbit.part
    views = range(part.start + -part.start % count, part.stop - part.stop % count)
    scan, middle = with_views(
        slab.orbit.scan, range(views.start - part.start, views.stop - part.start)
    )
    scan = replace(
        scan,
        views=scan.views // count,
        views_per_turn=scan.views_per_turn // count,
        first_angle=scan.first_angle + math.pi * (count - 1) / scan.views_per_turn,
        spot_shifts=_spots(scan, count).mean(1).tolist(),
    )
    (x, y, z), orbit = slab.volume.center, replace(slab.orbit, scan=scan, part=range(scan.views))
    slab = replace(slab, orbit=orbit, volume=replace(slab.volume, center=(x, y, z - middle)))

    means = _means(data.cut(VIEWS, views), count, slab)
    return replace(stage, beta=stage.own_solve.beta / count), slab, means


def _means(data: Block, count: int, setup: Setup) -> Block:
    """Average the usable samples of each group, whose weight falls with their number."""

    def mean(values: Tensor) -> Tensor:
        return values.unflatten(VIEWS, (-1, count)).mean(VIEWS + 1, dtype=data.y.dtype)

    means = data.map(mean)
    if data.mask is None or (share := means.mask) is None:
        return means
    rows = zip(data.y.split(1), data.mask.split(1), strict=True)  # A slab is large.
    usable = torch.cat([mean(y * mask) for y, mask in rows]) / share.clamp(min=1 / count)
    means = replace(means, y=usable.where(share > 0, means.y), mask=share > 0)
    return replace(means, weights=setup.weights(means) * share)


def _spots(scan: HelicalBeam, count: int) -> Tensor:
    """Return the focal spot's shifts as (groups, count, 3), until the groups repeat."""
    spots = torch.tensor(spots_of(scan), dtype=torch.float64, device="cpu")
    return spots.repeat(count // math.gcd(count, len(spots)), 1).view(-1, count, 3)
