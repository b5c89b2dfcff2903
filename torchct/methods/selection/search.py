"""The search for the beta of least error, whatever the measure."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchct._checks import positive_number
from torchct._findings import doubt

_STEP = math.log(3)
_ENOUGH_TRIALS, _MOST_TRIALS = 6, 9


@dataclass(frozen=True)
class BetaChoice:
    """What `choose_beta` found.

    Attributes:
        beta: the best.
        risks: from each beta that was tried to its estimated mean squared error, in 1/mm^2.
    """

    beta: float
    risks: dict[float, float]


def _has_levelled(risks: list[float], level: float) -> bool:
    """Return whether the risk has levelled over the last two steps, or one at the final trial."""
    least, second, third, *_ = sorted(risks)
    return (third if len(risks) < _MOST_TRIALS else second) - least < level * least


def search(
    risk: Callable[[float], float],
    start: float,
    level: float = 0.0,
    is_wary: bool = False,
    rises_first: bool = False,
) -> BetaChoice:
    """Walk downhill in ln beta by growing steps, then take the foot of a parabola.

    The walk also ends where two steps have gained less than the share `level` of the risk. One
    that `is_wary` of its risk stays within two steps of the start. The first step is down, unless
    it `rises_first`.
    """
    risks: dict[float, float] = {}
    at = math.log(positive_number("start", start))
    while True:
        risks[at] = risk(math.exp(at))
        places = sorted(risks)
        best = places.index(at := min(places, key=risks.__getitem__))
        if 0 < best < len(places) - 1:
            around = places[best - 1 : best + 2]
            a, b, _ = np.polyfit(np.subtract(around, at), [risks[p] for p in around], 2)
            at -= b / (2 * a) if a > 0 else 0
            narrow = around[2] - around[0] < 2.01 * _STEP
            if narrow or len(risks) >= _ENOUGH_TRIALS:
                break
            wider = max(around[::2], key=lambda end: abs(end - around[1]))
            at = around[1] + math.copysign(
                min(_STEP, abs(wider - around[1]) / 2), wider - around[1]
            )
        elif (is_wary and len(risks) == 3) or (
            len(risks) > 3 and _has_levelled([risks[p] for p in places], level)
        ):
            break
        elif len(risks) == _MOST_TRIALS:
            doubt(
                f"The estimated error still falls at beta = {math.exp(at):.3g}, where the search"
                " ends. Check the noise model, or state beta.",
                stacklevel=2,
            )
            break
        else:
            rises = best or (rises_first and len(risks) == 1)
            at += _STEP * max(1, len(risks) - 2) * (1 if rises else -1)
    return BetaChoice(math.exp(at), {math.exp(place): risks[place] for place in places})
