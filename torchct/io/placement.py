"""Where a volume lies in the patient."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchct.geometry.grid import Grid, VolumeGrid


@dataclass(frozen=True)
class Placement:
    """Where a volume lies in DICOM's patient coordinates (LPS), in mm.

        (x, y, z, 1) = affine @ (column, row, slice, 1)

    Attributes:
        affine: (4, 4).
        header: the DICOM data set that it came from, whose patient a derived series keeps.
        heights: each slice's index under `affine`, if they are unevenly spaced.
    """

    affine: np.ndarray
    header: Any = field(default=None, repr=False)  # the DICOM data set that it came from
    heights: np.ndarray | None = None  # each slice's index under `affine`, if they are uneven
    _thickness: float | None = None  # of each slice in mm, if it is known

    @classmethod
    def centred(cls, grid: Grid, slice_spacing: float, first_z: float = 0.0) -> "Placement":
        """Place axial slices on the z axis, `slice_spacing` mm apart, from `first_z` mm up."""
        affine = np.diag([grid.spacing, grid.spacing, slice_spacing, 1.0])
        affine[:3, 3] = *((1 - np.array(grid.shape[::-1])) / 2 * grid.spacing), first_z
        return cls(affine)

    @property
    def slice_spacing(self) -> float:
        """The distance in mm from one slice's first pixel to the next slice's."""
        return float(np.linalg.norm(self.affine[:3, 2]))


def separation(placement: Placement) -> float:
    """Return the mm between the slices' planes, which is less than their spacing if sheared."""
    right, down, step = placement.affine[:3, :3].T
    normal = np.cross(right, down)
    return float(abs(normal @ step) / np.linalg.norm(normal))


def with_thickness(placement: Placement, thickness: float) -> Placement:
    return replace(placement, _thickness=thickness)


def moved_volume(placement: Placement | None, old: VolumeGrid, new: VolumeGrid) -> Placement:
    """Place another grid in the same scanner. With no placement, use the scanner's origin."""
    if placement is None:
        return Placement(_to_scanner(new))
    change = np.linalg.solve(_to_scanner(old), _to_scanner(new))
    return replace(placement, affine=placement.affine @ change)


def in_world(placement: Placement, world: np.ndarray | None) -> Placement:
    """Move a placement about the scanner's origin into the frame to which `world` maps x, y, z."""
    if world is None:
        return placement
    return replace(placement, affine=world @ np.diag([1.0, -1.0, 1.0, 1.0]) @ placement.affine)


def _to_scanner(grid: VolumeGrid) -> np.ndarray:
    (x, y, _), z = grid.center, grid.slice_positions()[0].item()
    affine = Placement.centred(grid.plane(), grid.slice_spacing, z).affine
    affine[:2, 3] += x, -y
    return affine


def moved(placement: Placement, old: Grid, new: Grid, first_slice: int = 0) -> Placement:
    """Place another grid about the same centre, without the slices before `first_slice`."""
    zoom, heights = new.spacing / old.spacing, placement.heights
    change = np.diag([zoom, zoom, 1.0, 1.0])
    change[:2, 3] = (np.array(old.shape[::-1]) - 1 - zoom * (np.array(new.shape[::-1]) - 1)) / 2
    if heights is not None:
        return replace(placement, affine=placement.affine @ change, heights=heights[first_slice:])
    change[2, 3] = first_slice
    return replace(placement, affine=placement.affine @ change)
