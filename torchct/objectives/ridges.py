"""A learned penalty: filters, each with a potential of its own."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeGuard, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from torchct._checks import count, one_of, real_tensor, working_dtype
from torchct._parameters import Setting, WithSettings, item_or_map, register
from torchct.objectives.penalties import function_behind
from torchct.objectives.priors import last_axes
from torchct.objectives.ridge_files import (
    SIZES,
    load_ridges,
    save_ridges,
    shipped_ridges,
    weight_shapes,
)
from torchct.objectives.ridge_planes import costs
from torchct.units import WATER

_USUAL_DELTA = 0.02  # of the object's level, at the usual noise
_USUAL_NOISE, _NOISES = 0.05, (0.004, 0.5)  # of that level too
DEFAULT_DELTA = _USUAL_DELTA * WATER
# The most that b / a may be. Up to a half, psi'' cannot be negative.
_CONVEX_BEND, _WEAK_BEND = 0.5, 8.0
_FIRST_FILTERS = (1, 0.75), (2, 0.75), (3, 0.75), (2, 1.3), (3, 1.2), (4, 0.8)  # order, pixels


class RidgePrior(WithSettings):
    """A learned penalty, after Goujon et al. (2023 and 2024).

        R(x) = delta^2 sum_c sum_j psi_c([h_c * x]_j / delta)

    The filters h_c have a mean of 0 and a norm of 1, and the image's edges are repeated. Each
    potential is a parabola and two rounded kinks:

        psi(t) = q t^2 + sum_kinks 2 t^2 r (a + b r) / (1 + r),  r = (1 + t^2 / s^2)^-1/2

    Every q, a, b and s is positive, and b <= a / 2 makes R convex, whatever training does. It maps
    (..., rows, columns) in 1/mm to one value an item. A new one is untrained: see `pretrained`.

    Args:
        delta: in 1/mm: a number or one an item. With None, `ImagePWLS` takes it from the noise and
            contrast of each item's data, and elsewhere it is 20 HU.
        filters: their number.
        size: their side in pixels: odd, from 3 to 15.
        convex: if False, b may reach 8 a. R is then weakly convex, and strong edges are sharper.
        axes: 2 for images. With 3, a volume is one item, and R is the mean over its three families
            of planes. None is 2, but for `ImagePWLS` on a cone or a helix with near-cubic voxels.
    """

    delta: Setting | None
    most_bend: Tensor

    def __init__(
        self,
        delta: Setting | None = None,
        filters: int = 24,
        size: int = 5,
        *,
        convex: bool = True,
        axes: int | None = None,
    ) -> None:
        super().__init__()
        one_of("size", size, SIZES)
        one_of("convex", convex, (True, False))
        one_of("axes", axes, (None, 2, 3))
        self.axes = axes
        self.register_buffer("most_bend", torch.tensor(_CONVEX_BEND if convex else _WEAK_BEND))
        if delta is None:
            self.delta = None
        else:
            register(self, "delta", delta)
        self.taps = nn.Parameter(_first_filters(count("filters", filters), size))
        self.log_floors = nn.Parameter(torch.full((filters,), math.log(0.1 / filters)))
        self.log_weights = nn.Parameter(
            (torch.tensor([10.0, 2.0]) / filters).log().repeat(filters, 1)
        )
        self.log_widths = nn.Parameter(torch.tensor([0.8, 4.0]).log().repeat(filters, 1))
        self.bends = nn.Parameter(torch.full((filters, 2), 0.0 if convex else -2.5))
        self.exponents = nn.Parameter(torch.tensor([0.6, 0.6]))

    @property
    def convex(self) -> bool:
        """Whether R is convex, whatever its weights."""
        return bool(self.most_bend <= _CONVEX_BEND)

    @classmethod
    def pretrained(
        cls,
        file: str | Path | None = None,
        *,
        delta: Setting | None = None,
        convex: bool | None = None,
        axes: int | None = None,
    ) -> Self:
        """A prior with trained weights, which are frozen until you call `requires_grad_()`.

        Args:
            file: from `save`; the default is torchct's own weights.
            delta: as for the class.
            convex: False takes our weakly convex weights. A file says for itself which it holds.
            axes: as for the class.
        """
        one_of("convex", convex, (None, True, False))
        if not isinstance(file, str | PathLike | None):
            raise TypeError(f"file must be the path of a prior.json, not {file!r}.")
        path = shipped_ridges(convex in (None, True)) if file is None else Path(file).expanduser()
        plain = load_ridges(path)
        if convex not in (None, plain["convex"]):
            kind = "convex" if plain["convex"] else "weakly convex"
            raise ValueError(f"{path} holds a {kind} prior. Leave out convex={convex}.")
        return from_plain(cls, plain, delta, axes)

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Save the weights as a versioned JSON file, without `delta` and `axes`."""
        save_ridges(Path(path).expanduser(), as_plain(self), overwrite)

    def forward(self, x: Tensor) -> Tensor:
        axes = self.axes or 2
        x = real_tensor("x", x, ("slices", "rows", "columns")[-axes:])
        u = x.to(working_dtype(x.dtype))
        delta = self._delta_for(u)
        total = costs(u / delta, [table.to(u) for table in self._tables()], axes)
        return (total * last_axes(delta.expand_as(u), [0] * axes) ** 2).to(x.dtype)

    def extra_repr(self) -> str:
        filters, size, _ = self.taps.shape
        return f"{filters} filters of {size} x {size}, convex={self.convex}, axes={self.axes}"

    def _tables(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the filters, each one's q, and a, b and 1 / s^2 as (filters, kinks, 3)."""
        taps = _of_unit_norm(self.taps - self.taps.mean((1, 2), keepdim=True))
        ratio = self.bends.sigmoid() * self.most_bend
        a = self.log_weights.exp() / (1 + ratio)
        pieces = torch.stack([a, a * ratio, (-2 * self.log_widths).exp()], -1)
        return taps, self.log_floors.exp(), pieces

    def _delta_for(self, x: Tensor) -> Tensor:
        own = DEFAULT_DELTA if self.delta is None else self.delta
        delta = item_or_map("delta", own, x, may_be_zero=False)
        if delta.shape[-(self.axes or 2) :].numel() > 1:
            raise ValueError("A RidgePrior's delta cannot be a map. Give a number, or one an item.")
        return delta


Ridges = TypeVar("Ridges", bound=RidgePrior)


def as_plain(prior: RidgePrior) -> dict[str, Any]:
    weights = {name: getattr(prior, name).tolist() for name in weight_shapes(0, 0)}
    return {"convex": prior.convex, **weights}


def from_plain(
    kind: type[Ridges], plain: Mapping[str, Any], delta: Setting | None, axes: int | None
) -> Ridges:
    prior = kind(
        delta, len(plain["taps"]), len(plain["taps"][0]), convex=plain["convex"], axes=axes
    )
    for name in weight_shapes(0, 0):
        setattr(prior, name, nn.Parameter(torch.tensor(plain[name], dtype=prior.taps.dtype), False))
    return prior


def is_ridges(penalty: nn.Module) -> TypeGuard[RidgePrior]:
    """Return whether it is a `RidgePrior` with no `forward` of its own, which could differ."""
    return function_behind(penalty, "forward") is RidgePrior.forward


def suited(prior: RidgePrior, level: Setting, noise: Setting) -> tuple[Tensor, Tensor]:
    """Return delta, and the usual beta over the data's curvature, from the learned exponents."""
    level, noise = (torch.as_tensor(value).to(prior.exponents) for value in (level, noise))
    ratio, (for_delta, for_beta) = noise_ratio(level, noise), prior.exponents
    return _USUAL_DELTA * level.maximum(noise) * ratio**for_delta, ratio**for_beta


def noise_ratio(level: Tensor, noise: Tensor) -> Tensor:
    """Return the noise relative to the object's level, as a multiple of the usual ratio."""
    return (noise / level.maximum(noise)).clamp(*_NOISES) / _USUAL_NOISE


def _first_filters(filters: int, size: int) -> Tensor:
    """Return the untrained filters: derivatives of Gaussians, each in eight directions."""
    down, right = torch.meshgrid(*[torch.arange(size) - size // 2.0] * 2, indexing="ij")
    taps = []
    for n in range(filters):
        order, width = _FIRST_FILTERS[n // 8 % len(_FIRST_FILTERS)]
        turn = (n % 8 + n // (8 * len(_FIRST_FILTERS)) / 3) * math.pi / 8
        t = (right * math.cos(turn) + down * math.sin(turn)) / width
        hermite = torch.special.hermite_polynomial_he(t, order)
        taps.append(hermite * (-(down**2 + right**2) / 2 / width**2).exp())
    return _of_unit_norm(torch.stack(taps))


def _of_unit_norm(taps: Tensor) -> Tensor:
    return normalize(taps.flatten(1)).view_as(taps)
