"""Vectors that hold the two samples either side of a fixed-point place, in several rows at once.

A place's upper 32 bits count cells of a table, each cell a vector of lanes, and its lower 32 bits
are the weight of the next cell. Taps are laid out as (rows, left and right, lanes).
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchct.kernels.vectors import VectorType, address, shuffle

FULL_WEIGHT = 2.0**31


def _places(
    context: Any, builder: Any, signature: Any, args: Any, lanes: int, rows: int
) -> Iterator[Any]:
    """Yield the addresses of the taps of table args[0], from place args[1] in steps of args[2]."""
    table, place, step = args[:3]
    tap = VectorType(signature.args[0].dtype, 2 * lanes)
    for _ in range(rows):
        index = builder.mul(builder.ashr(place, place.type(32)), place.type(lanes))
        yield address(context, builder, signature, (table, index), tap)
        place = builder.add(place, step)


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return parts[0]


@intrinsic
def load_taps(typing: Any, table: Any, place: Any, step: Any, lanes: Any, rows: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _places(context, builder, signature, args, lanes.count, rows.count)
        if lanes.count > 1:
            return _joined(builder, [builder.load(at, align=4) for at in places])
        # As one number, a pair is a single instruction to insert.
        whole = ir.IntType(2 * table.dtype.bitwidth)
        pairs = ir.VectorType(whole, rows.count)(ir.Undefined)
        for row, at in enumerate(places):
            pair = builder.load(builder.bitcast(at, whole.as_pointer()), align=4)
            pairs = builder.insert_element(pairs, pair, cgutils.int32_t(row))
        return builder.bitcast(pairs, context.get_value_type(signature.return_type))

    taps = VectorType(table.dtype, 2 * lanes.count * rows.count)
    return taps(table, types.int64, types.int64, lanes, rows), emit


@intrinsic
def store_taps(typing: Any, table: Any, place: Any, step: Any, lanes: Any, taps: Any) -> Any:
    size = 2 * lanes.count

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _places(context, builder, signature, args, lanes.count, taps.count // size)
        for row, at in enumerate(places):
            tap = shuffle(builder, args[4], args[4], range(row * size, (row + 1) * size))
            builder.store(tap, at, align=4)

    return types.void(table, types.int64, types.int64, lanes, taps), emit


def _order(lanes: int, rows: int) -> list[tuple[int, int]]:
    """Return the row and side of each share, so that a shuffle stays within 128 bits if it can."""
    taps = [(row, side) for row in range(rows) for side in range(2)]
    return [tap for half in range(2) for tap in taps if _half(lanes, *tap) == half]


def _half(lanes: int, row: int, side: int) -> int:
    return (2 * row + side) * lanes // 4 % 2


@intrinsic
def shares(typing: Any, place: Any, step: Any, lanes: Any, rows: Any) -> Any:
    """Return the taps' weights as 32 bits each, and what to add to them to go `rows` further.

    The left weight is the right one's complement, so that both wrap round by themselves.
    """
    vector = VectorType(types.int32, 2 * rows.count)
    row, right = zip(*_order(lanes.count, rows.count), strict=True)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        constants = context.get_value_type(vector)

        def repeated(number: Any) -> Any:
            low = builder.trunc(number, cgutils.int32_t)
            first = builder.insert_element(constants(ir.Undefined), low, cgutils.int32_t(0))
            return shuffle(builder, first, first, [0] * vector.count)

        places = builder.add(repeated(args[0]), builder.mul(repeated(args[1]), constants(row)))
        change = builder.mul(
            repeated(args[1]), constants([rows.count * (2 * r - 1) for r in right])
        )
        both = builder.xor(places, constants([r - 1 for r in right])), change
        return context.make_tuple(builder, signature.return_type, both)

    return types.UniTuple(vector, 2)(types.int64, types.int64, lanes, rows), emit


@intrinsic
def weights(typing: Any, bits: Any, lanes: Any) -> Any:
    """Convert `shares` to float32, in which a whole is FULL_WEIGHT, and lay them out as taps."""
    order = _order(lanes.count, bits.count // 2)
    picks = [order.index(tap) for tap in sorted(order) for _ in range(lanes.count)]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halved = builder.lshr(args[0], args[0].type([1] * bits.count))
        reals = builder.sitofp(halved, ir.VectorType(ir.FloatType(), bits.count))
        return shuffle(builder, reals, reals, picks)

    return VectorType(types.float32, len(picks))(bits, lanes), emit


@intrinsic
def lane_sums(typing: Any, taps: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        while (half := sums.type.count // 2) >= lanes.count:
            halves = (shuffle(builder, sums, sums, range(n, n + half)) for n in (0, half))
            sums = builder.fadd(*halves)
        return sums

    return VectorType(taps.dtype, lanes.count)(taps, lanes), emit


@intrinsic
def in_every_tap(typing: Any, values: Any, rows: Any) -> Any:
    picks = list(range(values.count)) * 2 * rows.count

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return shuffle(builder, args[0], args[0], picks)

    return VectorType(values.dtype, len(picks))(values, rows), emit
