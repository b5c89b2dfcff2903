"""The sampling loops of `sampling.py` and `sampling_3d.py` in Triton, in float32.

A program takes a block of entries of one batch item through all the rows of the table. A table's
`shape` and `steps` are (levels, rows, columns), and that of the values is (height, elements). Where
nothing is LIFTED, there is one level, and the height is 1. `lift` is a `Heights`.
"""

import triton
import triton.language as tl

BLOCK = 128


@triton.jit
def _in_row(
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
def _in_levels(
    row: tl.tensor,
    shape: tl.tuple,
    steps: tl.tuple,
    position: tl.tensor,
    level: tl.tensor,
    scale: tl.tensor,
    live: tl.tensor,
    value: tl.tensor,
    SPREAD: tl.constexpr,
) -> tl.tensor:
    below = tl.minimum(tl.maximum(tl.floor(level), -2.0), shape[0] + 1.0)
    for above in tl.static_range(2):
        z, share = below.to(tl.int64) + above, scale * (1.0 - tl.abs(level - below - above))
        inside, at = live & (z >= 0) & (z < shape[0]), row + z * steps[0]
        value = _in_row(at, steps[2], shape[2], position, 1.0, share, inside, value, SPREAD)
    return value


@triton.jit
def _block(
    values: tl.tensor,
    size: tl.tuple,
    target: tl.tensor,
    count: tl.tensor,
    SPREAD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """Return this program's elements, entries, mask of live ones, addresses and first values."""
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    element, entry = index % count, index // count
    live, level = entry < size[0], tl.program_id(1).to(tl.int64) * size[0] + entry
    place = values + level * size[1] + tl.load(target + element)
    return element, entry.to(tl.float32), live, place, tl.load(place, live & SPREAD, 0.0)


@triton.jit
def sample_rays(
    table: tl.tensor,
    shape: tl.tuple,
    steps: tl.tuple,
    values: tl.tensor,
    size: tl.tuple,
    count: tl.tensor,
    target: tl.tensor,
    lift: tl.tuple,
    origins: tl.tensor,
    slopes: tl.tensor,
    lengths: tl.tensor,
    middle: tl.tensor,
    least_box: tl.tensor,
    LIFTED: tl.constexpr,
    SPREAD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    element, entry, live, place, value = _block(values, size, target, count, SPREAD, BLOCK)
    origin, slope = tl.load(origins + element), tl.load(slopes + element)
    length, sharpness = tl.load(lengths + element), 1.0 / tl.maximum(tl.abs(slope), least_box)
    if LIFTED:
        base, rise = tl.load(lift[0] + element), tl.load(lift[1] + element)
        gain, growth = tl.load(lift[2] + element), tl.load(lift[3] + element)
    image = table + tl.program_id(1).to(tl.int64) * shape[0] * shape[1] * shape[2]
    for row in range(shape[1]):
        at, position = image + row * steps[1], origin + slope * (row - middle)
        if LIFTED:
            held = row - row % lift[5] + (lift[5] - 1) * 0.5 - middle
            level = base + rise * held + (gain + growth * held) * (entry + lift[4])
            value = _in_levels(at, shape, steps, position, level, length, live, value, SPREAD)
        else:
            value = _in_row(
                at, steps[2], shape[2], position, sharpness, length, live, value, SPREAD
            )
    if not SPREAD:
        tl.store(place, value, live)


@triton.jit
def sample_pixels(
    table: tl.tensor,
    shape: tl.tuple,
    steps: tl.tuple,
    values: tl.tensor,
    size: tl.tuple,
    count: tl.tensor,
    target: tl.tensor,
    lift: tl.tuple,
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
    LIFTED: tl.constexpr,
    SPREAD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Sample each view at the pixels. An arc detector uses TERMS of arctan; a flat one has 0."""
    element, entry, live, place, value = _block(values, size, target, count, SPREAD, BLOCK)
    x, y = tl.load(xs + element), tl.load(ys + element)
    sinogram = table + tl.program_id(1).to(tl.int64) * shape[0] * shape[1] * shape[2]
    for view in range(shape[1]):
        cos, sin = tl.load(cosines + view), tl.load(sines + view)
        across, beyond = x * cos + y * sin, y * cos - x * sin
        depth = beyond + tl.load(source_to_center + view)
        if not FAN:
            seen, scale = across, tl.full((BLOCK,), 1.0, tl.float32)
        elif TERMS == 0:
            seen, scale = across / depth, 1.0 / (depth * depth)
        else:
            squared_distance = across * across + depth * depth
            tangent = across / (tl.sqrt(squared_distance) + depth)
            series = tl.zeros((BLOCK,), tl.float32)
            for term in tl.static_range(TERMS):
                series = series * tangent * tangent + tl.load(arctangent + term)
            seen, scale = 2.0 * tangent * series, 1.0 / squared_distance
        at, position = sinogram + view * steps[1], seen * magnification + centre
        if LIFTED:
            height = entry + lift[4] - tl.load(lift[1] + view) * beyond
            level = tl.load(lift[0] + view) + tl.load(lift[2] + view) * tl.sqrt(scale) * height
            value = _in_levels(at, shape, steps, position, level, scale, live, value, SPREAD)
        else:
            value = _in_row(at, steps[2], shape[2], position, 1.0, scale, live, value, SPREAD)
    if not SPREAD:
        tl.store(place, value, live)
