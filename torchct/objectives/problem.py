"""A cost with its data in place: what solvers minimise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor, nn

from torchct._parameters import Setting
from torchct.objectives.denoising import Denoiser, denoising
from torchct.objectives.penalties import is_pairwise
from torchct.objectives.priors import prior
from torchct.objectives.ridge_term import ridge_term
from torchct.objectives.ridges import is_ridges
from torchct.objectives.roughness import roughness
from torchct.objectives.terms import Term
from torchct.operators.maps import as_it_stands, item_axes
from torchct.operators.user_map import UserMap

_AT_ONCE = 1 << 20  # samples


@dataclass(frozen=True)
class Problem:
    """A sum of terms, for each batch item apart.

    Attributes:
        terms: the data's term comes first.
        zero: x = 0, which gives the unknown's shape, dtype and device.
        axes: how many of its last axes make one item.
        free: if given, x is held where this is 0.
    """

    terms: Sequence[Term]
    zero: Tensor
    axes: int
    free: Tensor | None = None

    @classmethod
    def penalised(cls, fit: Term, zero: Tensor, penalty: nn.Module, beta: Setting) -> "Problem":
        """Return the problem fit + beta R(x)."""
        joined = item_axes(fit.map)
        if is_pairwise(penalty):
            term = roughness(penalty, beta, zero)
            return cls([fit, term], zero, max(joined, len(term.map.axes)))
        if isinstance(penalty, Denoiser):
            return cls([fit, denoising(penalty, beta, zero)], zero, max(joined, penalty.axes))
        if is_ridges(penalty):
            general = ridge_term(penalty, beta, zero, joined)
        else:
            general = prior(penalty, beta, zero, joined)
        return cls([fit, general], zero, general.axes)

    @property
    def batch(self) -> torch.Size:
        return self.zero.shape[: -self.axes]

    @property
    def quadratic(self) -> bool:
        return all(term.quadratic for term in self.terms)

    @property
    def symmetric(self) -> bool:
        return all(term.symmetric for term in self.terms)

    def plus(self, term: Term) -> "Problem":
        return replace(self, terms=[*self.terms, term])

    def check_differentiable(self) -> None:
        if isinstance(linear := self.terms[0].map, UserMap) and torch.is_grad_enabled():
            linear.check_learns_both_ways(self.zero.contiguous())

    def transposed(self) -> "Problem":
        return replace(self, terms=[term.transposed() for term in self.terms])

    def on_cpu(self) -> "Problem":
        return replace(self, terms=[term.on_cpu() for term in self.terms], zero=self.zero.cpu())

    def total(self, values: Tensor) -> Tensor:
        """Sum over each item, keeping its axes."""
        axes = tuple(range(-self.axes, 0))
        return (
            values.sum((0, *axes), True)[0]
            if values.ndim > self.zero.ndim
            else values.sum(axes, True)
        )

    def dot(self, *factors: Tensor) -> Tensor:
        """Sum the product of the factors over each item.

        A large volume goes in parts, since fresh memory for all of it costs more than the sums.
        """
        shape = factors[0].shape
        is_large = self.axes > 2 and factors[0].is_cpu and shape.numel() > _AT_ONCE
        if not is_large or any(factor.shape != shape for factor in factors):
            return self.total(reduce(torch.mul, factors))
        size = max(1, _AT_ONCE * shape[-3] // shape.numel())
        parts = zip(*(factor.split(size, -3) for factor in factors), strict=True)
        return add_up(self.total(reduce(torch.mul, part)) for part in parts)

    def norm(self, x: Tensor) -> Tensor:
        if x.is_cpu or x.ndim > self.zero.ndim:  # The CPU's own norm loses digits in long sums.
            return self.dot(x, x).sqrt()
        return torch.linalg.vector_norm(x, dim=tuple(range(-self.axes, 0)), keepdim=True)

    def mapped(self, x: Tensor) -> list[Tensor]:
        """Return each term's L x, which the methods below take in place of x."""
        return [term.map(x) for term in self.terms]

    def cost(self, mapped: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.terms, mapped, strict=True)
        return add_up(self.total(term.values(u)) for term, u in pairs)

    def models(self, mapped: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
        return [term.model(u) for term, u in zip(self.terms, mapped, strict=True)]

    def gradient(self, models: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
        """Return half the cost's gradient."""
        pairs = zip(self.terms, models, strict=True)
        return self.held(add_up(term.map.T(slope) for term, (slope, _) in pairs))

    def held(self, change: Tensor) -> Tensor:
        return change if self.free is None else change * self.free

    def scale(self) -> Tensor:
        """Return the norm of A' W y, by which residuals are divided."""
        forces = (t.map.T(force) for t in self.terms if (force := t.force()) is not None)
        return self.norm(add_up(forces))

    def hessian(self, mapped: Sequence[Tensor], free: Tensor | None) -> "Problem":
        """Return the problem x' H x, where H is half the cost's Hessian."""
        pairs = zip(self.terms, mapped, strict=True)
        parts = (part for term, u in pairs for part in term.hessian(u))
        terms = [replace(part, map=as_it_stands(part.map)) for part in parts]
        return replace(self, terms=terms, free=free)


def add_up(parts: Iterable[Tensor]) -> Tensor:
    return reduce(torch.add, parts)
