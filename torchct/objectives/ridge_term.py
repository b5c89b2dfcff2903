"""A ridge prior as a term of a cost, with compiled derivatives."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from torchct._derivatives import in_forward_mode, recording
from torchct._parameters import Setting, item_or_map
from torchct.kernels.tables import PRODUCT, SLOPE, STIFFNESS
from torchct.objectives.priors import Prior
from torchct.objectives.ridge_sums import ridge_sums
from torchct.objectives.ridges import RidgePrior, responses
from torchct.objectives.terms import Curvature, Outline, Term
from torchct.operators.maps import Identity

_RESPONSES_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class RidgeTerm(Prior):
    penalty: RidgePrior

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        if u.requires_grad or in_forward_mode():
            return super().model(u)
        tables = (table.to(u) for table in self.penalty._tables())
        slope = _Slope.apply(self, u, self.penalty._delta_for(u), *tables)
        return self.beta * slope, u.new_zeros(())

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
        def times(v: Tensor) -> Tensor:
            return self.beta.detach() * self._sums(PRODUCT, u, v)[0]

        return [Curvature(self.map, times, self.outlines(u))]

    def learnable(self, x: Tensor) -> bool:
        return Term.learnable(self, x)

    @cached_property
    @torch.no_grad()
    def _tables(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.penalty._tables()

    @torch.no_grad()
    def _sums(self, kind: int, u: Tensor, v: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the kernel's sums at u / delta, and their totals (..., filters) by slice."""
        x, normals = u / self.penalty._delta_for(u), self.penalty._normals()

        def across(axis: int) -> tuple[Tensor, Tensor]:
            planes = _planes(x, axis)
            return ridge_sums(self._tables, kind, planes, planes if v is None else _planes(v, axis))

        if len(normals) == 1:
            sums, totals = across(-3)
            return sums.reshape(x.shape), totals.view(*x.shape[:-2], -1)
        whole, total = torch.zeros_like(x), x.new_zeros((), dtype=torch.float64)
        for axis in normals:
            turned, (sums, totals) = whole.movedim(axis, -3), across(axis)
            turned.add_(sums.view(turned.shape), alpha=1 / 3)
            total = total + totals.view(*turned.shape[:-2], -1).sum(-2, keepdim=True) / 3
        return whole, total

    def _response(self, weights: Tensor, impulse: Tensor) -> Tensor:
        """Return the response of sum_c weights_c h_c' h_c to an impulse."""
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


class _Slope(torch.autograd.Function):
    """Half the gradient of R at u. Autograd alone would hold many copies of every response."""

    @staticmethod
    def forward(ctx: Any, term: RidgeTerm, u: Tensor, delta: Tensor, *tables: Tensor) -> Tensor:
        ctx.normals = term.penalty._normals()
        ctx.save_for_backward(u, delta, *tables)
        return term._sums(SLOPE, u)[0] * delta

    @staticmethod
    def backward(ctx: Any, push: Tensor) -> tuple[Tensor | None, ...]:
        u, *given = ctx.saved_tensors
        with recording():
            delta, *tables = leaves = [t.detach().clone().requires_grad_() for t in given]
            for axis in ctx.normals:
                x, v, scale = (_planes(t, axis) for t in (u, push, delta.expand_as(u)))
                filters = max(1, _RESPONSES_AT_ONCE // x[0].numel())
                planes = max(1, filters // len(tables[0]))
                for n, c in product(range(0, len(x), planes), range(0, len(tables[0]), filters)):
                    own, some = slice(n, n + planes), (t[c : c + filters] for t in tables)
                    work = _work(x[own], v[own], scale[own, :1, :1], *some) / len(ctx.normals)
                    work.backward(inputs=leaves, retain_graph=True)
        return None, None, *(leaf.grad for leaf in leaves)


def _planes(x: Tensor, axis: int) -> Tensor:
    return x[None] if x.ndim == 2 else x.movedim(axis, -3).flatten(0, -3)


def _work(
    x: Tensor, v: Tensor, delta: Tensor, taps: Tensor, floors: Tensor, pieces: Tensor
) -> Tensor:
    """Return the dot product of v with the prior's slope at x."""
    t, stiffness = responses(x / delta, taps), floors[:, None, None]
    for a, b, sharpness in pieces.permute(1, 2, 0)[..., None, None]:
        r = (1 + t * t * sharpness).rsqrt()
        stiffness = stiffness + r * (a + b * r * r)
    return (responses(v * delta, taps) * t * stiffness).sum()


def ridge_term(penalty: RidgePrior, beta: Setting, zero: Tensor, least_axes: int) -> Prior:
    if zero.ndim < (own := penalty.axes or 2):
        raise ValueError(
            f"This RidgePrior spans 3 axes, but the unknown has shape {tuple(zero.shape)}. For a"
            " single slice, use axes=2."
        )
    beta, axes = item_or_map("beta", beta, zero), max(own, least_axes)
    if beta.shape[-axes:].numel() > 1:
        raise ValueError("With a RidgePrior, beta cannot be a map. Give a number, or one an item.")
    kind = RidgeTerm if zero.is_cpu else Prior
    return kind(Identity(), penalty, beta, axes, by_slice=axes > own)
