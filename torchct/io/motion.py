"""A circular scan whose file records how each view departs from the circle."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchct.corrections.alignment import Alignment
from torchct.corrections.tilts import Tilts
from torchct.geometry.vector import VectorBeam, with_rows_along_z
from torchct.geometry.volumetric import why_no_fbp
from torchct.io.contents import Contents, Motion


def with_motion(
    contents: Contents, shifts: np.ndarray | None = None, tilt: float = 0.0
) -> Contents:
    """Pose the scan view by view. It keeps its circle, on which a run seeks the centre.

    Args:
        shifts: of each view's detector, (views, 2) in our channels and rows.
        tilt: radians by which the axis's top leans towards the source.
    """
    cells = np.zeros((contents.shape[1], 2)) if shifts is None else shifts
    departure = Alignment(torch.from_numpy(cells.astype(np.float64)), tilts=Tilts(tilt))
    return moved(contents, Motion(contents.scan, departure)) if departure else contents


def moved(contents: Contents, motion: Motion) -> Contents:
    stack = contents.shape[0], contents._geometry.get("slice_spacing", 0.0)
    contents = replace(contents, scan=(scan := posed(motion.circle, motion.departure, *stack)))
    # Opposite views of an axis that leans far are not alike, so they cannot show the centre.
    if motion.departure.tilts and why_no_fbp(scan):
        return replace(contents, _geometry={}, _motion=None)
    return replace(contents, _motion=motion)


def posed(circle: Any, departure: Alignment, rows: int, row_pitch: float) -> VectorBeam:
    """Return the scan view by view. A stack of so many slices becomes one volume."""
    vectors = circle.vectors()
    return departure.applied(
        vectors if vectors.rows else with_rows_along_z(vectors, rows, row_pitch)
    )
