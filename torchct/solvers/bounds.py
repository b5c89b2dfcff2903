"""The values that a solve may give to each variable."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchct._checks import finite_number
from torchct._parameters import can_inspect


@dataclass(frozen=True)
class Bounds:
    """lower <= x <= upper inside the `support`, and x = 0 outside it. None leaves x free.

    Each tensor broadcasts to x. A variable that has no bound of its own has an infinite one.
    """

    lower: Tensor | None = None
    upper: Tensor | None = None
    support: Tensor | None = None

    @classmethod
    def of(cls, zero: Tensor, nonnegative: Any, upper: Any = None, support: Any = None) -> Self:
        """Make a solver's settings fit an unknown like `zero`."""
        lower = zero.new_zeros(()) if nonnegative is not False else None
        if lower is not None and nonnegative is not True:
            lower = lower.where(_map("nonnegative", nonnegative, zero) != 0, -torch.inf)
        if upper is not None:
            upper = _map("upper", upper, zero).to(zero.dtype)
            if can_inspect(upper) and not (upper >= (-torch.inf if lower is None else lower)).all():
                raise ValueError("upper holds NaN, or lies below the bound of 0 where x >= 0.")
        return cls(lower, upper, None if support is None else _map("support", support, zero) != 0)

    @property
    def is_box(self) -> bool:
        """Whether a variable can run into a bound."""
        return self.lower is not None or self.upper is not None

    def clamped(self, x: Tensor) -> Tensor:
        x = x.clamp(self.lower, self.upper) if self.is_box else x
        return x if self.support is None else x * self.support

    def free(self, x: Tensor) -> Tensor | None:
        """Return where a solution x is not held, or None if nothing can hold it."""
        free = None if self.support is None else self.support.expand_as(x)
        for bound in self.lower, self.upper:
            if bound is not None:
                free = x != bound if free is None else free & (x != bound)
        return free

    def pinned(self, x: Tensor) -> Tensor:
        """Return the same x, whose variables at the upper bound carry that bound's gradient."""
        if self.upper is None:
            return x
        at_top = x == self.upper if self.support is None else (x == self.upper) & self.support
        return self.upper.where(at_top, x)

    def pressed(self, x: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """Return which variables `step` would take to a bound, and x with those at their bound."""
        ahead = x + step
        landed = self.clamped(ahead)
        pressed = landed != ahead
        return pressed, landed.where(pressed, x)

    def bent(self, x: Tensor, direction: Tensor, reach: Tensor) -> Tensor:
        """Shorten each variable's part of a direction, so that `reach` times it is feasible."""
        least, most = (None if b is None else (b - x).div_(reach) for b in (self.lower, self.upper))
        return direction.clamp(least, most)


def checked_map(name: str, value: Any) -> Tensor:
    """Return a mask or a map that a user gave, as a tensor."""
    if not isinstance(value, Tensor | np.ndarray | list | tuple):
        raise TypeError(f"{name} must be a tensor or an array over the image, not {value!r}.")
    return value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))


def _map(name: str, value: float | Tensor, zero: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        return zero.new_full((), finite_number(name, value))
    sides = zip(value.shape[::-1], zero.shape[::-1], strict=False)
    if value.ndim > zero.ndim or any(side not in (1, wanted) for side, wanted in sides):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast to the unknown's"
            f" {tuple(zero.shape)}."
        )
    return value.to(zero.device)
