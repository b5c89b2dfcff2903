"""What ImageJ notes in a TIFF file: what the values mean, and the voxels' size."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from torchct.geometry.grid import Grid
from torchct.io.contents import Contents, Options
from torchct.io.placement import Placement
from torchct.io.scanners.ini import millimetres

OUR_LABEL = "torchct: HU"
_HIGHEST_POLYNOMIAL = 3  # its functions 0 to 3 are those of degree 1 to 4
_NO_FUNCTION = 20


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
    if about.get("Info") != OUR_LABEL:
        return contents
    return replace(contents, kind="image", units="hu", _axes=tuple(range(len(contents.shape))))
