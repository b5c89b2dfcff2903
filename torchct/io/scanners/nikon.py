"""Nikon's .xtekct, with its TIFF files and any list of angles."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchct._findings import doubt, muted, note
from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import VolumeGrid
from torchct.io.angles import in_radians
from torchct.io.contents import Contents, Options, reading
from torchct.io.formats.text import read_text
from torchct.io.links import Links
from torchct.io.motion import with_motion
from torchct.io.scanners.frames import BY_VECTORS, frames_in, numbered_files, panel_scan
from torchct.io.scanners.ini import Ini, as_number, plain_key

_NO_HARDENING = 0, 1, 0, 0, 0  # CoefX0 to CoefX4
_CANNOT = {
    "DetectorTilt": "a detector that does not face the source",
    "DetectorYaw": "a detector that does not face the source",
}


def is_nikon(text: str) -> bool:
    return bool(re.search(r"^\W*\[\s*XTek(CT|Helix)\s*\]", text, re.IGNORECASE | re.MULTILINE))


def read_nikon(path: Path, options: Options) -> Contents:
    ini = Ini(path, ["XTekCT"])
    if "SrcToObject" not in ini and "SrcToObject" in Ini(path, ["XTekHelix"]):
        raise ValueError(f"it is a helical scan, whose feed is not read. {BY_VECTORS}")
    for key, meaning in _CANNOT.items():
        if ini.number(key, 0):
            raise ValueError(f"its {key} stands for {meaning}, in no known sense. {BY_VECTORS}")
    folder, prefix = _frames_of(path, ini)
    files = numbered_files(
        Links(path, options).checked(folder), prefix, range(1, 1 + ini.count("Projections"))
    )
    frames = frames_in(files, options, (ini.count("DetectorPixelsY"), ini.count("DetectorPixelsX")))
    is_listed = plain_key(Ini(path, ["CTPro"]).text("AngleFile_Use", "")) not in ("false", "0")
    is_listed = is_listed or not ini.number("AngularStep", 0)
    listing = _angle_file(path.parent, (ini.text("Name", ""), path.stem)) if is_listed else None
    scan = scan_of(ini, _listed_angles(listing, len(files), options) if listing else None)
    _say_what_is_left(ini)
    files += [path, listing] if listing else [path]
    air = ini.positive("WhiteLevel") if "WhiteLevel" in ini else None
    contents = panel_scan(frames, scan, air, files, is_from_behind=True, may_turn_rows=True)
    if tilt := ini.number("ObjectTilt", 0):
        doubt(
            f"ObjectTilt is taken to lean the axis's top by {tilt:g} degrees away from the source,"
            " which no real scan has confirmed. geometry.align=true checks it."
        )
        contents = with_motion(contents, tilt=-math.radians(tilt))
    return replace(contents, grid=grid_of(ini), _hardening=_polynomial(ini))


def one_for_each_scan(paths: list[Path]) -> list[Path]:
    """Of the settings that share their frames, keep those with the centre that Nikon found."""
    scans = defaultdict(list)
    for path in sorted(paths, key=lambda p: (not p.stem.lower().endswith("_recon"), len(p.name))):
        try:
            scans[_frames_of(path, Ini(path, ["XTekCT"]))].append(path)
        except (ValueError, OSError):
            scans[path, ""].append(path)
    for first, *others in scans.values():
        if others:
            note("found", f"{first.name} was read. {others[0].name} has the same frames.")
    return sorted(first for first, *_ in scans.values())


def _frames_of(path: Path, ini: Ini) -> tuple[Path, str]:
    """Return the folder of the frames, and how their names start."""
    folder = path.parent / ini.text("InputFolderName", "").replace("\\", "/")
    name = ini.text("InputName", ini.text("Name", path.stem))
    return folder if folder.is_dir() else path.parent, name + ini.text("InputSeparator", "_")


def scan_of(ini: Ini, turned: np.ndarray | None = None) -> ConeBeam:
    """Return the scan, given the degrees that are listed for each view, if any.

    The settings count along the pictures' columns, which run against our channels.
    """
    if turned is None:
        if not ini.number("AngularStep"):
            raise ValueError("its AngularStep is 0, and no *.ang or *_ctdata.txt lies beside it")
        turned = np.arange(ini.count("Projections")) * ini.number("AngularStep")
    degrees = ini.number("InitialAngle", 0) + turned
    mm, rows = ini.unit("Units"), ini.count("DetectorPixelsY")
    height, width = (ini.positive(f"DetectorPixelSize{axis}") for axis in "YX")
    near, far = ini.positive("SrcToObject"), ini.positive("SrcToDetector")
    top, bottom = (ini.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    axis = (top + bottom) / 2 or ini.number("ObjectOffsetX", 0) * far / near  # at the detector
    roll = math.atan((bottom - top) / (rows * height)) or math.radians(ini.number("ObjectRoll", 0))
    return ConeBeam(
        *(in_radians(degrees, "degrees"), rows, ini.count("DetectorPixelsX")),
        *(mm * height, mm * width, mm * near, mm * far),
        offset=(axis - ini.number("DetectorOffsetX", 0)) / width,
        row_offset=ini.number("DetectorOffsetY", 0) / height,
        roll=roll,
    )


def grid_of(ini: Ini) -> VolumeGrid | None:
    keys = [f"Voxel{name}{axis}" for name in ("s", "Size") for axis in "ZYX"]
    if not all(key in ini for key in keys):
        return None
    thick, tall, wide = (ini.positive(key) * ini.unit("Units") for key in keys[3:])
    if any(ini.number(f"Offset{axis}", 0) for axis in "XY") or not math.isclose(tall, wide):
        doubt(
            "The settings' volume is off the axis, or its pixels are not square, so the whole field"
            " is taken. State grid.center and grid.shape for a region."
        )
        return None
    if z := ini.number("OffsetZ", 0) * ini.unit("Units"):
        note(
            "found",
            f"OffsetZ is taken as upwards, so the settings' volume lies about z = {z:.4g} mm. If it"
            f" misses the sample, state grid.center=[0,0,{-z:.4g}].",
        )
    return VolumeGrid([ini.count(key) for key in keys[:3]], wide, thick, (0.0, 0.0, z))


def _polynomial(ini: Ini) -> tuple[float, ...] | None:
    """Return what Nikon's own reconstruction applies against beam hardening, if anything."""
    values = tuple(ini.number(f"CoefX{n}", usual) for n, usual in enumerate(_NO_HARDENING))
    return None if values == _NO_HARDENING else tuple(ini.number("Scale", 1) * c for c in values)


