"""An operator of the user's own, and the quick test that it must pass."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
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

    owner: object
    forward: Callable[..., Tensor]
    adjoint: Callable[..., Tensor]
    item_axes: int
    projector: Projector | None = None  # that it wraps

    def __call__(self, x: Tensor) -> Tensor:
        # The result still carries gradients to any parameters of the user's own.
        return _WithAdjoint.apply(x, self.forward(x.detach()), self)

    @property
    def T(self) -> "UserMap":
        return UserMap(self.owner, self.adjoint, self.forward, self.item_axes)

    @property
    def name(self) -> str:
        return f"The operator {type(self.owner).__name__}"

    def for_data(self, y: Tensor) -> "tuple[UserMap, torch.Size]":
        """Test it on data like y. Return it with any projector that it wraps, and x's shape."""
        if y.ndim < self.item_axes:
            raise ValueError(f"item_axes is {self.item_axes}, but the data are {tuple(y.shape)}.")
        if not isinstance(pulled := self.adjoint(y.detach()), Tensor):
            raise TypeError(f"{self.name} must return tensors: use torch.as_tensor.")
        is_due = y.numel() and not (y.is_meta or torch.compiler.is_compiling() or is_transformed())
        with suppress(TypeError):  # Some objects take no weak reference.
            is_due = is_due and _PASSED.get(self.owner) != y.shape
        if is_due:
            _check(self, y.detach(), pulled.shape)
            with suppress(TypeError):
                _PASSED[self.owner] = y.shape
        shape, held = pulled.shape, [getattr(self.owner, "projector", None), *self.members()]
        for A in (A for A in held if isinstance(A, Projector)):
            axes = len(A.input_shape)
            fits = (A.input_shape, A.output_shape) == (shape[-axes:], y.shape[-axes:])
            if fits and axes <= self.item_axes and shape[:-axes] == y.shape[:-axes]:
                return replace(self, projector=A), shape
        return self, shape

    def members(self) -> list[object]:
        """Return the arrays and the modules that it holds, and theirs."""
        found: list[object] = []
        for value in self.owner, *getattr(self.owner, "__dict__", {}).values():
            if isinstance(value, nn.Module):
                found += [*value.modules(), *value.parameters(), *value.buffers()]
            found += [value] * isinstance(value, Tensor | np.ndarray)
        return found

    def check_unchanged(self, members: list[object], x: Tensor, result: Tensor) -> None:
        """Raise if it no longer has these members, and no longer maps x to that result."""
        is_same = [*map(id, members)] == [*map(id, self.members())]
        if not (is_same or torch.allclose(self.forward(x.detach()), result)):
            raise RuntimeError(
                f"{self.name} has changed since it was used, so the gradient would be wrong. Call"
                " backward() first, or make a new operator for each mask or set of parameters."
            )

    def check_learns_both_ways(self, x: Tensor) -> None:
        """A solve's gradient to the operator's own parameters has a part from each direction."""
        y = self.forward(x.detach())
        if y.requires_grad != self.adjoint(y.detach()).requires_grad:
            raise ValueError(
                f"{self.name} has gradients to its parameters in only one of A(x) and A.T(y). Write"
                " both in torch, with create_graph=True for autograd.grad; or freeze them."
            )

    def _gram_diagonal(self, weights: Tensor) -> Tensor:
        probed = probed_diagonal(self.T, weights, self.item_axes)
        if self.projector is None:
            return probed
        # The probes are too noisy for a filter to work between, but they do give the scale.
        smooth = self.projector._gram_diagonal(weights)
        axes = tuple(range(-len(self.projector.input_shape), 0))
        return smooth * (probed.sum(axes, True) / smooth.sum(axes, True)).nan_to_num(0)


@torch.no_grad()
def _check(A: UserMap, y: Tensor, shape: torch.Size) -> None:
    """Refuse an operator for which a solve would report a minimum that is none."""
    name, axes, generator = A.name, A.item_axes, torch.Generator().manual_seed(0)
    probe = torch.randn(y.shape, generator=generator, device="cpu").to(y)
    pulled = A.adjoint(probe)
    x = pulled / pulled.abs().max().clamp(min=torch.finfo(y.dtype).tiny)
    seen = A.forward(x)
    if seen.shape != y.shape:
        raise ValueError(
            f"{name} maps its adjoint's shape {tuple(shape)} to {tuple(seen.shape)}, but the data"
            f" have shape {tuple(y.shape)}."
        )

    # A curve shows at the size of the data, and an offset or a clamp shows with the other sign.
    factor = -2 * (y.abs().max() / seen.abs().max()).nan_to_num(1, 1).where(y.any(), 1)
    if not (A.forward(factor * x) / factor - seen).norm() <= _MISMATCH * seen.norm():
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
    if any(_mixes(A, probe, bit) for bit in range((y.shape[:-axes].numel() - 1).bit_length())):
        raise ValueError(
            f"{name} mixes more than the last {axes} axes, which make one item. Give it an"
            f" attribute item_axes = {axes + 1} or more, the same for images and for data."
        )


def _mixes(A: UserMap, probe: Tensor, bit: int) -> bool:
    """Return whether the items whose number has this bit reach any of the others."""
    batch = probe.shape[: -A.item_axes]
    chosen = (torch.arange(batch.numel(), device=probe.device) >> bit).view(batch) % 2 == 1
    pulled = A.adjoint(probe * chosen.view(*batch, *[1] * A.item_axes))
    return (
        pulled.shape[: -A.item_axes] != batch or pulled[~chosen].norm() > _MISMATCH * pulled.norm()
    )


class _WithAdjoint(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, result: Tensor, user_map: UserMap) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, result, ctx.map = inputs
        ctx.members = ctx.map.members()
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(x, result)
        ctx.save_for_forward(x, result)

    @staticmethod
    def backward(ctx: Any, push: Tensor | None) -> tuple[Tensor | None, Tensor | None, None]:
        if push is None:
            return None, None, None
        x, result = ctx.saved_tensors
        ctx.map.check_unchanged(ctx.members, x, result)
        to_x = ctx.map.T(push) if ctx.needs_input_grad[0] else None
        if ctx.needs_input_grad[1] and may_be_differentiated():
            push = push + refusing(1, _FIRST_ONLY, x)
        return to_x, push, None

    @staticmethod
    def jvp(ctx: Any, d_x: Tensor | None, d_result: Tensor | None, _: None) -> Tensor:
        check_forward_mode_is_single()
        if d_result is None:
            return ctx.map(d_x)
        d_result = d_result + refusing(1, _FIRST_ONLY, unpack_dual(ctx.saved_tensors[0]).primal)
        return d_result if d_x is None else ctx.map(d_x) + d_result
