"""ImageJ's TIFF files, which note what the values mean, and the voxels' size."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchct.geometry.grid import Grid
from torchct.io.contents import Contents, Options
from torchct.io.export import Export, label_of, units_labelled
from torchct.io.placement import Placement, separation
from torchct.io.scanners.ini import millimetres

_HIGHEST_POLYNOMIAL = 3  # its functions 0 to 3 are those of degree 1 to 4
_NO_FUNCTION = 20
_LARGEST_WITH_HEADERS = 4e9  # bytes


def calibration(about: dict[str, Any]) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that converts stored values to calibrated ones."""
    function = about.get("cf", _NO_FUNCTION)
    if function == _NO_FUNCTION:
        return lambda values: values
    if function not in range(_HIGHEST_POLYNOMIAL + 1):
        raise ValueError(
            f"its ImageJ calibration is function {function}, and only polynomials are read. In"
            " ImageJ, convert it to 32 bits"
        )
    coefficients = [float(about[f"c{n}"]) for n in range(function + 2)]
    return lambda values: np.polyval(coefficients[::-1], values.astype(np.float64))


def with_its_scale(contents: Contents, about: dict[str, Any], options: Options) -> Contents:
    mm = millimetres(str(about.get("unit", "")))
    if mm is None or not min(about["resolution"]) > 0:
        return contents
    units = (millimetres(str(about.get(f"{axis}unit", ""))) or mm for axis in "yz")
    width, height = mm / about["resolution"][0], next(units) / about["resolution"][1]
    if not math.isclose(width, height, rel_tol=1e-4):
        if options.kind == "image":
            raise ValueError(f"its pixels are {height:.4g} x {width:.4g} mm: resample to squares")
        return contents
    grid = Grid((contents.shape[-2], contents.shape[-1]), width)
    # ImageJ leaves out a spacing of 1.
    spacing = abs(about.get("spacing", 0)) or about["is_stack"]
    placement = Placement.centred(grid, spacing * next(units) or width)
    contents = replace(contents, grid=grid, placement=placement)
    if (own := units_labelled(about.get("Info"))) is None:
        return contents
    return replace(contents, kind="image", units=own, _axes=tuple(range(len(contents.shape))))


def write_tiff(path: Path, export: Export, placement: Placement) -> None:
    import tifffile

    per_mm = 1 / float(np.linalg.norm(placement.affine[:3, 0]))
    about = {"axes": "ZYX", "unit": "mm", "spacing": separation(placement)}
    about["Info"], dtype = label_of(export.units), export.dtype or "float32"  # It has no float64.
    if scale := export.scale:
        about |= {"cf": 0, "c0": scale[1], "c1": scale[0], "vunit": export.symbol}
    planes = (plane.astype(dtype, copy=False) for plane in export.stored())
    # Beyond 4 GB, ImageJ's files have one header for all their slices.
    is_large = math.prod(export.shape) * np.dtype(dtype).itemsize > _LARGEST_WITH_HEADERS
    layout: dict[str, Any] = {"shape": export.shape, "dtype": dtype, "truncate": is_large}
    with tifffile.TiffWriter(path, imagej=True) as file:
        file.write(planes, resolution=(per_mm, per_mm), metadata=about, **layout)
