"""How far to go along a line, so that the cost does not rise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchct.objectives.problem import add_up
from torchct.solvers.running_terms import RunningTerm

_PARABOLAS = 2
_MOST_TRIALS = 30
_FLAT = 0.1  # of the first slope


class _Line:
    def __init__(self, terms: Sequence[RunningTerm], direction: Tensor) -> None:
        self.terms, self.first = terms, [running.aim(direction) for running in terms]

    def parabolas(self, step: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [
            (slope.addcmul(step, h), h) if running.term.nearly_quadratic else running.parabola(step)
            for running, (slope, h) in zip(self.terms, self.first, strict=True)
        ]

    def rise(self, step: Tensor, parabolas: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
        """Return how much the cost rises over a step.

        Our own terms take it from their slopes, which rounding does not drown.
        """
        return add_up(
            step * (before[0] + after[0]) if running.term.majorised else running.rise(step)
            for running, before, after in zip(self.terms, self.first, parabolas, strict=True)
        )


def line_search(
    terms: Sequence[RunningTerm], direction: Tensor, moving: Tensor, most: Tensor | None
) -> Tensor:
    """Return each item's step along the direction, up to `most`."""
    line = _Line(terms, direction)
    step = -_beyond_foot(line.first)
    if not all(running.term.majorised for running in terms):
        return _bracketed(
            line, _at_most(step, most) * moving, step + torch.inf if most is None else most
        )
    if not all(running.term.nearly_quadratic for running in terms):
        for _ in range(_PARABOLAS - 1):  # Each lies above the cost.
            step = _at_most(step, most)
            step = step - _beyond_foot(line.parabolas(step))
    return _at_most(step, most) * moving


def _at_most(step: Tensor, most: Tensor | None) -> Tensor:
    return step if most is None else step.minimum(most)


def _bracketed(line: _Line, step: Tensor, most: Tensor) -> Tensor:
    """Find the step by secants on the slope, between one too short and one too long."""
    first = add_up(slope for slope, _ in line.first)
    # A cost is a sum of many parts, which may cancel, so its last digits are rounding.
    costs = (running.cost().abs() for running in line.terms if not running.term.majorised)
    slack = torch.finfo(step.dtype).eps ** (2 / 3) * add_up(costs)
    step = torch.where(first < 0, step.abs(), 0)
    short, short_slope, long, long_slope = 0 * step, first, step + torch.inf, first * torch.nan
    done = step == 0
    for _ in range(_MOST_TRIALS):
        parabolas = line.parabolas(step)
        slope = add_up(slope for slope, _ in parabolas)
        lower = (line.rise(step, parabolas) <= slack) & slope.isfinite()
        done = done | (lower & ((slope.abs() <= -_FLAT * first) | ((slope < 0) & (step >= most))))
        if not step.is_meta and done.all():
            return step
        onward = lower & (slope < 0)
        beyond = step + (step - short) * (slope / (short_slope - slope)).nan_to_num(-1)
        beyond = torch.where(beyond > step, beyond.minimum(10 * step), 4 * step)
        short, short_slope = step.where(onward, short), slope.where(onward, short_slope)
        long, long_slope = long.where(onward, step), long_slope.where(onward, slope)
        share = torch.where(long_slope > 0, short_slope / (short_slope - long_slope), 0.3)
        between = short + (long - short) * share.clamp(0.05, 0.9)
        step = step.where(done, between.where(long.isfinite(), beyond).minimum(most))
    return step.where(done, short)


def _beyond_foot(parabolas: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    return ratio(add_up(p[0] for p in parabolas), add_up(p[1] for p in parabolas))


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide, giving 0 where that is not finite."""
    return (numerator / denominator).nan_to_num_(0, 0, 0)
