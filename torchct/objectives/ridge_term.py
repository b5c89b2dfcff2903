"""A ridge prior as a term of a cost, with derivatives in closed form."""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from torchct._parameters import Setting, item_or_map
from torchct.kernels.tables import PRODUCT, SLOPE, STIFFNESS
from torchct.objectives.priors import Prior, last_axes
from torchct.objectives.ridge_planes import normals, slope, torch_sums
from torchct.objectives.ridge_sums import ridge_sums
from torchct.objectives.ridges import RidgePrior
from torchct.objectives.terms import Curvature, Outline, Term
from torchct.operators.maps import Identity


@dataclass(frozen=True)
class RidgeTerm(Prior):
    penalty: RidgePrior

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        x, axes = u / (delta := self.penalty._delta_for(u)), self.penalty.axes or 2
        known = self._sums(SLOPE, u.detach(), u.new_ones(()))[0]
        tables = [table.to(u) for table in self.penalty._tables()]
        return self.beta * delta * slope(x, tables, axes, known), u.new_zeros(())

    @torch.no_grad()
    def value_and_slope(self, u: Tensor) -> tuple[Tensor, Tensor]:
        delta = self.penalty._delta_for(u)
        slope, costs = self._sums(SLOPE, u, self.beta * delta)
        costs = costs.sum(-1).view(*costs.shape[:-1], *[1] * (self.penalty.axes or 2))
        return (self.beta * (costs * delta**2).sum([*range(-self.axes, 0)], True)).to(u), slope

    @torch.no_grad()
    def outlines(self, u: Tensor) -> list[Outline]:
        diagonal, stiffnesses = self._sums(STIFFNESS, u, self.beta)
        totals = stiffnesses.view(-1, stiffnesses.shape[-1]).sum(0)
        return [Outline(diagonal, partial(self._response, (totals / totals.sum()).to(u)))]

    def rough_curvature(self, u: Tensor) -> Tensor:
        reach = self._tables[0].shape[1]  # Nothing further away bears on the first entry.
        return super().rough_curvature(last_axes(u, [slice(reach)] * self.axes))

    def hessian(self, u: Tensor) -> list[Term]:
        def times(v: Tensor) -> Tensor:
            return self._sums(PRODUCT, u, self.beta, v)[0]

        return [Curvature(self.map, times, self.outlines(u))]

    def learnable(self, x: Tensor) -> bool:
        return Term.learnable(self, x)

    @cached_property
    @torch.no_grad()
    def _tables(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.penalty._tables()

    @torch.no_grad()
    def _sums(
        self, kind: int, u: Tensor, scale: Tensor, v: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return `scale` times the kernel's sums at u / delta, and its totals (..., filters)."""
        axes, delta = self.penalty.axes or 2, self.penalty._delta_for(u)
        sums = ridge_sums if u.is_cpu else torch_sums
        return sums(self._tables, axes, kind, u, v, delta, scale)

    def _response(self, weights: Tensor, impulse: Tensor) -> Tensor:
        """Return the response of sum_c weights_c h_c' h_c to an impulse in each item's middle."""
        taps = self._tables[0].to(impulse)
        margin = taps.shape[1] - 1
        kernel = conv2d(taps[None], (taps * weights[:, None, None])[None], padding=margin)
        response, sides = torch.zeros_like(impulse), impulse.shape[-(self.penalty.axes or 2) :]
        reach = [slice(max(side // 2 - margin, 0), side // 2 + margin + 1) for side in sides]
        near, result = last_axes(impulse, reach), last_axes(response, reach)
        for axis in normals(self.penalty.axes or 2):
            turned = near.movedim(axis, -3) if near.ndim > 2 else near
            planes = conv2d(turned.reshape(-1, 1, *turned.shape[-2:]), kernel, padding=margin)
            planes = planes.view(turned.shape)
            result += planes.movedim(-3, axis) if near.ndim > 2 else planes
        return response


def ridge_term(penalty: RidgePrior, beta: Setting, zero: Tensor, least_axes: int) -> Prior:
    if zero.ndim < (own := penalty.axes or 2):
        raise ValueError(
            f"This RidgePrior spans 3 axes, but the unknown has shape {tuple(zero.shape)}. For a"
            " single slice, use axes=2."
        )
    beta, axes = item_or_map("beta", beta, zero), max(own, least_axes)
    if beta.shape[-axes:].numel() > 1:
        raise ValueError("With a RidgePrior, beta cannot be a map. Give a number, or one an item.")
    return RidgeTerm(Identity(), penalty, beta, axes, by_slice=axes > own)
