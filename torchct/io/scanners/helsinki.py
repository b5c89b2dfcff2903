"""The parameter file of the University of Helsinki's scanner, with its TIFF files."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from torchct._findings import doubt, note
from torchct.geometry.cone import ConeBeam
from torchct.io.angles import in_radians
from torchct.io.contents import Contents, Options, Pages
from torchct.io.scanners.frames import frames_in, numbered_files, panel_scan
from torchct.io.scanners.ini import Ini, has_key, plain_key

_CORNER = 16  # a corner spans one part in this many of each side of the picture
_DIMMEST_AIR = 0.8  # of a view's brightest


def is_helsinki(text: str) -> bool:
    return has_key(text, "DistanceSourceDetector")


def read_helsinki(path: Path, options: Options) -> Contents:
    ini = Ini(path)
    if not plain_key(kind := ini.text("GeometryType", "Cone")).startswith("cone"):
        raise ValueError(f"its GeometryType is {kind[:20]}, and only Cone is read")
    numbers = range(1, 1 + ini.count("NumberImages"))
    files = numbered_files(path.parent, ini.text("ProjectName", path.stem), numbers)
    frames, air = _levelled(frames_in(files, options))
    scan = ConeBeam(
        _angles(ini), frames.shape[1], frames.shape[2], *_pitches(ini), *_distances(ini)
    )
    return panel_scan(frames, scan, air, [*files, path])


def _angles(ini: Ini) -> np.ndarray:
    step = ini.number("AngleInterval")
    degrees = ini.number("AngleFirst", 0) + np.arange(ini.count("NumberImages")) * step
    if abs(ini.number("AngleLast", degrees[-1]) - degrees[-1]) > 1.01 * abs(step):
        raise ValueError(
            f"its AngleLast is {ini.number('AngleLast'):g}, but NumberImages and AngleInterval end"
            f" at {degrees[-1]:g}"
        )
    return in_radians(degrees, "degrees")


def _pitches(ini: Ini) -> tuple[float, float]:
    if not (sides := re.fullmatch(r"([0-9]+)(?:\s*[xX]\s*\1)?", ini.text("Binning", "1"))):
        raise ValueError(f"its Binning is {ini.text('Binning')[:20]}, and not square, as 2x2 is")
    cell = ini.positive("PixelSize") * ini.unit("PixelSizeUnit")
    if (pitch := cell * float(sides[1])) != cell:
        doubt(
            f"PixelSize is taken as before the Binning, so the cells are {pitch:g} mm. No real file"
            f" has settled that. If they are {cell:g} mm, state geometry.channel_pitch and"
            " geometry.row_pitch."
        )
    return pitch, pitch


def _distances(ini: Ini) -> tuple[float, float]:
    if "DistanceSourceOffset" in ini and "DistanceSourceOrigin" not in ini:
        near = ini.number("DistanceSourceOffset") + ini.number("DistanceOffsetSample")
    else:
        near = ini.positive("DistanceSourceOrigin")
    mm = ini.unit("DistanceUnit")
    return mm * near, mm * ini.positive("DistanceSourceDetector")


def _levelled(frames: Pages) -> tuple[Pages, float | None]:
    """Scale all views to one level of air if a top corner sees air, and return that level too."""
    rows, channels = (max(1, side // _CORNER) for side in frames.shape[1:])
    probes = [frames.page(n * frames.shape[0] // 8) for n in range(8)]
    brightest = np.array([np.quantile(probe[:: max(1, rows // 4)], 0.98) for probe in probes])
    for corner in np.s_[:rows, :channels], np.s_[:rows, -channels:]:
        levels = np.array([probe[corner].mean(dtype=np.float64) for probe in probes])
        if (levels > _DIMMEST_AIR * brightest).all():
            break
    else:
        return frames, None
    air = float(levels.mean())
    note("found", f"A top corner of each view stands for air, which reads about {air:.4g}.")

    @cache
    def gain(n: int) -> np.float32:
        level = frames.page(n)[corner].mean(dtype=np.float64)
        return np.float32(air / level if level > air / 2 else 1)  # a blocked view stays dark

    return replace(frames, convert=lambda n, values: values * gain(n)), air