def _say_what_is_left(ini: Ini) -> None:
    if ini.number("Scattering", 0):
        doubt("The settings' Scattering, which Nikon's reconstruction subtracts, is not applied.")


def _angle_file(folder: Path, names: tuple[str, ...]) -> Path | None:
    """Return this scan's angle file, or the only one if the folder holds no other scan."""
    files = {file.name.lower(): file for file in sorted(folder.iterdir()) if file.is_file()}
    with muted():
        settings = [file for name, file in files.items() if name.endswith(".xtekct")]
        is_alone = len(one_for_each_scan(settings)) <= 1
    for end in ".ang", "_ctdata.txt":
        found = [files[key] for name in names if name and (key := name.lower() + end) in files]
        others = [file for name, file in files.items() if name.endswith(end) and name[0] != "."]
        if found or (is_alone and len(others) == 1):
            return (found or others)[0]
        if is_alone and others:
            raise ValueError(f"several *{end} files lie beside it. Keep this scan's")
    return None


def _listed_angles(path: Path, views: int, options: Options) -> np.ndarray:
    """Read how far each view has turned. Below the titles, a line has its number and degrees."""
    with reading(path):
        options.check_size([path.stat().st_size], 10)
        lines = [line.replace(":", " ").split() for line in read_text(path).split("\n")]
        lines = [cells for cells in lines if cells]
        titles = [n for n, cells in enumerate(lines) if not cells[0].isdecimal()]
        if titles and titles[-1] > 8:
            raise ValueError(f"{' '.join(lines[titles[-1]])[:30]!r} is no view's number and angle")
        rows, angles = lines[titles[-1] + 1 if titles else 0 :], []
        has_times = titles and "time" in " ".join(lines[titles[-1]]).lower()
        if has_times and rows and len(rows[-1]) < 3:
            raise ValueError("its lines do not hold a number, an angle and a time")
        for n, cells in enumerate(rows, 0 if rows and int(rows[0][0]) == 0 else 1):
            angle = as_number(cells[1]) if len(cells) == len(rows[-1]) > 1 else None
            if int(cells[0]) != n or angle is None:
                raise ValueError(f"the angle of view {n} is missing, or no number")
            angles.append(angle)
        if not views <= len(angles) <= views + 1:
            raise ValueError(f"it lists {len(angles)} angles, but the scan has {views} views")
    return np.array(angles[:views]) * (-1 if path.suffix.lower() == ".ang" else 1)
