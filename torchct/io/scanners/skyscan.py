"""The log of a Bruker SkyScan, with its TIFF files."""

import math
import re
from pathlib import Path

import numpy as np

from torchct._findings import doubt, note
from torchct.geometry.cone import ConeBeam
from torchct.io.angles import in_radians
from torchct.io.contents import Contents, Options, Pages
from torchct.io.scanners.frames import frames_in, frames_named, numbered_files, panel_scan
from torchct.io.scanners.ini import Ini, has_key, plain_key

_TURNS = {"cc": -1, "ccw": -1, "cw": 1}  # of the sample, from above; ours are the source's
_PART = re.compile(r"~\d+_?$")


def is_skyscan(text: str) -> bool:
    return has_key(text, "Object to Source (mm)")


def read_skyscan(path: Path, options: Options) -> Contents:
    ini = Ini(path, ["Acquisition", "System"])
    _check_is_one_circle(path, ini)
    frames = _frames(files := _files(path, ini), ini, options)
    _, rows, columns = frames.shape
    direction = ini.text("Rotation Direction", "CC")
    if plain_key(direction) not in _TURNS:
        raise ValueError(f"its Rotation Direction is {direction[:20]!r}, and neither CC nor CW")
    step = ini.positive("Rotation Step (deg)") * _TURNS[plain_key(direction)]
    near, far = ini.positive("Object to Source (mm)"), ini.positive("Camera to Source (mm)")
    pitch, middle = _pitch(ini, far / near), (rows - 1) / 2
    scan = ConeBeam(
        *(
            in_radians(np.arange(len(files)) * step, "degrees"),
            rows,
            columns,
            pitch,
            pitch,
            near,
            far,
        ),
        row_offset=ini.number("Optical Axis (line)", middle) - middle,
    )
    if plain_key(ini.text("Flat Field Correction", "ON")) == "off":
        doubt("The log's Flat Field Correction is OFF. Give read.flats, or expect rings.")
    air = ini.number("Reference Intensity", 0) or None
    return panel_scan(frames, scan, air, [*files, path], is_from_behind=True, may_turn_rows=True)


def without_copies(paths: list[Path]) -> list[Path]:
    """Leave out the logs that NRecon writes beside its slices, and that of a tall scan's whole."""
    paths = [path for path in paths if not path.stem.lower().endswith("_rec")]
    return [path for path in paths if _PART.search(path.stem)] or paths


def _check_is_one_circle(path: Path, ini: Ini) -> None:
    if plain_key(trajectory := ini.text("Scanning Trajectory", "ROUND")) != "round":
        raise ValueError(f"its Scanning Trajectory is {trajectory[:20]}, and only ROUND is read")
    if (parts := ini.number("Number of connected scans", 1)) <= 1:
        return
    if not ("Current scan number" in ini or _PART.search(ini.text("Filename Prefix", path.stem))):
        logs = sorted(log.name for log in path.parent.glob("*.log") if _PART.search(log.stem))
        raise ValueError(
            f"its Number of connected scans is {parts:g}, and torchct does not join them. Give one"
            f" part's log, such as {logs[0] if logs else f'{path.stem}~00.log'}"
        )
    note("found", f"This is one part of {parts:g} connected scans, and is reconstructed alone.")


def _files(path: Path, ini: Ini) -> list[Path]:
    """Return the frames, without a last one that repeats the first, which may be absent."""
    prefix, count = ini.text("Filename Prefix", path.stem), ini.count("Number of Files")
    if not (found := frames_named(path.parent, prefix)):  # The files may have been renamed.
        found = frames_named(path.parent, path.stem)
        prefix = path.stem if found else prefix
    digits = ini.count("Filename Index Length") if "Filename Index Length" in ini else 4
    is_spare = math.isclose((count - 1) * ini.positive("Rotation Step (deg)"), 360)
    if not is_spare and found and len(found) == count - 1 == max(found) + 1:
        is_spare = True
        if "1172" not in ini.text("Scanner", ""):  # That model counts one file that is no view.
            doubt(f"The log lists {count} files, and the last is missing. The others were taken.")
    return numbered_files(path.parent, prefix, range(count - is_spare), not is_spare, digits)


def _frames(files: list[Path], ini: Ini, options: Options) -> Pages:
    """A camera that takes each view at several places stores them joined, or is not read."""
    rows, columns = ini.count("Number of Rows"), ini.count("Number of Columns")
    if (places := ini.number("Number of Horizontal Offset Positions", 1)) <= 1:
        return frames_in(files, options, (rows, columns))
    frames = frames_in(files, options)
    # Some models count the joined columns, and give the camera's own apart.
    single = min(columns, ini.number("Intermediate Dat File Width", columns))
    if frames.shape[1] != rows or not single < frames.shape[2] <= places * columns:
        raise ValueError(
            f"its Number of Horizontal Offset Positions is {places:g}, but {files[0].name} is"
            f" {frames.shape[1:]}, and no joined view. Join each view's pictures under these names"
        )
    return frames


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
