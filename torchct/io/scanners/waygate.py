"""Waygate's (GE phoenix) .pca, with its TIFF files and its .pcp list of angles."""

import math
import re
from pathlib import Path

import numpy as np

from torchct._findings import doubt
from torchct.geometry.cone import ConeBeam
from torchct.io.angles import in_radians
from torchct.io.contents import Contents, Options, reading
from torchct.io.formats.text import read_text
from torchct.io.scanners.frames import BY_VECTORS, frames_in, numbered_files, panel_scan
from torchct.io.scanners.ini import Ini, as_number, has_key, plain_key

_CANNOT = {
    ("Geometry", "Tilt"): "the axis leans, in no known sense",
    ("Trajectory", "Active"): "the sample follows a path that the file does not give",
    ("Helixscan", "Active"): "the sample rises as it turns",
    ("CT", "NoRotation"): "the sample does not turn",
}


def is_waygate(text: str) -> bool:
    has_section = re.search(r"^\W*\[\s*Geometry\s*\]", text, re.IGNORECASE | re.MULTILINE)
    return has_key(text, "Version-pca") or bool(has_section and has_key(text, "FOD"))


def read_waygate(path: Path, options: Options) -> Contents:
    for (section, key), meaning in _CANNOT.items():
        if value := Ini(path, [section]).number(key, 0):
            raise ValueError(f"its [{section}] {key} is {value:g}, so {meaning}. {BY_VECTORS}")
    geometry, turn, image = (Ini(path, [name]) for name in ("Geometry", "CT", "Image"))
    for key in (key for key in ("MirrorX", "MirrorY", "Rotation") if image.number(key, 0)):
        doubt(f"{path.name} sets [Image] {key}, which is not applied. Check the handedness.")
    rows, columns = image.count("DimY"), image.count("DimX")
    numbers = range(1, 1 + turn.count("NumberImages"))
    files = numbered_files(path.parent, path.stem, numbers, digits=5)
    frames = frames_in(files, options, (rows, columns))
    lists = [file for end in (".pcp", ".PCP") if (file := path.with_suffix(end)).is_file()][:1]
    if lists:
        degrees = _listed_angles(lists[0], len(files), options)
    else:
        degrees = np.arange(len(files)) * turn.positive("RotationSector") / len(files)
    near, far = geometry.positive("FOD"), geometry.positive("FDD")
    # The detector's own PixelsizeX leaves out the binning.
    height, width = (geometry.positive(f"VoxelSize{axis}") * far / near for axis in "YX")
    across, down = (columns - 1) / 2, (rows - 1) / 2
    scan = ConeBeam(
        *(in_radians(degrees, "degrees"), rows, columns, height, width, near, far),
        offset=across - geometry.number("cx") - geometry.number("CalibValue", 0),
        row_offset=geometry.number("cy") - down,
        roll=math.radians(geometry.number("DetectorRot", 0)),
    )
    air = image.number("FreeRay", 0)
    files += [path, *lists]
    return panel_scan(frames, scan, air if air > 0 else None, files, may_turn_rows=True)


def _listed_angles(path: Path, views: int, options: Options) -> np.ndarray:
    """Read RotPos of the first views. If a view was taken again, its last line counts."""
    with reading(path):
        options.check_size([path.stat().st_size], 10)
        lines = [line.strip(" ").split("\t") for line in read_text(path).split("\n")]
        titled = (n for n, cells in enumerate(lines) if "rotpos" in map(plain_key, cells))
        titles = list(map(plain_key, lines[top := next(titled, 0)]))
        if not {"imgnr", "rotpos"} <= {*titles}:
            raise ValueError("it has no columns ImgNr and RotPos, with tabs between them")
        rows = (
            dict(zip(titles, map(str.strip, cells), strict=False)) for cells in lines[top + 1 :]
        )
        # A line that lacks a cell may have been cut within its angle.
        whole = (row for row in rows if len(row) == len({*titles}))
        angles = {as_number(row["imgnr"]): as_number(row["rotpos"]) for row in whole}
        for n in (n for n in range(1, views + 1) if angles.get(n) is None):
            raise ValueError(f"the angle of view {n} is missing, or no number")
    return np.array([angles[n] for n in range(1, views + 1)])
