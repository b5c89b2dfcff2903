"""Which samples a penalty pairs, and how strongly."""

import itertools
import math
from collections.abc import Mapping

from torchct._checks import one_of, positive_number
from torchct.operators.differences import Offset

Neighbours = int | Mapping[Offset, float]


def _by_inverse_distance(axes: int) -> dict[Offset, float]:
    offsets = itertools.product((-1, 0, 1), repeat=axes)
    return {offset: 1 / math.hypot(*offset) for offset in offsets if offset > (0,) * axes}


# Each pair is listed once.
_NAMED: dict[int, dict[Offset, float]] = {
    2: {(0, 1): 1.0},
    4: {(0, 1): 1.0, (1, 0): 0.25},
    8: _by_inverse_distance(2),
    26: _by_inverse_distance(3),
}
EVEN_FOUR: dict[Offset, float] = {(0, 1): 1.0, (1, 0): 1.0}


def pair_weights(neighbours: Neighbours) -> dict[Offset, float]:
    if not isinstance(neighbours, Mapping):
        one_of("neighbours", neighbours, _NAMED)
        return dict(_NAMED[neighbours])
    pairs = {tuple(o): positive_number("A pair's weight", w) for o, w in neighbours.items()}
    lengths = {len(offset) for offset in pairs}
    if lengths not in ({2}, {3}) or any(tuple(-n for n in offset) in pairs for offset in pairs):
        raise ValueError(
            "neighbours must map offsets over the last 2 or 3 axes to weights, each pair once,"
            f" such as {EVEN_FOUR}."
        )
    return pairs
