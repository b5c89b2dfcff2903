"""Any module as a penalty, with its derivatives from autograd."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchct._derivatives import derivative, recording
from torchct._parameters import Setting, can_inspect, item_or_map
from torchct.objectives.terms import Curvature, Outline, Term, tensors_in
from torchct.operators.maps import Identity

# Impulses this far apart show the Hessian's response. A module that reaches further than half of
# it is only preconditioned less well.
_COMB = 16
_BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm


@dataclass(frozen=True)
class Prior(Term):
    """beta R(u), for a module R that gives values that add up over the last `axes` of u."""

    map: Identity
    penalty: nn.Module
    beta: Tensor
    axes: int
    by_slice: bool = False  # whether R gives a value for each slice of a volume

    majorised = False

    def values(self, u: Tensor) -> Tensor:
        return self.beta * self._of_items(u)

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return derivative(self.values, u) / 2, u.new_zeros(())

    def value_and_slope(self, u: Tensor) -> tuple[Tensor, Tensor]:
        with recording():
            values, slope = self._traced(u.detach().clone().requires_grad_(), again=False)
        return values.detach(), slope

    def outlines(self, u: Tensor) -> list[Outline]:
        return self.hessian(u)[0].outlines(u)

    def rough_curvature(self, u: Tensor) -> Tensor:
        """Return one entry of each item's stiffness, from which a first step is guessed."""
        return last_axes(self.outlines(u)[0].diagonal, [slice(1)] * self.axes)

    def hessian(self, u: Tensor) -> list[Term]:
        with recording():
            at = u.detach().clone().requires_grad_()
            slope = self._traced(at, again=True)[1]

        def product(v: Tensor) -> Tensor:
            if not slope.requires_grad:  # R is linear
                return torch.zeros_like(v)
            with recording():
                return torch.autograd.grad(slope, at, v.clone(), True, materialize_grads=True)[0]

        comb = u.new_zeros(u.shape)
        last_axes(comb, [slice(None, None, _COMB)] * self.axes).fill_(1)
        return [Curvature(self.map, product, [self._outline_from(product(comb))])]

    def learnable(self, x: Tensor) -> bool:
        # A module may hold tensors anywhere.
        return super().learnable(x) or self.values(x.contiguous()).requires_grad

    def _traced(self, at: Tensor, again: bool) -> tuple[Tensor, Tensor]:
        values = self.beta.detach().clone() * self._of_items(at)
        (slope,) = torch.autograd.grad(
            values.sum() / 2, at, create_graph=again, materialize_grads=True
        )
        return values, slope

    def _of_items(self, u: Tensor) -> Tensor:
        values = self.penalty(u)
        values = values.reshape(u.shape[:-2]).sum(-1) if self.by_slice else values
        return values.reshape(*u.shape[: -self.axes], *[1] * self.axes)

    def _outline_from(self, response: Tensor) -> Outline:
        """Build an outline that takes the mean response to the comb's impulses for all pixels."""
        kernel, shape = response, response.shape
        for axis in range(-self.axes, 0):
            period = min(_COMB, shape[axis])
            whole = kernel.narrow(axis, 0, shape[axis] // period * period)
            kernel = whole.unflatten(axis, (-1, period)).mean(axis - 1)
        # If the module reaches far, the other impulses add a floor, whose cut edges would ring.
        if min(kernel.shape[-2:]) == _COMB:
            between = [slice(side // 2, side // 2 + 1) for side in kernel.shape[-self.axes :]]
            kernel = kernel - last_axes(kernel, between)
        diagonal = last_axes(kernel, [slice(1)] * self.axes).abs()
        for axis in range(-self.axes, 0):
            period = kernel.shape[axis]
            place = (torch.arange(period, device=kernel.device) + period // 2) % period
            place = place - period // 2 + shape[axis] // 2
            wide = kernel.new_zeros(*kernel.shape[:axis], shape[axis], *kernel.shape[axis:][1:])
            kernel = wide.index_add(axis, place, kernel)
        return Outline(diagonal.expand(shape), lambda impulse: kernel)


def prior(penalty: nn.Module, beta: Setting, zero: Tensor, least_axes: int = 2) -> Prior:
    """Return the term beta R(x). The shape of R's result says which axes of x make an item."""
    name = type(penalty).__name__
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(zero.shape, generator=generator, device="cpu").to(zero)
    check_batch_norms(penalty, name)
    with recording():
        if any(tensor.is_inference() for tensor in tensors_in(penalty)):
            penalty = copy.deepcopy(penalty)  # into tensors that autograd may use
        try:
            value, again = penalty(x.clone().requires_grad_()), penalty(x.clone())
        except RuntimeError as error:
            raise RuntimeError(
                f"The penalty {name} failed on an x of shape {tuple(x.shape)} in {x.dtype}, with"
                f" autograd on, which the solver needs: {error}"
            ) from error
    fits = isinstance(value, Tensor) and [
        axes
        for axes in range(2, zero.ndim + 1)
        if _trimmed(value.shape) == _trimmed(zero.shape[:-axes])
    ]
    if not fits:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(
            f"A penalty gives one value an item, but for x of shape {tuple(zero.shape)}, {name}"
            f" gave {found}. Sum over the image's axes, to shape {tuple(zero.shape[:-2])}."
        )
    if not value.requires_grad:
        raise ValueError(
            f"{name}'s value has no gradient in x. Compute it with torch, and do not detach it."
        )
    if can_inspect(x) and not torch.allclose(value, again, equal_nan=True):
        raise ValueError(f"{name} gives different values for the same x. Call its .eval() first.")
    beta = item_or_map("beta", beta, zero)
    axes = max(fits[0], least_axes)
    if beta.shape[-axes:].numel() > 1:
        raise ValueError(
            f"{name} has its own forward, which gives one value an item, so beta cannot be a map."
            " Give a number or one value an item, and weight the pixels inside the penalty."
        )
    return Prior(Identity(), penalty, beta, axes, by_slice=axes > fits[0])


def check_batch_norms(module: nn.Module, name: str) -> None:
    if any(isinstance(m, _BATCH_NORMS) and m.training for m in module.modules()):
        raise ValueError(f"{name}'s batch norm mixes items. Call its .eval() first.")


def last_axes(tensor: Tensor, index: Sequence[int | slice]) -> Tensor:
    whole: tuple[Any, ...] = ..., *index
    return tensor[whole]


def _trimmed(shape: torch.Size) -> list[int]:
    sides = list(shape)
    while sides and sides[-1] == 1:
        sides.pop()
    return sides
