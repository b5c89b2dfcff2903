"""A denoiser D in place of a penalty: it pulls x towards D(x), as in Romano et al. (2017)."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchct._derivatives import recording
from torchct._needs import Needs
from torchct._parameters import Setting, can_inspect, item_or_map
from torchct.objectives.priors import check_batch_norms
from torchct.objectives.terms import Curvature, Outline, Term, tensors_in
from torchct.operators.maps import Identity

_MIXING = 1e-4  # relative, which is above rounding
_NO_GRADIENT = (
    "The denoiser's result has no gradient in its input, so neither has the fixed point. Solve"
    " under torch.no_grad(), or write the denoiser in torch."
)


class Denoiser(nn.Module):
    """Holds a user's module or function, which takes items of so many `axes`."""

    def __init__(self, denoise: Callable[[Tensor], Tensor], axes: int) -> None:
        super().__init__()
        self.denoise, self.axes = denoise, axes

    @property
    def needs(self) -> Needs:
        """How far it looks along a stack of slices."""
        stated = getattr(self.denoise, "needs", None)
        return stated if isinstance(stated, Needs) else Needs(reach=self.axes - 2)


@dataclass(frozen=True)
class Denoising(Term):
    """Has the slope s (u - D(u)). Unless D's Jacobian is symmetric, that is no cost's slope."""

    map: Identity
    denoiser: Denoiser
    strength: Tensor
    has_channel: bool  # whether D takes (items, 1, ...), as torch's layers do
    is_batched: bool  # or else D gets one item at a time

    kinked, symmetric = True, False

    def values(self, u: Tensor) -> Tensor:
        return u * self.model(u)[0]

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return self.strength * (u - self.denoised(u)), self.strength

    def denoised(self, u: Tensor) -> Tensor:
        if self.is_batched:
            return self._applied(u)
        items = u.reshape(-1, *u.shape[-self.denoiser.axes :])
        return torch.stack([self._applied(item) for item in items]).view(u.shape)

    def _applied(self, u: Tensor) -> Tensor:
        x = u.reshape(-1, 1, *u.shape[-self.denoiser.axes :]) if self.has_channel else u
        result = self.denoiser.denoise(x.clone())  # It may work in place.
        if not (isinstance(result, Tensor) and result.shape == x.shape):
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(f"it gave {found} for {tuple(x.shape)}")
        return result.reshape(u.shape).to(u)

    def hessian(self, u: Tensor) -> list[Term]:
        """Return the slope's Jacobian. Forward mode takes it as the gradient of its transpose."""
        with recording():
            at, push = (u.detach().clone().requires_grad_() for _ in range(2))
            try:
                denoised = self.denoised(at)
                (pulled,) = torch.autograd.grad(denoised, at, push, create_graph=True)
            except RuntimeError as error:
                raise ValueError(_NO_GRADIENT) from error
        strength = self.strength.detach()

        def times(v: Tensor) -> Tensor:
            with recording():
                return strength * (v - torch.autograd.grad(pulled, push, v, True)[0])

        def transposed(v: Tensor) -> Tensor:
            with recording():
                return strength * v - torch.autograd.grad(denoised, at, strength * v, True)[0]

        return [Curvature(self.map, times, self.outlines(u), transposed)]

    def outlines(self, u: Tensor) -> list[Outline]:
        return [Outline(self.strength.detach().expand_as(u), self.map)]

    def learnable(self, x: Tensor) -> bool:
        # A function may hold tensors anywhere.
        return super().learnable(x) or self.denoised(x).requires_grad


def denoising(denoiser: Denoiser, strength: Setting, zero: Tensor) -> Denoising:
    """Return the term, with the first way of calling the denoiser that keeps items apart."""
    if zero.ndim < denoiser.axes:
        raise ValueError(f"The denoiser spans 3 axes, but the unknown is {tuple(zero.shape)}.")
    check_batch_norms(denoiser, "The denoiser")
    strength, faults = item_or_map("strength", strength, zero), []
    x = torch.rand(zero.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(zero)
    for is_batched, has_channel in itertools.product((True, False), repeat=2):
        term = Denoising(Identity(), denoiser, strength, has_channel, is_batched)
        try:
            is_steady, mixes = _tried(term, x)
        except Exception as error:  # Each library objects to a shape in its own way.
            faults.append(error)
            continue
        if not is_steady:
            raise ValueError("The denoiser changes from one call to the next. Call its .eval().")
        if not mixes:
            return term
    raise ValueError(
        f"The denoiser must map (items, 1, rows, columns) in {x.dtype} to the same: {faults[0]}"
    ) from faults[0]


@torch.no_grad()
def _tried(term: Denoising, x: Tensor) -> tuple[bool, bool]:
    """Return whether two calls agree, and whether the first item bears on the others."""
    first = term.denoised(x)
    if not can_inspect(x):
        return True, False
    held = [t for t in tensors_in(term.denoiser) if not t.is_inference()]
    versions = [t._version for t in held]
    is_steady = torch.allclose(first, term.denoised(x), equal_nan=True)
    items = x.reshape(-1, *x.shape[-term.denoiser.axes :]).clone()
    items[0] *= 2
    change = (term.denoised(items.view(x.shape)) - first).reshape(items.shape)
    mixes = bool(change[1:].norm() > _MIXING * change.norm())
    return is_steady and versions == [t._version for t in held], mixes
