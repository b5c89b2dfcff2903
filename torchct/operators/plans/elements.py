"""A scan's rays and a grid's pixels, as the tables that kernels read."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchct.geometry.grid import Grid, centred_indices
from torchct.geometry.scans import (
    FanBeam,
    Scan,
    rays_at,
    widest_fan_angle,
)
from torchct.geometry.vector import VectorBeam, lines_to
from torchct.kernels.tables import (
    ARC,
    BAND,
    FLAT,
    PARALLEL,
    STRIDE,
    WALK_MARGIN,
    Pixels,
    Rays,
    Walks,
)


def ray_tables(
    scan: Scan | VectorBeam,
    grid: Grid,
    model: str,
    views: Tensor | None,
    middle: tuple[float, float] = (0.0, 0.0),
    lines: tuple[Tensor, Tensor] | None = None,
) -> Iterator[tuple[bool, Rays]]:
    """Yield the rays that meet a grid about `middle`: the steep, then the rest, transposed.

    `lines` stand in for the scan's own `rays()`.
    """
    views = torch.arange(scan.shape[0], device="cpu") if views is None else views
    theta, distance = (t[views].flatten() for t in lines or scan.rays())
    cos, sin = theta.cos(), theta.sin()
    distance = (
        distance - middle[0] * cos - middle[1] * sin if any(middle) else distance
    ) / grid.spacing
    steep, strips = is_steep(cos, sin), model == "strip"
    rows, columns = grid.shape
    reach = (cos.abs() * (columns + 1) + sin.abs() * (rows + 1)) / 2
    if strips:
        width, opening = (t.expand(scan.shape)[views].flatten() for t in _strips(scan))
        width = width / grid.spacing
        reach = reach + width + opening * (rows + columns)

    # Transposing the image swaps x with -y, and so reverses the rays.
    for transposed, across, along in (False, cos, sin), (True, -sin, -cos):
        target = ((distance.abs() < reach) & (steep != transposed)).nonzero()[:, 0]
        across, along, place = across[target], along[target], distance[target]
        height, breadth = (columns, rows) if transposed else (rows, columns)
        middle_width = widening = across[:0]
        if strips:
            widening = (1 if transposed else -1) * opening[target] / (across * across.abs())
            middle_width = width[target] / across.abs() + widening * place * along
        rays = Rays(
            target,
            origin=place / across + (breadth - 1) / 2,
            slope=along / across,
            length=grid.spacing / across.abs(),
            width=middle_width,
            widening=widening,
            middle=(height - 1) / 2,
            siddon=model == "siddon",
        )
        yield transposed, rays


def is_steep(cos: Tensor, sin: Tensor) -> Tensor:
    """Diagonal rays go by a rule that quarter turns keep, whatever the rounding."""
    return cos.abs() - sin.abs() + 1e-6 * cos * sin > 0


def reordered(table: Any, order: Tensor) -> Any:
    """Return `Rays` of lines, or `Pixels`, listed in another order."""
    own = ("x", "y") if isinstance(table, Pixels) else ("origin", "slope", "length")
    return table._replace(**{name: getattr(table, name)[order] for name in ("target", *own)})


def _strips(scan: Scan | VectorBeam) -> tuple[Tensor, Tensor]:
    """Return each channel's width (mm) where it passes nearest the axis, and its opening angle."""
    if isinstance(scan, VectorBeam):
        theta, distance = lines_to(scan, centred_indices(scan.channels + 1))
        return distance.diff().abs(), theta.diff().sin().abs().asin()
    centres, half = scan.channel_positions(), scan.channel_pitch / 2
    (left_angle, left), (right_angle, right) = (
        rays_at(scan, centres - half),
        rays_at(scan, centres + half),
    )
    return right - left, right_angle - left_angle


def in_bands(values: Tensor) -> Tensor:
    """Repeat the last view's values up to a whole band."""
    last = values[..., -1:].expand(*values.shape[:-1], -values.shape[-1] % BAND)
    return torch.cat([values, last], -1)


def pixel_table(
    scan: Scan, grid: Grid, x: Tensor, y: Tensor, angles: Tensor, dtype: torch.dtype
) -> Pixels:
    """Return the table of points (x, y), in mm, as the scan sees them from the given angles."""
    angles = in_bands(angles)
    detector, source_to_center, scale = PARALLEL, 0.0, 1 / scan.channel_pitch
    if isinstance(scan, FanBeam):
        detector = ARC if scan.detector == "arc" else FLAT
        source_to_center, scale = scan.source_to_center, scan.source_to_detector * scale
    return Pixels(
        torch.arange(len(x), device="cpu"),
        x,
        y,
        angles.cos(),
        angles.sin(),
        arctangent_series(scan, dtype),
        detector,
        source_to_center + torch.zeros_like(angles),
        scale,
        centre=(scan.channels - 1) / 2 - scan.offset,
        side=grid.spacing,
    )


def arctangent_series(scan: Scan, dtype: torch.dtype) -> Tensor:
    """Return enough Taylor terms for the dtype's precision at tan(widest fan angle / 2)."""
    tangent = max(math.tan(widest_fan_angle(scan) / 2), 1e-3)
    terms = math.ceil(math.log(torch.finfo(dtype).eps) / math.log(tangent**2))
    order = torch.arange(terms - 1, -1, -1, dtype=torch.float64, device="cpu")
    return (-1) ** order / (2 * order + 1)


def walk_table(rays: Rays, rows: int, columns: int) -> Walks:
    """Convert rays to fixed-point walks through a table of that shape."""
    origin, slope = rays.origin - rays.slope * rays.middle, rays.slope
    # It has a weight in the rows where it lies between columns -1 and `columns`.
    tilt = torch.where(slope.abs() < 1e-9, 1e-9, slope)
    ends = torch.stack([(-1 - origin) / tilt, (columns - origin) / tilt]).clamp(-1, rows)
    first, last = ends.amin(0).ceil().clamp(min=0), (ends.amax(0).floor() + 1).clamp(max=rows)
    last = torch.where(first < last, (last / STRIDE).ceil() * STRIDE, 0)
    start, step = (((t * 2**32).round().long()) for t in (origin + WALK_MARGIN, slope))
    step += (columns + 2 * WALK_MARGIN) << 32
    span = (first // STRIDE * STRIDE).int(), last.int()
    return Walks(rays.target.int(), start, step, rays.length.float(), *span)
