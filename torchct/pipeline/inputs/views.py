"""Taking a range of a measured scan's views, with their part of its geometry."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchct._findings import note
from torchct.geometry.scans import within_two_turns
from torchct.geometry.volumetric import AnyScan, with_views
from torchct.pipeline.inputs.geometry import KnownGeometry

_OVER_A_TURN = 370  # degrees
_BY_VIEW = "angles", "source", "direction", "detector", "channel_step", "row_step"


def range_of(name: str, stated: str | int | None, count: int) -> range:
    """Return the slices or the views that a setting of that name asks for."""
    first, colon, last = str(":" if stated is None else stated).partition(":")
    wanted = range(count)[int(first or 0) : int(last or count) if colon else int(first) + 1]
    if not wanted:
        raise ValueError(f"{name} must be first:last within 0:{count}, not {stated}.")
    return wanted


def scan_during(scan: AnyScan | None, views: range, count: int) -> AnyScan | None:
    """Cut a scan that was given for all `count` views. One of the others is left as it is."""
    return with_views(scan, views)[0] if scan and scan.shape[-2] == count else scan


def geometry_during(geometry: KnownGeometry, views: range, count: int) -> KnownGeometry:
    """Cut whatever is stated for all `count` views. The rest describes those that are taken."""
    stated: dict[str, Any] = dict(geometry.stated)
    own, arc = slice(views.start, views.stop), stated.get("arc_degrees")
    number = stated.get("angles") if np.ndim(stated.get("angles", 0)) == 0 else None
    text = f"Views {views.start}:{views.stop} of {count} were taken."
    if stated.get("views") == count:
        raise ValueError("With views=, state the helix of just those views, or give it as a file.")
    if number == count or (
        number is None and isinstance(arc, int | float) and abs(arc) > _OVER_A_TURN
    ):
        arc = stated.pop("arc_degrees", 180 if geometry.beam == "parallel" else 360)
        stated["angles"] = np.arange(count) * math.radians(arc) / count
        text += f" All {count} span {arc:g} degrees."
    elif arc is not None and number is None:
        text += f" They span geometry.arc_degrees. If all do, add geometry.angles={count}."
    for key in (
        key for key in _BY_VIEW if np.ndim(stated.get(key, 0)) and len(stated[key]) == count
    ):
        stated[key] = stated[key][own]
        if key == "angles" and isinstance(stated[key], np.ndarray):
            stated[key] = within_two_turns(stated[key])
    note("found", text)
    return replace(geometry, stated=stated)
