"""PWLS on the image."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from torchct._checks import positive_number, result_dtype
from torchct._eager import eagerly
from torchct._findings import muted
from torchct._needs import Needs
from torchct._parameters import Setting, measurement, register, weights_for, with_setting
from torchct.corrections.filling import filled
from torchct.geometry.coverage import order_around
from torchct.geometry.grid import Grid
from torchct.methods.kl_pwls import KLPWLS
from torchct.methods.weighting import checked_noise
from torchct.noise.models import NoiseModel, local_mean
from torchct.objectives.penalties import Penalty, is_pairwise, is_smooth, slices_spanned
from torchct.objectives.priors import prior
from torchct.objectives.problem import Problem
from torchct.objectives.pwls import checked_penalty, zero_input
from torchct.objectives.terms import LeastSquares, Reweighted, Term
from torchct.operators.fbp import FBP
from torchct.operators.projector import Projector
from torchct.solvers.iterative import (
    ConjugateGradient,
    Solver,
    checked_solver,
    is_bounded,
    minimise,
)
from torchct.solvers.solution import Solution

_START_BETA = 3000.0
_AIR = 0.2  # of an image's mean
# Slices beyond a chunk that a penalty on volumes is solved with. Their pull dies off with distance.
_VOLUME_MARGIN = 4
# Fine detail, by which an image is judged, settles first.
_ROUGH = ConjugateGradient(max_iter=14, accuracy=0.15)


class ImagePWLS(nn.Module):
    """Minimise sum_i w_i (y_i - [A x]_i)^2 + beta R(x): Wang et al. (2006), section 2.2.

    Maps line integrals (..., views, channels) to attenuation (..., rows, columns) in 1/mm.

    Args:
        projector: A.
        noise: gives the weights, from a 3 x 3 mean of the data.
        beta: a number, one a batch item, or a map over the image; mm^2.
        penalty: a `Penalty`, or any module that maps x to one value an item. The default is
            `Quadratic()`. With 26 neighbours a stack is one volume.
        solver: the default is `ConjugateGradient()`; with `nonnegative=True` it keeps x >= 0.
            `CoordinateDescent()` is the paper's Gauss-Seidel method, with that bound.
        reestimate: whether the weights follow the estimate, as 1 / variance(A x). The result is
            then that fixed point, and has its gradient.
        max_weight: a cap on the weights. Rays through air weigh far more than any other, which
            slows solvers and gains nothing.
    """

    beta: Setting

    def __init__(
        self,
        projector: Projector,
        noise: NoiseModel,
        beta: Setting = 1.5e5,
        penalty: nn.Module | None = None,
        solver: Solver | None = None,
        reestimate: bool = False,
        max_weight: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(projector, Projector):
            raise TypeError("ImagePWLS needs a Projector. For another operator, solve a PWLS.")
        self.projector, self.noise = projector, checked_noise(noise)
        self.penalty, self.reestimate = checked_penalty(penalty), reestimate
        self.solver = checked_solver(solver, ConjugateGradient())
        self.max_weight = None if max_weight is None else positive_number("max_weight", max_weight)
        register(self, "beta", beta, may_be_zero=True)

    @property
    def needs(self) -> Needs:
        return Needs("image", "weights", volume_reach(self.penalty, self.projector.grid))

    @eagerly
    def forward(
        self, y: Tensor, weights: Tensor | None = None, start: Tensor | None = None
    ) -> Tensor:
        """The image. See `solve`."""
        return self._solve(y, weights, start, history=False).value

    @eagerly
    def solve(
        self, y: Tensor, weights: Tensor | None = None, start: Tensor | None = None
    ) -> Solution:
        """The image with its status. The default `start` is KL-PWLS and FBP.

        `weights` replace the noise model's; with `reestimate`, only their zeros count, as a mask.
        """
        return self._solve(y, weights, start, history=True)

    def _solve(
        self, y: Tensor, weights: Tensor | None, start: Tensor | None, history: bool
    ) -> Solution:
        data, given = weights_for(measurement("The sinogram", y, finite=False), weights)
        zero = zero_input(self.projector, data)
        order = order_around(self.projector.scan.angles).to(y.device)
        mixes_samples = start is None or self.reestimate
        known = filled(data, given)[0] if weights is not None and mixes_samples else data
        fit = self._fit(
            known if self.reestimate else data, given, order if weights is None else None
        )
        start = self._start(known.detach(), order) if start is None else start
        problem = Problem.penalised(fit, zero, self.penalty, self.beta)
        solution = minimise(self.solver, problem, start, history)
        return replace(solution, value=solution.value.to(result_dtype(y)))

    def _fit(self, y: Tensor, weights: Tensor, order: Tensor | None) -> Term:
        """With the views' `order`, the weights come from the noise model."""
        if self.reestimate:
            return Reweighted(self.projector, self.noise, y, weights > 0, self.max_weight)
        if order is not None:
            mean = local_mean(y[..., order, :], self.projector.scan.full_circle)
            mean = mean[..., order.argsort(), :]
            weights = 1 / self.noise.variance(mean)
        if self.max_weight is not None:
            weights = weights.clamp(max=self.max_weight)
        return LeastSquares(self.projector, weights, y)

    @torch.no_grad()
    def _start(self, y: Tensor, order: Tensor) -> Tensor:
        """The least attenuated rays weigh most, so the start must keep their detail."""
        scan = self.projector.scan
        restore = KLPWLS(self.noise, _START_BETA, 3 if len(order) > 2 else 1, scan.full_circle)
        with muted():  # a limited angle is no harm to a start
            fbp = FBP(scan, self.projector.grid)
        image = fbp(restore(y[..., order, :])[..., order.argsort(), :])
        return _with_quiet_air(image) if is_bounded(self.solver) else image


def volume_reach(penalty: nn.Module, grid: Grid) -> int:
    """A module that sums over slices, and does not say how far it looks, looks at the next."""
    if isinstance(needs := getattr(penalty, "needs", None), Needs):
        return _VOLUME_MARGIN * needs.reach
    pairs = slices_spanned(penalty) if isinstance(penalty, Penalty) else 0
    if is_pairwise(penalty):
        return _VOLUME_MARGIN * pairs
    like = next(penalty.parameters(), torch.zeros(()))
    try:
        joins_slices = prior(penalty, 1.0, like.new_zeros(3, *grid.shape)).axes > 2
    except (RuntimeError, ValueError):  # the solve will say what is wrong
        joins_slices = False
    return _VOLUME_MARGIN * max(pairs, joins_slices)


def for_trials(method: ImagePWLS, share: float, start: Tensor | None) -> Callable[..., Tensor]:
    """Its objective with a `share` of its beta, solved roughly by CG where that can take it."""
    twin = with_setting(method, "beta", method.beta * share, may_be_zero=True)
    if is_smooth(method.penalty):
        twin.solver, twin.reestimate = _ROUGH, False
    return partial(twin, start=start)


def _with_quiet_air(image: Tensor) -> Tensor:
    """Cut off at 0, the noise in the air would become a haze that takes many sweeps to clear."""
    smooth = image
    for _ in range(3):
        planes = pad(smooth.reshape(-1, 1, *image.shape[-2:]), [2] * 4)
        smooth = avg_pool2d(planes, 5, 1).view(image.shape)
    air = smooth < _AIR * smooth.abs().mean((-2, -1), keepdim=True)
    return torch.where(air, smooth, image)
