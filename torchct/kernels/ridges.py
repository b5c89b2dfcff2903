"""Filter, weigh and filter back, a block at a time, so that no filter's response is stored."""

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.tables import PRODUCT, RIDGE_BLOCK, RIDGE_LANES, SLOPE, Array, Ridges
from torchct.kernels.vectors import Vector, load, sqrt, store, total, width_of, zeros

_WIDE, _NARROW = width_of(RIDGE_LANES), width_of(16)


@helper
def _filter(ridges: Ridges, c: int, x: Array, start: int, out: Array, place: int) -> None:
    size = ridges.taps.shape[1]
    for j in range(0, RIDGE_BLOCK, RIDGE_LANES):
        t = zeros(x, _WIDE)
        for down in range(size):
            at = start + j + down * ridges.stride
            for right in range(size):
                t += load(x, at + right, _WIDE) * ridges.taps[c, down, right]
        store(out, place + j, t)


@helper
def _filter_back(ridges: Ridges, held: Array, out: Array, start: int) -> None:
    size = ridges.back.shape[1]
    for j in range(0, RIDGE_BLOCK + size - 1, RIDGE_LANES):
        for down in range(size):
            place = start + j + down * ridges.stride
            sums = load(out, place, _WIDE)
            for c in range(len(ridges.back)):
                at = c * held.shape[1] + RIDGE_LANES + j
                for right in range(size):
                    sums += load(held, at - right, _WIDE) * ridges.back[c, down, right]
            store(out, place, sums)


@helper
def _potential(ridges: Ridges, c: int, t: Vector, kind: int) -> tuple[Vector, Vector]:
    """Return psi' / 2 t and psi. For a product, the first is psi'' / 2."""
    square = t * t
    factor = cost = zeros(ridges.floors, _NARROW) + ridges.floors[c]
    for k in range(ridges.pieces.shape[1]):
        a, b = ridges.pieces[c, k, 0], ridges.pieces[c, k, 1]
        r = 1 / sqrt(square * ridges.pieces[c, k, 2] + 1)
        if kind == PRODUCT:
            factor += r * r * r * ((r * r * 3 - 2) * b + a)
        else:
            factor += r * (r * r * b + a)
            cost += (r + r) * (r * b + a) / (r + 1)
    return factor, cost * square


@kernel
def ridge_sums(
    ridges: Ridges,
    images: tuple[Array, Array],
    out: Array,
    totals: Array,
    held: Array,
    kind: int,
    first: int,
    last: int,
) -> None:
    """Add to out (2, samples) the slope at x, its stiffness, or its curvature times v.

    Runs `first` to `last` of blocks add to its rows in turn, so that no two threads meet. totals
    (blocks, filters) gets the cost, or the stiffness. `held` is scratch, with zeros at its ends.
    """
    (x, v), filters, run = images, len(ridges.taps), ridges.blocks_a_run
    spare = filters * held.shape[1]
    for block in range(first * run, min(last * run, len(totals))):
        start = block * RIDGE_BLOCK
        within = start % len(ridges.inside)
        for c in range(filters):
            place, sums = c * held.shape[1] + RIDGE_LANES, zeros(x, _NARROW)
            _filter(ridges, c, x, start, held, place)
            if kind == PRODUCT:
                _filter(ridges, c, v, start, held, spare)
            for j in range(0, RIDGE_BLOCK, len(_NARROW)):
                t, inside = load(held, place + j, _NARROW), load(ridges.inside, within + j, _NARROW)
                factor, cost = _potential(ridges, c, t, kind)
                factor *= inside
                if kind == SLOPE:
                    sums += cost * inside
                    factor *= t
                elif kind == PRODUCT:
                    factor *= load(held, spare + j, _NARROW)
                else:
                    sums += factor
                store(held, place + j, factor)
            totals[block, c] = total(sums)
        _filter_back(ridges, held, out, block // run % 2 * out.shape[1] + start)
