"""Saying what was chosen and how long it will take, before the long part of a run starts."""

import math
import sys

from torchct.pipeline.select.explain import as_keys
from torchct.pipeline.solve.plan import Choice
from torchct.pipeline.solve.route import Route

_WORTH_SAYING = 60  # seconds
_THICKER_SLAB = 1.12  # A solve's time grows as this power of its rows, since it leaves the cache.
_OVERHEAD = 128**2  # A solve costs as much as this many more pixels, which a batch shares.
_FOR_THE_REPORT = 0.5  # seconds


def announce(choice: Choice, route: Route, left: range, is_quiet: bool) -> None:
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


def _seconds_left(choice: Choice, route: Route, left: range) -> float | None:
    """Scale the pilot's times by how many times its data the rest of the run takes."""
    if choice.seconds is None:
        return None
    stage, setup = route.plan.imaging, route.plan.setup
    sizes = [stage.slab_for(chunk)[0].orbit.sinograms_held for chunk in route.portions(left)]
    power = _THICKER_SLAB if setup.in_3d and stage.solves else 1
    pilots = sum((size / choice.pilot_rows) ** power for size in sizes)
    if not setup.in_3d:
        pixels = math.prod(setup.plane.shape)
        pilots *= (pixels + _OVERHEAD / len(left)) / (pixels + _OVERHEAD)
    rows = stage.slab_for(left)[0].orbit.sinograms_held
    return pilots * choice.seconds + rows * choice.row_seconds


def _spoken(seconds: float) -> str:
    size, unit = (1, "s") if seconds < 100 else (60, "min") if seconds < 6000 else (3600, "h")
    return f"{float(f'{max(1, seconds / size):.2g}'):g} {unit}"
