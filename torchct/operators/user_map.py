"""An operator of the user's own, and the quick test that it must pass."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual
from torch.utils.weak import WeakIdKeyDictionary

from torchct._derivatives import (
    check_forward_mode_is_single,
    is_transformed,
    may_be_differentiated,
    refusing,
)
from torchct.operators.linear import probed_diagonal
from torchct.operators.projector import Projector

_MISMATCH = 0.01  # relative, which allows for half precision
_PASSED: Any = WeakIdKeyDictionary()  # each operator's shape of data
_FIRST_ONLY = (
    "The parameters of your own operator have first derivatives only. If they are not being"
    " learned, freeze them with requires_grad_(False)."
)


@dataclass(frozen=True, eq=False)
class UserMap:
    """A user's pair of functions. Each is the other's gradient, so they may leave torch."""

    owner: Callable[..., Tensor]
    adjoint: Callable[..., Tensor]
    item_axes: int
    projector: Projector | None = None  # that it wraps

    def __call__(self, x: Tensor) -> Tensor:
        # The result still carries gradients to any parameters of the user's own.
        return _WithAdjoint.apply(x, self.owner(x.detach()), self)

    @property
    def T(self) -> "UserMap":
        return UserMap(self.adjoint, self.owner, self.item_axes)

    def for_data(self, y: Tensor) -> "tuple[UserMap, torch.Size]":
        """Test it on data like y. Return it with any projector that it wraps, and x's shape."""
        shape = self.adjoint(y.detach()).shape
        can_read = not (y.is_meta or torch.compiler.is_compiling() or is_transformed())
        if can_read and y.numel():
            with suppress(TypeError):  # Some objects take no weak reference.
                can_read = _PASSED.get(self.owner) != y.shape
        if can_read and y.numel():
            _check(self, y.detach(), shape)
            with suppress(TypeError):
                _PASSED[self.owner] = y.shape
        held = [getattr(self.owner, "projector", None), *_members(self.owner)]
        for A in (A for A in held if isinstance(A, Projector)):
            axes = len(A.input_shape)
            fits = (A.input_shape, A.output_shape) == (shape[-axes:], y.shape[-axes:])
            if fits and axes <= self.item_axes and shape[:-axes] == y.shape[:-axes]:
                return replace(self, projector=A), shape
        return self, shape

    def _gram_diagonal(self, weights: Tensor) -> Tensor:
        probed = probed_diagonal(self.T, weights, self.item_axes)
        if self.projector is None:
            return probed
        # The probes are too noisy for a filter to work between, but they do give the scale.
        smooth = self.projector._gram_diagonal(weights)
        axes = tuple(range(-len(self.projector.input_shape), 0))
        return smooth * (probed.sum(axes, True) / smooth.sum(axes, True)).nan_to_num(0)


def _members(owner: object) -> list[object]:
    if isinstance(owner, nn.Module):
        return list(owner.modules())
    return list(getattr(owner, "__dict__", {}).values())


@torch.no_grad()
def _check(A: UserMap, y: Tensor, shape: torch.Size) -> None:
    """Refuse an operator for which a solve would report a minimum that is none."""
    name, axes = f"The operator, a {type(A.owner).__name__},", A.item_axes
    generator = torch.Generator().manual_seed(0)
    probe = torch.randn(y.shape, generator=generator, device="cpu").to(y)
    if math.prod(y.shape[:-axes]) > 1:  # The other items must then stay 0.
        probe.view(-1, *y.shape[-axes:])[1:] = 0
    pulled = A.adjoint(probe)
    x = pulled / pulled.abs().max().clamp(min=torch.finfo(y.dtype).tiny)
    seen = A.owner(x)
    if seen.shape != y.shape:
        raise ValueError(
            f"{name} maps its adjoint's shape {tuple(shape)} to {tuple(seen.shape)}, but the data"
            f" have shape {tuple(y.shape)}."
        )

    # A curve shows at the size of the data, and an offset or a clamp shows with the other sign.
    factor = -2 * (y.abs().max() / seen.abs().max()).nan_to_num(1, 1).where(y.any(), 1)
    if not (A.owner(factor * x) / factor - seen).norm() <= _MISMATCH * seen.norm():
        raise ValueError(
            f"{name} is not linear: A(c x) differs from c A(x). Move an offset into the data. For"
            " a nonlinear model of each ray, give PenalisedLikelihood a likelihood of your own."
        )
    for data, image in (probe, pulled), (seen, A.adjoint(seen)):
        there, back = (seen * data).sum().item(), (x * image).sum().item()
        if not abs(there - back) <= _MISMATCH * abs(there):
            raise ValueError(
                f"{name} does not match its adjoint: y . A(x) is {there:.4g}, but A.T(y) . x is"
                f" {back:.4g}. A.T must be the transpose, not an inverse such as FBP."
            )
    if math.prod(y.shape[:-axes]) > 1:
        others = seen.reshape(-1, *y.shape[-axes:])[1:]
        if shape[:-axes] != y.shape[:-axes] or others.norm() > _MISMATCH * seen.norm():
            raise ValueError(
                f"{name} mixes more than the last {axes} axes, which make one item. Give it an"
                f" attribute item_axes = {axes + 1} or more, the same for images and for data."
            )


class _WithAdjoint(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, result: Tensor, user_map: UserMap) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, _, ctx.map = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: Any, push: Tensor | None) -> tuple[Tensor | None, Tensor | None, None]:
        if push is None:
            return None, None, None
        to_x = ctx.map.T(push) if ctx.needs_input_grad[0] else None
        if ctx.needs_input_grad[1] and may_be_differentiated():
            push = push + refusing(1, _FIRST_ONLY, *ctx.saved_tensors)
        return to_x, push, None

    @staticmethod
    def jvp(ctx: Any, d_x: Tensor | None, d_result: Tensor | None, _: None) -> Tensor:
        check_forward_mode_is_single()
        if d_result is None:
            return ctx.map(d_x)
        d_result = d_result + refusing(1, _FIRST_ONLY, unpack_dual(*ctx.saved_tensors).primal)
        return d_result if d_x is None else ctx.map(d_x) + d_result
