"""The angles of a scan whose files list none."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchct._findings import doubt, note
from torchct.corrections.arc import repeats_first_view
from torchct.geometry.cone import ConeBeam
from torchct.geometry.scans import Scan
from torchct.pipeline.inputs.geometry import KnownGeometry

Circular = TypeVar("Circular", Scan, ConeBeam)


def closed_if_repeated(y: Tensor, scan: Circular, geometry: KnownGeometry) -> Circular:
    """Spread the views from 0 to 360 degrees inclusive, if the last one repeats the first."""
    arc, views = geometry.keys.get("arc_degrees"), len(scan.angles)
    if not (geometry.assumes_arc or abs(arc or 0) == 360) or not repeats_first_view(y):
        return scan
    if arc:
        doubt(
            f"The last view repeats the first, so {views} views span more than a turn."
            f" State geometry.arc_degrees={arc * views / (views - 1):.6g}."
        )
        return scan
    note("found", "The last view repeats the first, so it was taken to lie at 360 degrees.")
    return replace(scan, angles=torch.linspace(0, math.tau, views, dtype=torch.float64))


def say_assumed_step(scan: Scan | ConeBeam, geometry: KnownGeometry) -> None:
    if geometry.assumes_arc and (views := len(scan.angles)) > 1:
        step = math.degrees(np.median(scan.angles.diff().numpy()))
        note(
            "found",
            f"No angles were given, so the {views} views were taken to be {abs(step):.4g} degrees"
            f" apart: geometry.arc_degrees={step * views:.6g} states that.",
        )
