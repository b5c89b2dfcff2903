"""Saying what was chosen and how long it will take, before the long part of a run starts."""

import math
import sys

from torchct.pipeline.cone import BySlab
from torchct.pipeline.explain import as_keys
from torchct.pipeline.helical import ByWedge
from torchct.pipeline.pilot import thin_slab
from torchct.pipeline.plan import Choice
from torchct.pipeline.reconstruct import SliceBySlice, portions

_WORTH_SAYING = 60  # seconds
_THICKER_SLAB = 1.12  # A solve's time grows as this power of its rows, since it leaves the cache.
_OVERHEAD = 128**2  # A solve costs as much as this many more pixels, which a batch shares.
_FOR_THE_REPORT = 0.5  # seconds


def announce(
    choice: Choice, route: SliceBySlice | ByWedge | BySlab, left: range, is_quiet: bool
) -> None:
    """A call that `is_quiet` may be one of many, and says nothing of a short wait."""
    seconds, slices = _seconds_left(choice, route, left), len(left)
    if is_quiet and (seconds or 0) < _WORTH_SAYING:
        return
    text = f"Chosen: {as_keys(choice.method, choice.settings[-1])}"
    if seconds is not None:
        text += f"\nThe rest of the run takes about {_spoken(seconds + _FOR_THE_REPORT)}."
        if "stop_after" in choice.settings[-1] and seconds > _WORTH_SAYING:
            text += (
                f" For a quick one, add method=kl_pwls{', or take fewer slices=' * (slices > 1)}."
            )
    print(text, file=sys.stderr, flush=True)


def _seconds_left(
    choice: Choice, route: SliceBySlice | ByWedge | BySlab, left: range
) -> float | None:
    """Scale the pilot's times by how many times its data the rest of the run takes."""
    if choice.seconds is None:
        return None
    plan, solving = route.plan, 0.0
    if isinstance(route, SliceBySlice):
        reach = sum(stage.needs.reach for stage in plan.stages)
        rows = sum(len(part) + 2 * reach for part in portions(route, left))
        pixels = math.prod(plan.scene.grid.shape)
        pilots = rows / (1 + 2 * reach) * (pixels + _OVERHEAD / len(left)) / (pixels + _OVERHEAD)
        return pilots * choice.seconds + rows * choice.row_seconds
    if isinstance(route, ByWedge):
        turns = sum(route.turns_for(part) for part in portions(route, left)) * route.helix.rows
        pilots = turns if plan.method.solves else (turns + len(left)) / 2
        return pilots * choice.seconds + turns * choice.row_seconds
    pilot, power = thin_slab(plan), _THICKER_SLAB if plan.method.solves else 1
    assert pilot is not None
    for part in portions(route, left):
        slab = route.whole.around(part, plan.imaging.margin)[0]
        solving += (len(slab.part) / len(pilot.part)) ** power if plan.imaging.follows_slabs else 1
    rows = len(route.whole.around(left, plan.imaging.margin)[0].part)
    return solving * choice.seconds + rows * choice.row_seconds


def _spoken(seconds: float) -> str:
    size, unit = (1, "s") if seconds < 100 else (60, "min") if seconds < 6000 else (3600, "h")
    return f"{float(f'{max(1, seconds / size):.2g}'):g} {unit}"
