"""How a list of view angles covers the circle."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# Angles this close (radians) are one view measured twice, even after rounding to float32.
_REPEAT = 2e-6
# The widest gap is the scan's open side if it is this many times the next widest.
_OPENING = 2.5


@dataclass(frozen=True)
class Coverage:
    """Each view stands for the angles nearer to it than to any other; repeats share theirs.

    Attributes:
        widths: the angle that each view stands for.
        positions: each view's angle from the start of the covered arc.
        closed: whether the arc is the whole period.
    """

    widths: Tensor
    positions: Tensor
    closed: bool

    @property
    def arc(self) -> float:
        return self.widths.sum().item()

    @classmethod
    def of(cls, angles: Tensor, period: float) -> "Coverage":
        folded, order = (angles % period).sort()
        gaps = folded.diff(append=folded[:1] + period)

        # Start after the widest gap, so that no group of repeats straddles the ends.
        shift = -int(gaps.argmax()) - 1
        order, gaps = order.roll(shift), gaps.roll(shift)
        ends_group = gaps > _REPEAT
        group = ends_group.cumsum(0) - ends_group.long()
        after = gaps[ends_group]
        before = after.roll(1)

        closed = len(after) == 1 or bool(after[-1] <= _OPENING * after[:-1].max())
        if not closed:
            before[0], after[-1] = after[0], after[-2]
        widths = ((before + after) / 2 / group.bincount())[group]
        positions = before[0] / 2 + gaps.cumsum(0) - gaps
        restore = torch.argsort(order)
        return cls(widths[restore], positions[restore], closed)


def order_around(angles: Tensor) -> Tensor:
    """Return the views' indices in their order around the circle."""
    coverage = Coverage.of(angles, math.tau)
    return (angles % math.tau if coverage.closed else coverage.positions).argsort(stable=True)
