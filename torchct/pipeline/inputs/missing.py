"""Asking at once for all that a bare stack of views leaves open."""

import shlex
from typing import Any

from torchct.io.axes import is_pictures, with_scan_axes
from torchct.io.contents import Contents
from torchct.io.plausibility import why_no_line_integrals
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.inputs.geometry import KnownGeometry

_CONE = "source_to_center", "source_to_detector", "channel_pitch"
_OPEN, _BY_VIEWS = "???", ("views", "rows", "channels")
_AXES, _COUNTS, _TOP = f"read.axes=[{','.join(_BY_VIEWS)}]", "read.kind=counts", "read.flip=[rows]"
_ADVICE = {
    _AXES: "If the first axis is not the views, reorder read.axes.",
    _COUNTS: "The values look like intensities. If you have flats and darks, add read.flats and"
    " read.darks.",
    _TOP: "Leave out read.flip if the first row of each picture is its lowest.",
}


def check_complete(
    contents: Contents, geometry: KnownGeometry, settings: Settings, sizes: tuple[int | None, ...]
) -> None:
    """Refuse a stack that lacks its geometry or several other things, with a command to fill in."""
    if len(contents.shape) < 3 or contents.scan is not None:
        return
    missing = [] if geometry.whole else geometry.missing
    words = _of_reading(contents, settings, sizes)
    if not (missing or {_AXES, _COUNTS} <= {*words}):
        return
    cause, beams = _of_geometry(geometry, missing, " x ".join(map(str, contents.shape)))
    given = f"input={settings.input}" if isinstance(settings.input, str) else "..."
    lines = [cause, f"Fill in any {_OPEN}, in mm, and keep your other settings:"]
    for keys in beams:
        stated = (f"geometry.{key}={value}" for key, value in keys.items())
        lines.append(" ".join(["  torchct", shlex.quote(given), *stated, *map(shlex.quote, words)]))
    if missing:
        lines.append(
            "The pitch is that of the detector's cells. geometry.file takes these keys too."
        )
    if geometry.assumes_arc:
        lines.append("Unless the views span a turn, or half one, add geometry.arc_degrees.")
    lines += [*map(_ADVICE.__getitem__, words), "If it is an image, pass read.kind=image."]
    raise ValueError("\n".join(lines))


def _of_geometry(
    geometry: KnownGeometry, missing: list[str], sides: str
) -> tuple[str, list[dict[str, Any]]]:
    """Return what is wrong, and the keys of each beam that it may be."""
    stated = {k: v for k, v in geometry.stated.items() if isinstance(v, str | int | float)}
    if "beam" not in geometry.keys and {*_CONE[:2]} <= {*missing}:
        cone, parallel = (dict.fromkeys(keys, _OPEN) | stated for keys in (_CONE, _CONE[2:]))
        beams = [{"beam": "cone"} | cone, {"beam": "parallel"} | parallel]
        return f"The input gives no geometry for its {sides} values.", beams
    asked = [key for key in missing if key != "row_pitch" or geometry.beam != "cone"]
    keys = ", ".join(f"geometry.{key}" for key in asked)
    cause = f"A {geometry.beam}{' beam' * (geometry.beam != 'cone')} also needs {keys}."
    unsure = f"The input does not say what its {sides} values are, or which axis is which."
    return cause if asked else unsure, [stated | dict.fromkeys(asked, _OPEN)]


def _of_reading(contents: Contents, settings: Settings, sizes: tuple[int | None, ...]) -> list[str]:
    """Return the keys of `read` that it is likely to need, with their likely values."""
    try:
        contents, words = with_scan_axes(contents, settings.read.axes, sizes), []
    except ValueError:
        contents, words = with_scan_axes(contents, _BY_VIEWS, sizes), [_AXES]
    if contents.kind is None:
        row = contents.values(middle := contents.shape[0] // 2, middle + 1)[0]
        words += [_COUNTS] * bool(why_no_line_integrals(row.detach().nan_to_num(0, 0, 0)))
    return words + [_TOP] * (is_pictures(contents) and not settings.read.flip)
