"""A denoiser D in place of a penalty: it pulls x towards D(x), as in Romano et al. (2017)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchct._derivatives import recording
from torchct._needs import Needs
from torchct._parameters import Setting, can_inspect, item_or_map
from torchct.objectives.priors import check_batch_norms
from torchct.objectives.terms import Curvature, Outline, Term
from torchct.operators.maps import Identity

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

    kinked, symmetric = True, False

    def values(self, u: Tensor) -> Tensor:
        return u * self.model(u)[0]

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return self.strength * (u - self.denoised(u)), self.strength

    def denoised(self, u: Tensor) -> Tensor:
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
    """Return the term, having found whether the denoiser wants a channel."""
    if zero.ndim < denoiser.axes:
        raise ValueError(f"The denoiser spans 3 axes, but the unknown is {tuple(zero.shape)}.")
    name = f"The denoiser, a {type(denoiser.denoise).__name__},"
    check_batch_norms(denoiser, "The denoiser")
    x = torch.rand(zero.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(zero)
    term = Denoising(Identity(), denoiser, item_or_map("strength", strength, zero), True)
    with torch.no_grad():
        try:
            first = term.denoised(x)
        except (RuntimeError, ValueError, IndexError) as error:
            try:
                first = (term := replace(term, has_channel=False)).denoised(x)
            except (RuntimeError, ValueError, IndexError):
                raise ValueError(
                    f"{name} must map (items, 1, rows, columns) in {x.dtype} to the same: {error}"
                ) from error
        if can_inspect(x) and not torch.allclose(first, term.denoised(x), equal_nan=True):
            raise ValueError(f"{name} gives different images for the same x. Call its .eval().")
    return term
