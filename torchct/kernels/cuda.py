"""The sampling loop of `sampling.py` in Triton, for lines and points in float32.

A program takes a block of elements of one batch item through all the rows of the table.
"""

import triton
import triton.language as tl

BLOCK = 128


@triton.jit
def _tap(
    row: tl.tensor,
    step: tl.tensor,
    columns: tl.tensor,
    position: tl.tensor,
    sharpness: tl.tensor,
    scale: tl.tensor,
    live: tl.tensor,
    value: tl.tensor,
    SPREAD: tl.constexpr,
) -> tl.tensor:
    left = tl.floor(position)
    near = tl.minimum(tl.maximum((left + 0.5 - position) * sharpness + 0.5, 0.0), 1.0) * scale
    column = tl.minimum(tl.maximum(left, -2.0), columns + 1.0).to(tl.int32)
    first = live & (column >= 0) & (column < columns)
    second = live & (column >= -1) & (column < columns - 1)
    at = row + column * step
    if SPREAD:
        tl.atomic_add(at, value * near, mask=first)
        tl.atomic_add(at + step, value * (scale - near), mask=second)
    else:
        value += tl.load(at, first, 0.0) * near + tl.load(at + step, second, 0.0) * (scale - near)
    return value


@triton.jit
def _block(
    values: tl.tensor,
    stride: tl.tensor,
    target: tl.tensor,
    count: tl.tensor,
    SPREAD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """This program's elements, which of them exist, their places, and their starting values."""
    element = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    live = element < count
    place = values + tl.program_id(1).to(tl.int64) * stride + tl.load(target + element, live, 0)
    return element, live, place, tl.load(place, live & SPREAD, 0.0)


@triton.jit
def sample_rays(
    table: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    row_step: tl.tensor,
    column_step: tl.tensor,
    values: tl.tensor,
    stride: tl.tensor,
    count: tl.tensor,
    target: tl.tensor,
    origins: tl.tensor,
    slopes: tl.tensor,
    lengths: tl.tensor,
    middle: tl.tensor,
    least_box: tl.tensor,
    SPREAD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    element, live, place, value = _block(values, stride, target, count, SPREAD, BLOCK)
    origin, slope = tl.load(origins + element, live, 0.0), tl.load(slopes + element, live, 0.0)
    length, sharpness = (
        tl.load(lengths + element, live, 0.0),
        1.0 / tl.maximum(tl.abs(slope), least_box),
    )
    image = table + tl.program_id(1).to(tl.int64) * rows * columns
    for row in range(rows):
        position = origin + slope * (row - middle)
        value = _tap(
            image + row * row_step,
            column_step,
            columns,
            position,
            sharpness,
            length,
            live,
            value,
            SPREAD,
        )
    if not SPREAD:
        tl.store(place, value, live)


@triton.jit
def sample_pixels(
    table: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    row_step: tl.tensor,
    column_step: tl.tensor,
    values: tl.tensor,
    stride: tl.tensor,
    count: tl.tensor,
    target: tl.tensor,
    xs: tl.tensor,
    ys: tl.tensor,
    cosines: tl.tensor,
    sines: tl.tensor,
    arctangent: tl.tensor,
    source_to_center: tl.tensor,
    magnification: tl.tensor,
    centre: tl.tensor,
    FAN: tl.constexpr,
    TERMS: tl.constexpr,
    SPREAD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """TERMS of the arctangent's series make an arc detector; with none it is flat."""
    element, live, place, value = _block(values, stride, target, count, SPREAD, BLOCK)
    x, y = tl.load(xs + element, live, 0.0), tl.load(ys + element, live, 0.0)
    sinogram = table + tl.program_id(1).to(tl.int64) * rows * columns
    for view in range(rows):
        cos, sin = tl.load(cosines + view), tl.load(sines + view)
        across, depth = x * cos + y * sin, y * cos - x * sin + source_to_center
        if not FAN:
            seen, scale = across, tl.full((BLOCK,), 1.0, tl.float32)
        elif TERMS == 0:
            seen, scale = across / depth, 1.0 / (depth * depth)
        else:
            squared_distance = across * across + depth * depth
            tangent, series = (
                across / (tl.sqrt(squared_distance) + depth),
                tl.zeros((BLOCK,), tl.float32),
            )
            for term in tl.static_range(TERMS):
                series = series * tangent * tangent + tl.load(arctangent + term)
            seen, scale = 2.0 * tangent * series, 1.0 / squared_distance
        position = seen * magnification + centre
        value = _tap(
            sinogram + view * row_step,
            column_step,
            columns,
            position,
            1.0,
            scale,
            live,
            value,
            SPREAD,
        )
    if not SPREAD:
        tl.store(place, value, live)
