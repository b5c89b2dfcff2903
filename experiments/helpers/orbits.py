"""Orbits that leave the circle, and objects to scan on them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

import torchct as ct
from torchct.geometry.vector import poses_of
from torchct.phantoms import Ellipsoid, VolumePhantom


def orbits(cone: ct.ConeBeam) -> dict[str, ct.VectorBeam]:
    circle, angles, views = cone.vectors(), cone.angles, len(cone.angles)
    assert circle.source is not None
    up, size = angles.new_tensor([0, 0, 1]), cone.rows * cone.row_width
    saddle = up * (0.2 * cone.source_to_center * (2 * angles).cos())[:, None]
    right = torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)
    twice = replace(cone, angles=2 * angles).vectors()
    return {
        "a wobbling circle": circle.moved(
            size / 100 * torch.randn(views, 3), torch.randn(views, 3) / 100
        ),
        "a saddle": replace(
            circle, source=circle.source + saddle, detector=circle.detector - saddle
        ),
        "laminography at 30 degrees": circle.moved(rotation=right * math.radians(30)),
        "laminography at 60 degrees": circle.moved(rotation=right * math.radians(60)),
        "two stacked orbits": twice.moved(
            up * size / 6 * (angles - math.pi + 1e-6).sign()[:, None]
        ),
    }


def egg(width: float, height: float = 0.33) -> VolumePhantom:
    """Ten inclusions in a body that fills most of a field. Its half length is `height` fields."""
    parts = [Ellipsoid(4 / width, (0, 0, 0), (0.4 * width, 0.33 * width, height * width), 0.3)]
    for draw in torch.rand(10, 8).tolist():
        x, y, z = ((share - 0.5) * 0.36 * width for share in draw[:3])
        a, b, c = ((0.02 + 0.07 * share) * width for share in draw[3:6])
        parts.append(Ellipsoid((5 * draw[6] - 1.5) / width, (x, y, z), (a, b, c), 3 * draw[7]))
    return VolumePhantom(parts)


def visible(shifts: Tensor, scan: ct.VectorBeam) -> Tensor:
    """Remove from (views, 2) shifts those that a still object would give if it stood elsewhere."""
    places = torch.cat([torch.zeros(1, 3), torch.eye(3) / 100]).double()
    shadows = poses_of(scan).shadows(places)[..., :2]
    moves = (shadows[:, 1:] - shadows[:, :1]).mT.flatten(0, 1)
    return shifts - (moves @ moves.pinverse() @ shifts.flatten()).view(-1, 2)
