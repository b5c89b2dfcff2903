"""The log of a Bruker SkyScan, with its TIFF files."""

import math
import re
from pathlib import Path

import numpy as np

from torchct._findings import doubt
from torchct.geometry.cone import ConeBeam
from torchct.io.angles import in_radians
from torchct.io.contents import Contents, Options
from torchct.io.scanners.frames import frames_in, numbered_files, panel_scan
from torchct.io.scanners.ini import Ini, has_key, plain_key

_TURNS = {"cc": -1, "ccw": -1, "cw": 1}  # of the sample, from above; ours are the source's


def is_skyscan(text: str) -> bool:
    return has_key(text, "Object to Source (mm)")


def read_skyscan(path: Path, options: Options) -> Contents:
    ini = Ini(path, ["Acquisition", "System"])
    _refuse_what_we_cannot(ini)
    shape = ini.count("Number of Rows"), ini.count("Number of Columns")
    files = _files(path, ini)
    frames = frames_in(files, options, shape)
    direction = ini.text("Rotation Direction", "CC")
    if plain_key(direction) not in _TURNS:
        raise ValueError(f"its Rotation Direction is {direction[:20]!r}, and neither CC nor CW")
    step = ini.positive("Rotation Step (deg)") * _TURNS[plain_key(direction)]
    near, far = ini.positive("Object to Source (mm)"), ini.positive("Camera to Source (mm)")
    pitch, middle = _pitch(ini, far / near), (shape[0] - 1) / 2
    scan = ConeBeam(
        *(in_radians(np.arange(len(files)) * step, "degrees"), *shape, pitch, pitch, near, far),
        row_offset=ini.number("Optical Axis (line)", middle) - middle,
    )
    if plain_key(ini.text("Flat Field Correction", "ON")) == "off":
        doubt("The log's Flat Field Correction is OFF. Give read.flats, or expect rings.")
    return panel_scan(frames, scan, ini.number("Reference Intensity", 0) or None, [*files, path])


def _refuse_what_we_cannot(ini: Ini) -> None:
    if plain_key(trajectory := ini.text("Scanning Trajectory", "ROUND")) != "round":
        raise ValueError(f"its Scanning Trajectory is {trajectory[:20]}, and only ROUND is read")
    if (parts := ini.number("Number of connected scans", 1)) > 1:
        raise ValueError(
            f"its Number of connected scans is {parts:g}, and torchct cannot join them. Give one"
            " part's frames by a pattern, with geometry.file"
        )


def _files(path: Path, ini: Ini) -> list[Path]:
    """Return the frames, without a last one that repeats the first, which may be absent."""
    prefix, count = ini.text("Filename Prefix", path.stem), ini.count("Number of Files")
    repeats_first = math.isclose((count - 1) * ini.positive("Rotation Step (deg)"), 360)
    return numbered_files(path.parent, prefix, range(count - repeats_first), not repeats_first)


def _pitch(ini: Ini, magnification: float) -> float:
    """Return the cells' pitch, trusting the calibrated image pixel over the nominal camera's."""
    binning = {float(side) for side in re.findall(r"[0-9]+", ini.text("Camera binning", "1x1"))}
    if len(binning) != 1:
        raise ValueError(f"its Camera binning is {ini.text('Camera binning')[:20]}, and not square")
    if "Image Pixel Size (um)" not in ini:
        return ini.positive("Camera Pixel Size (um)") * binning.pop() / 1000
    calibrated = ini.positive("Image Pixel Size (um)") * magnification / 1000
    nominal = ini.number("Camera Pixel Size (um)", 0) * binning.pop() / 1000
    if nominal and not math.isclose(nominal, calibrated, rel_tol=0.1):
        doubt(
            f"The log's Image Pixel Size gives cells of {calibrated:.4g} mm, which is taken, but"
            f" its Camera Pixel Size and binning give {nominal:.4g} mm."
        )
    return nominal if math.isclose(nominal, calibrated, rel_tol=1e-3) else calibrated
