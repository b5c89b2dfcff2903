"""Saying what was chosen and how long it will take, before the long part of a run starts."""

import math
import sys

from torchct.kernels.tables import BAND
from torchct.noise.hardening import PolynomialHardening
from torchct.operators.plans.parallel_views import ParallelViews
from torchct.pipeline.prepare.hardening import as_key
from torchct.pipeline.select.explain import as_keys
from torchct.pipeline.solve.close_views import views_together
from torchct.pipeline.solve.plan import Choice
from torchct.pipeline.solve.route import Route
from torchct.pipeline.stream import VIEWS

_WORTH_SAYING = 60  # seconds
_THICKER_SLAB = 1.12  # A solve's time grows as this power of its rows, since it leaves the cache.
_OVERHEAD = 128**2  # A solve costs as much as this many more pixels, which a batch shares.
_FOR_THE_REPORT = 0.5  # seconds
# What a view costs, in pixels of a fan's FBP. These are for each of its samples that is filtered or
# restored, each sample of the wedge method's parallel views, and each voxel that it backprojects.
_SAMPLE, _PARALLEL_SAMPLE, _VOXEL = 60, 36, 0.9


def announce(choice: Choice, route: Route, left: range, is_quiet: bool) -> None:
    """A call that `is_quiet` may be one of many, and says nothing of a short wait."""
    seconds, slices = _seconds_left(choice, route, left), len(left)
    if is_quiet and (seconds or 0) < _WORTH_SAYING:
        return
    text = f"Chosen: {as_keys(choice.method, choice.settings[-1])}"
    if isinstance(curve := route.plan.setup.hardening, PolynomialHardening):
        text += f" {as_key(curve)}"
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
    if setup.orbit.axis == VIEWS:
        return _seconds_for_a_helix(choice.seconds, route, left)
    sizes = [stage.slab_for(chunk)[0].orbit.sinograms_held for chunk in route.portions(left)]
    power = _THICKER_SLAB if setup.in_3d and stage.solves else 1
    pilots = sum((size / choice.pilot_rows) ** power for size in sizes)
    if not setup.in_3d:
        pixels = math.prod(setup.plane.shape)
        pilots *= (pixels + _OVERHEAD / len(left)) / (pixels + _OVERHEAD)
    rows = stage.slab_for(left)[0].orbit.sinograms_held
    return pilots * choice.seconds + rows * choice.row_seconds


def _seconds_for_a_helix(pilot_seconds: float, route: Route, left: range) -> float:
    """Its pilot is one row's fan, so compare the work of the run with the work of that."""
    plan, stage, orbit = route.plan, route.plan.imaging, route.plan.setup.orbit
    scan, pixels = orbit.scan, math.prod(plan.setup.plane.shape)
    # The report's baseline may need a slab of its own.
    chunks = [*route.portions(left), *([] if route.holds_mended else [left[:1]])]
    slabs = [stage.slab_for(chunk)[0] for chunk in chunks]
    # Each slab mends anew the turn in which the last one ended.
    whole = stage.slab_for(left)[0].orbit
    turns: float = len(orbit.pieces_to_mend(whole.part)) + len(chunks) - 1
    turns += 0 if route.holds_mended else len(slabs[-1].orbit.part) / scan.views_per_turn
    if stage.solves:
        pilots = sum(slab.orbit.sinograms_held for slab in slabs) / views_together(stage)
    else:
        views = ParallelViews(scan)
        work = len(plan.restorers) * _SAMPLE * scan.channels * whole.sinograms_held
        for slab in slabs:
            voxels = pixels * math.ceil(slab.volume.shape[0] / BAND) * BAND
            a_view = _PARALLEL_SAMPLE * views.rows * views.channels + _VOXEL * voxels
            work += a_view * len(slab.orbit.part) / scan.views_per_turn
        pilots = work / (pixels + (1 + len(plan.restorers)) * _SAMPLE * scan.channels)
    return pilots * pilot_seconds + turns * plan.sinograms.seconds


def _spoken(seconds: float) -> str:
    size, unit = (1, "s") if seconds < 100 else (60, "min") if seconds < 6000 else (3600, "h")
    return f"{float(f'{max(1, seconds / size):.2g}'):g} {unit}"
