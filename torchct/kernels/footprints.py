"""Where an element meets each row of a band of the table, and with what weights."""

from torchct.kernels.compiler import by_table_type, helper
from torchct.kernels.tables import (
    BAND,
    FLAT,
    LEAST_SLOPE,
    LEAST_WIDTH,
    PARALLEL,
    Array,
    Pixels,
    Rays,
    Shadows,
)
from torchct.kernels.vectors import (
    Vector,
    absolute,
    load,
    maximum,
    minimum,
    ramp,
    sqrt,
    width_of,
    zeros,
)

ROWS = width_of(BAND)


@helper
def overlap(distance: Vector, sharpness: float) -> Vector:
    """Return the share of a box, 1 / sharpness wide, in a cell centred `distance` away."""
    return minimum(maximum((0.5 - distance) * sharpness + 0.5, 0), 1)


@helper
def _soft_ramp(place: Vector, width: Vector, half_inverse: Vector) -> Vector:
    inside = minimum(maximum(place + 0.5 * width, 0), width)
    return inside * inside * half_inverse + maximum(place - 0.5 * width, 0)


@helper
def share_below(place: Vector, a: Vector, b: Vector) -> Vector:
    """Return the share below `place` of a centred trapezoid: boxes a and b wide, convolved."""
    narrow, wide = maximum(minimum(a, b), LEAST_WIDTH), maximum(a, b)
    reach, half_inverse = 0.5 * (narrow + wide), 0.5 / narrow
    place = minimum(maximum(place, 0 - reach), reach)
    rising = _soft_ramp(place + 0.5 * wide, narrow, half_inverse)
    return (rising - _soft_ramp(place - 0.5 * wide, narrow, half_inverse)) * (1 / wide)


@helper
def arctangent(tangent: Vector, coefficients: Array) -> Vector:
    series = zeros(coefficients, ROWS)
    for coefficient in coefficients:
        series = series * (tangent * tangent) + coefficient
    return tangent * series


def _ray_footprint(rays: Rays, ray: int, first_row: int) -> tuple[Vector, float, Vector]:
    slope = rays.slope[ray]
    position = (ramp(rays.slope, ROWS) + (first_row - rays.middle)) * slope + rays.origin[ray]
    sharpness = 1 / max(abs(slope), LEAST_SLOPE) if rays.siddon else 1.0
    return position, sharpness, zeros(rays.slope, ROWS) + rays.length[ray]


def _pixel_footprint(pixels: Pixels, pixel: int, first_view: int) -> tuple[Vector, float, Vector]:
    x, y = pixels.x[pixel], pixels.y[pixel]
    cos, sin = load(pixels.cos, first_view, ROWS), load(pixels.sin, first_view, ROWS)
    across = cos * x + sin * y
    depth = cos * y - sin * x + load(pixels.source_to_center, first_view, ROWS)
    if pixels.detector == PARALLEL:
        place, scale = across, zeros(pixels.x, ROWS) + 1
    elif pixels.detector == FLAT:
        nearness = 1 / depth
        place, scale = across * nearness, nearness * nearness
    else:
        # The series converges for the tangent of half the fan angle, however wide the fan.
        squared_distance = across * across + depth * depth
        tangent = across / (sqrt(squared_distance) + depth)
        place, scale = 2 * arctangent(tangent, pixels.arctangent), 1 / squared_distance
    return place * pixels.scale + pixels.centre, 1.0, scale


@helper
def _dot(shadows: Shadows, point: int, at: int) -> Vector:
    rows, views = shadows.matrices, shadows.matrices.shape[1]
    plane = (
        load(rows, at, ROWS) * shadows.x[point] + load(rows, at + views, ROWS) * shadows.y[point]
    )
    return plane + load(rows, at + 2 * views, ROWS)


def _shadow(shadows: Shadows, point: int, first_view: int) -> tuple[Vector, float, Vector]:
    nearness = 1 / _dot(shadows, point, first_view + 3 * shadows.matrices.shape[1])
    return _dot(shadows, point, first_view) * nearness, 1.0, nearness


def _strip_boxes(rays: Rays, ray: int, first_row: int, scale: Vector) -> tuple[Vector, Vector]:
    row = ramp(rays.slope, ROWS) + (first_row - rays.middle)
    width = maximum(row * rays.widening[ray] + rays.width[ray], LEAST_WIDTH)
    return zeros(rays.slope, ROWS) + abs(rays.slope[ray]), width


def _pixel_boxes(
    pixels: Pixels, pixel: int, first_view: int, scale: Vector
) -> tuple[Vector, Vector]:
    cos, sin = load(pixels.cos, first_view, ROWS), load(pixels.sin, first_view, ROWS)
    if pixels.detector != PARALLEL:  # use the vector from the source instead
        radius = load(pixels.source_to_center, first_view, ROWS)
        cos, sin = cos * radius + pixels.y[pixel], sin * radius - pixels.x[pixel]
    magnified = scale * (pixels.side * pixels.scale)
    return absolute(cos) * magnified, absolute(sin) * magnified


# Return the position in each row, the sharpness of `overlap` there, and the weight to share out.
footprint = by_table_type({Rays: _ray_footprint, Pixels: _pixel_footprint, Shadows: _shadow})
# Return the widths for `share_below`, where elements are strips or squares, not lines or points.
boxes = by_table_type({Rays: _strip_boxes, Pixels: _pixel_boxes})
