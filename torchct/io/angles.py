"""Lists of view angles."""

import math
import re
from pathlib import Path

import numpy as np

from torchct._checks import one_of
from torchct.io.contents import Options, reading
from torchct.io.formats.hdf5 import whole
from torchct.io.formats.numpy_files import read_npy
from torchct.io.formats.text import read_table


def read_angles(path: Path, options: Options) -> tuple[np.ndarray, str | None]:
    """Return the angles in a .npy or text file, and their unit if a title names it."""
    with reading(path):
        if path.suffix.lower() == ".npy":
            table, title = whole(read_npy(path, options), options).astype(np.float64), ""
        else:
            text = read_table(path, options, is_list=True)
            table, title = text.without_index(is_list=True), text.titles
        if table.size != max(table.shape, default=0):
            raise ValueError(f"angles must be one row or one column, not {table.shape}")
        check_angles(table)
    return table.ravel(), named_unit(title)


def check_angles(angles: np.ndarray) -> None:
    if not np.isfinite(angles).all():
        raise ValueError(f"angle {np.isfinite(angles).argmin() + 1} is missing or not finite")


def names_angles(title: str) -> bool:
    return bool(
        re.search(r"(?<![a-z])(angles?|theta|θ)(?![a-z])", title.lower()) or named_unit(title)
    )


def named_unit(text: str) -> str | None:
    patterns = {
        "degrees": r"(?<![a-z])deg(ree)?s?(?![a-z])|°",
        "radians": r"(?<![a-z])rad(ian)?s?(?![a-z])",
    }
    named = [unit for unit, pattern in patterns.items() if re.search(pattern, text.lower())]
    return named[0] if len(named) == 1 else None


def in_radians(angles: np.ndarray, unit: str | None) -> np.ndarray:
    """Convert angles to radians. With no unit, infer it from their span, or refuse if unclear."""
    one_of("geometry.angle_unit", unit, (None, "degrees", "radians"))
    angles = np.asarray(angles, dtype=np.float64).ravel()
    if unit is None:
        span = float(np.ptp(angles))
        if not (2.5 < span < math.tau + 0.01 or 20 < span < 721):
            raise ValueError(
                f"The angles span {span:.4g}, which may be degrees or radians. State"
                " geometry.angle_unit=degrees or radians."
            )
        unit = "degrees" if span > 20 else "radians"
    if unit == "radians":
        return angles
    return np.radians(angles % 360 if np.abs(angles).max() > 720 else angles)
