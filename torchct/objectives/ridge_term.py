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
from torchct.objectives.priors import Prior, last_axes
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
        return ridge_sums(self._tables, axes, kind, u, v, delta, scale)

    def _response(self, weights: Tensor, impulse: Tensor) -> Tensor:
        """Return the response of sum_c weights_c h_c' h_c to an impulse in each item's middle."""
        taps = self._tables[0].to(impulse)
        margin = taps.shape[1] - 1
        kernel = conv2d(taps[None], (taps * weights[:, None, None])[None], padding=margin)
        response, sides = torch.zeros_like(impulse), impulse.shape[-(self.penalty.axes or 2) :]
        reach = [slice(max(side // 2 - margin, 0), side // 2 + margin + 1) for side in sides]
        near, result = last_axes(impulse, reach), last_axes(response, reach)
        for axis in self.penalty._normals():
            turned = near.movedim(axis, -3) if near.ndim > 2 else near
            planes = conv2d(turned.reshape(-1, 1, *turned.shape[-2:]), kernel, padding=margin)
            planes = planes.view(turned.shape)
            result += planes.movedim(-3, axis) if near.ndim > 2 else planes
        return response


class _Slope(torch.autograd.Function):
    """Half the gradient of R at u. Autograd alone would hold many copies of every response."""

    @staticmethod
    def forward(ctx: Any, term: RidgeTerm, u: Tensor, delta: Tensor, *tables: Tensor) -> Tensor:
        ctx.normals = term.penalty._normals()
        ctx.save_for_backward(u, delta, *tables)
        return term._sums(SLOPE, u, delta)[0]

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
