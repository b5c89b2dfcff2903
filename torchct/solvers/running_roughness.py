"""The CPU's fast path for the common roughness penalties."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchct.kernels.tables import COST, SLOPE, STIFFNESS, Pairs
from torchct.kernels.threads import in_parallel
from torchct.objectives.problem import Problem
from torchct.objectives.roughness import Roughness
from torchct.objectives.terms import Outline
from torchct.solvers.running_terms import RunningTerm


class RunningRoughness(RunningTerm):
    """A running roughness term that the compiled kernels compute from x itself."""

    term: Roughness

    def __init__(
        self, term: Roughness, problem: Problem, x: Tensor, potential: int, delta: float
    ) -> None:
        super().__init__(term, problem)
        self._pairs = _pair_table(term, x, potential, delta)
        self._work = x.numel() * len(term.pairs) // 4
        self._visit(x)

    def cost(self) -> Tensor:
        return self._total(self._sums(COST))

    def gradient(self) -> Tensor:
        return self._slope

    def aim(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        self._direction = rows_of(direction)
        return self.parabola(direction.new_zeros(()))

    def parabola(self, step: Tensor) -> tuple[Tensor, Tensor]:
        from torchct.kernels.pairs import pair_parabolas

        shape = *self._x.shape[:-1], 1
        steps = step.expand(shape).contiguous().view(-1).numpy()
        sums = np.zeros((2, len(steps)))
        job = partial(pair_parabolas, self._pairs, rows_of(self._x), self._direction, steps, sums)
        in_parallel(job, len(steps), self._work)
        slope, stiffness = (self._total(torch.from_numpy(s).view(shape)) for s in sums)
        return slope.to(self._x.dtype), stiffness.to(self._x.dtype)

    def move(self, step: Tensor, x: Tensor) -> None:
        self._visit(x)

    def outline(self) -> Outline:
        """Return one outline of the Hessian for all directions together."""
        differences, weights = self.term.map, self._x.new_tensor(list(self.term.pairs.values()))

        def response(x: Tensor) -> Tensor:
            return differences.T(weights.view(-1, *[1] * x.ndim) * differences(x))

        return Outline(self._sums(STIFFNESS), response)

    def _visit(self, x: Tensor) -> None:
        self._x = x.contiguous()
        self._slope = self._sums(SLOPE)

    def _sums(self, kind: int) -> Tensor:
        from torchct.kernels.pairs import pair_sums

        sums = torch.zeros_like(self._x)
        arrays = rows_of(self._x), rows_of(sums)
        in_parallel(partial(pair_sums, self._pairs, *arrays, kind), len(arrays[0]), self._work)
        return sums


def rows_of(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().flatten(0, -2).numpy()


def _pair_table(term: Roughness, x: Tensor, potential: int, delta: float) -> Pairs:
    rows = np.arange(math.prod(x.shape[:-1])).reshape(x.shape[:-1])
    offsets = [tuple(sign * n for n in offset) for sign in (1, -1) for offset in term.pairs]
    partners = []
    for *across, _ in offsets:
        other = rows
        for axis, step in enumerate(across, -len(across)):
            size, place = rows.shape[axis], np.indices(rows.shape)[axis] + step
            wraps = term.penalty.wrap and axis == -1 and size > 2 * abs(step)
            inside = wraps | ((place >= 0) & (place < size))
            other = np.where(inside, np.roll(other, -step, axis), -1)
        partners.append(other.ravel())
    beta = rows_of(term.beta.expand(*term.beta.shape[:-1], x.shape[-1]))
    beta_rows = np.arange(len(beta)).reshape(term.beta.shape[:-1]) + np.zeros_like(rows)
    return Pairs(
        np.stack(partners, 1),
        np.array([offset[-1] for offset in offsets]).clip(-x.shape[-1], x.shape[-1]),
        np.array(2 * list(term.pairs.values()), beta.dtype) / 2,
        beta,
        beta_rows.ravel(),
        potential,
        beta.dtype.type(1 / delta),
    )
