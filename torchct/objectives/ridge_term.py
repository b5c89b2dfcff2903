"""A ridge prior as a term of a cost, with compiled derivatives."""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from torchct._parameters import Setting, item_or_map
from torchct.kernels.tables import PRODUCT, SLOPE, STIFFNESS
from torchct.objectives.priors import Prior
from torchct.objectives.ridge_sums import ridge_sums
from torchct.objectives.ridges import RidgePrior
from torchct.objectives.terms import Curvature, Outline, Term, tensors_in
from torchct.operators.maps import Identity


@dataclass(frozen=True)
class RidgeTerm(Prior):
    penalty: RidgePrior

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Autograd keeps every filter's response, so it is used only if they need gradients."""
        is_learned = u.requires_grad or any(t.requires_grad for t in tensors_in(self.penalty))
        if is_learned or torch.autograd.forward_ad._current_level >= 0:
            return super().model(u)
        return self.beta * self._sums(SLOPE, u)[0] * self.penalty._delta_for(u), u.new_zeros(())

    @torch.no_grad()
    def value_and_slope(self, u: Tensor) -> tuple[Tensor, Tensor]:
        (slope, costs), delta = self._sums(SLOPE, u), self.penalty._delta_for(u)
        costs = (costs.sum(-1)[..., None, None] * delta**2).sum([*range(-self.axes, 0)], True)
        return (self.beta * costs).to(u), slope * (self.beta * delta)

    @torch.no_grad()
    def outlines(self, u: Tensor) -> list[Outline]:
        diagonal, stiffnesses = self._sums(STIFFNESS, u)
        means = stiffnesses.flatten(0, -2).mean(0) if u.ndim > 2 else stiffnesses
        return [Outline(self.beta * diagonal, partial(self._response, (means / means.sum()).to(u)))]

    def hessian(self, u: Tensor) -> list[Term]:
        def product(v: Tensor) -> Tensor:
            return self.beta.detach() * self._sums(PRODUCT, u, v)[0]

        return [Curvature(self.map, product, self.outlines(u))]

    def learnable(self, x: Tensor) -> bool:
        return Term.learnable(self, x)

    @cached_property
    @torch.no_grad()
    def _tables(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.penalty._tables()

    @torch.no_grad()
    def _sums(self, kind: int, u: Tensor, v: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """At u / delta; and (..., filters), their totals in each slice."""
        x, normals = u / self.penalty._delta_for(u), list(self.penalty._normals())
        if len(normals) == 1:
            planes = x.reshape(-1, *x.shape[-2:])
            along = planes if v is None else v.reshape(planes.shape)
            sums, totals = ridge_sums(self._tables, kind, planes, along)
            return sums.reshape(x.shape), totals.view(*x.shape[:-2], -1)
        whole, total = torch.zeros_like(x), x.new_zeros((), dtype=torch.float64)
        for axis in normals:
            turned = whole.movedim(axis, -3)
            planes = x.movedim(axis, -3).flatten(0, -3)
            along = planes if v is None else v.movedim(axis, -3).flatten(0, -3)
            sums, totals = ridge_sums(self._tables, kind, planes, along)
            turned.add_(sums.view(turned.shape), alpha=1 / 3)
            total = total + totals.view(*turned.shape[:-2], -1).sum(-2, keepdim=True) / 3
        return whole, total

    def _response(self, weights: Tensor, impulse: Tensor) -> Tensor:
        """Of sum_c weights_c h_c' h_c."""
        taps = self._tables[0].to(impulse)
        margin = taps.shape[1] - 1
        kernel = conv2d(taps[None], (taps * weights[:, None, None])[None], padding=margin)
        response = torch.zeros_like(impulse)
        for axis in self.penalty._normals():
            turned = impulse.movedim(axis, -3) if impulse.ndim > 2 else impulse
            planes = conv2d(turned.reshape(-1, 1, *turned.shape[-2:]), kernel, padding=margin)
            planes = planes.view(turned.shape)
            response += planes.movedim(-3, axis) if impulse.ndim > 2 else planes
        return response


def ridge_term(penalty: RidgePrior, beta: Setting, zero: Tensor, least_axes: int) -> Prior:
    if zero.ndim < penalty.axes:
        raise ValueError(
            f"This RidgePrior spans 3 axes, but the unknown has shape {tuple(zero.shape)}. For a"
            " single slice, use axes=2."
        )
    beta, axes = item_or_map("beta", beta, zero), max(penalty.axes, least_axes)
    if beta.shape[-axes:].numel() > 1:
        raise ValueError("With a RidgePrior, beta cannot be a map. Give a number, or one an item.")
    kind = RidgeTerm if zero.is_cpu else Prior
    return kind(Identity(), penalty, beta, axes, by_slice=axes > penalty.axes)
