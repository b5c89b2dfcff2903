"""The simplest class of scan that has the same rays as a `VectorBeam`."""

from dataclasses import replace

import torch

from torchct.geometry.nearest_circle import nearest_circle
from torchct.geometry.scans import detector_reach
from torchct.geometry.vector import VectorBeam, poses_of, with_rows_along_z
from torchct.geometry.volumetric import AnyScan

_WITHIN = 0.02  # cells by which a point's shadow may differ


def simplest(scan: VectorBeam) -> tuple[AnyScan, float]:
    """Return it, with the scan's z that is its own z = 0. Parallel rows become a stack's slices."""
    circle, poses = nearest_circle(scan), poses_of(scan)
    if circle.fault or circle.is_mirrored:
        return scan, 0.0
    cone, height = circle.cone, circle.height.item()
    roll = (poses.across[:, 2] / poses.across.norm(dim=-1)).mean().asin().item()
    offset, row_offset, roll, height = (
        round(value, 9) + 0.0 for value in (cone.offset, cone.row_offset, roll, height)
    )
    plain: AnyScan
    if scan.rows is None or circle.is_parallel:
        twin = (plain := replace(circle.upright_fan, offset=offset)).vectors()
        if scan.rows is not None:
            twin, height = (
                with_rows_along_z(twin, cone.rows, cone.row_pitch),
                row_offset * cone.row_pitch,
            )
    else:
        twin = (plain := replace(cone, offset=offset, row_offset=row_offset, roll=roll)).vectors()

    radius = detector_reach(circle.upright_fan).min().item() / 2**0.5
    half = cone.rows * cone.row_width / 2 * (scan.rows is not None)
    sides = (poses.up.new_tensor([-reach, reach]) for reach in (radius, radius, half))
    corners = torch.cartesian_prod(*sides)
    raised = corners + corners.new_tensor([0, 0, height])
    gaps = (poses.shadows(raised) - poses_of(twin).shadows(corners))[..., :2]
    return (plain, height) if gaps.abs().max() <= _WITHIN else (scan, 0.0)
