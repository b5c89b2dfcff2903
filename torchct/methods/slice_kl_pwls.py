"""KL-PWLS across slices."""

import torch
from torch import Tensor

from torchct._checks import result_dtype
from torchct._eager import eagerly
from torchct._needs import Needs
from torchct._parameters import Setting, WithSettings, item_or_map, register
from torchct.methods.karhunen_loeve import Windows, odd_window, restore_components
from torchct.methods.weighting import checked_noise, weighted
from torchct.noise.models import NoiseModel
from torchct.objectives.neighbourhoods import EVEN_FOUR
from torchct.objectives.penalties import Quadratic
from torchct.objectives.problem import Problem
from torchct.objectives.terms import LeastSquares
from torchct.operators.maps import Identity
from torchct.solvers.iterative import (
    ConjugateGradient,
    Solver,
    checked_solver,
    is_constrained,
    minimise,
)

# Beyond this multiple of the mean weight a penalty has flattened its component, and float32 would
# begin to lose the weights beside it.
_STRONGEST = 1e6
_SAMPLES_AT_ONCE = 1 << 21


class SliceKLPWLS(WithSettings):
    """Restore sinograms in the principal components of each slice and its neighbours.

    Wang et al. (2008), section II.A. Component l, with eigenvalue d_l and weights w_l, minimises

        sum_i w_li (y_li - q_li)^2 + (beta / d_l) sum_pairs (q_li - q_lm)^2

    over pairs along channels and along views. Maps (..., slices, views, channels) to the same.
    The windows of the first and last slices move inwards.

    Args:
        noise: gives the weights, from a 3 x 3 mean of the data.
        beta: a number, one a batch item or slice, or a map over the sinograms.
        window: how many slices are transformed together; odd.
        wrap: whether the last view neighbours the first. Pass `scan.full_circle`.
        solver: the default is `ConjugateGradient()`. The paper's Gauss-Seidel is
            `CoordinateDescent(nonnegative=False)`, which needs far more iterations.
    """

    beta: Setting

    def __init__(
        self,
        noise: NoiseModel,
        beta: Setting = 2000.0,
        window: int = 3,
        wrap: bool = True,
        solver: Solver | None = None,
    ) -> None:
        super().__init__()
        self.noise, self.window = checked_noise(noise), odd_window(window)
        self.penalty = Quadratic(EVEN_FOUR, wrap)
        self.solver = checked_solver(solver, ConjugateGradient())
        if is_constrained(self.solver):
            raise ValueError(
                "Principal components have both signs, so the solver can take no bound or"
                " support: pass nonnegative=False."
            )
        register(self, "beta", beta, may_be_zero=True)

    @property
    def needs(self) -> Needs:
        """How `reconstruct` calls it."""
        return Needs(takes="weights", reach=self.window // 2, keeps=True)

    @eagerly
    def forward(
        self, y: Tensor, weights: Tensor | None = None, keep: slice = slice(None)
    ) -> Tensor:
        """Restore y[..., keep, :, :]. `weights`, if given, replace those from the noise model."""
        data, weights = weighted(y, weights, self.noise, self.penalty.wrap)
        if y.ndim < 3 or y.shape[-3] < self.window:
            raise ValueError(
                f"A window of {self.window} needs (..., slices, views, channels) with as many"
                f" slices, not {tuple(y.shape)}. KLPWLS restores a single slice."
            )
        beta = item_or_map("beta", self.beta, data)
        beta = beta.view(*[1] * (y.ndim - beta.ndim), *beta.shape)
        beta = beta.expand(*y.shape[:-2], -1, -1)
        kept = range(y.shape[-3])[keep]
        together = max(1, _SAMPLES_AT_ONCE // max(1, data[..., 0, :, :].numel()))
        groups = (kept[first : first + together] for first in range(0, len(kept), together))
        parts = [self._restore(data, weights, beta, slice(g.start, g.stop, g.step)) for g in groups]
        return torch.cat(parts, -3).to(result_dtype(y))

    def _restore(self, y: Tensor, weights: Tensor, beta: Tensor, keep: slice) -> Tensor:
        shape = y.shape[-2:]

        def smooth(components: Tensor, weights: Tensor, eigenvalues: Tensor) -> Tensor:
            components, weights = components.unflatten(-1, shape), weights.unflatten(-1, shape)
            strength = (beta[..., keep, None, :, :] / eigenvalues[..., None]).to(y.dtype)
            strength = strength.minimum(_STRONGEST * weights.mean((-2, -1), keepdim=True))
            fit, zero = LeastSquares(Identity(), weights, components), y.new_zeros(())
            problem = Problem.penalised(fit, zero.expand_as(components), self.penalty, strength)
            return minimise(self.solver, problem, None).value.flatten(-2)

        windows = Windows(y.shape[-3], self.window, False, y.device, keep)
        return restore_components(y.flatten(-2), weights.flatten(-2), windows, smooth).unflatten(
            -1, shape
        )
