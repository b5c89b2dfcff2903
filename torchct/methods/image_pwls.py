"""PWLS on the image."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchct._checks import finite_number, positive_number, result_dtype
from torchct._eager import eagerly
from torchct._needs import Needs
from torchct._parameters import Setting, check_positive, measurement, register, weights_for
from torchct.corrections.filling import filled
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.volumetric import ViewOrder
from torchct.methods.first_guess import backprojected, with_quiet_air
from torchct.methods.kl_pwls import KLPWLS
from torchct.methods.long_object import Lengthening, checked_length
from torchct.methods.model_error import (
    edge_variance,
    squared_bends,
    typical_variance,
    with_model_error,
    with_rounded_edges,
)
from torchct.methods.open_regions import beyond, is_incomplete, pixel_in_channels
from torchct.methods.prior_settings import axes_on, suited_penalty
from torchct.methods.thinning import thinned
from torchct.methods.weighting import checked_noise
from torchct.noise.models import NoiseModel, local_mean
from torchct.objectives.penalties import Penalty, Quadratic, is_pairwise, slices_spanned
from torchct.objectives.priors import prior
from torchct.objectives.problem import Problem
from torchct.objectives.pwls import checked_penalty, fitted, zero_input
from torchct.objectives.ridges import is_ridges
from torchct.objectives.roughness import is_compiled
from torchct.objectives.terms import LeastSquares, Reweighted, RobustSquares, Term
from torchct.operators.maps import gram_diagonal, item_axes
from torchct.operators.projector import Projector
from torchct.solvers.implicit import without_gradients
from torchct.solvers.iterative import (
    ConjugateGradient,
    Solver,
    bounds_kept,
    bounds_of,
    checked_solver,
    is_bounded,
    minimise,
)
from torchct.solvers.solution import Solution

_START_BETA = 3000.0
# The smooth start takes this beta, over the data's curvature, and this many iterations.
_SMOOTH_START = 3.0, 10
_KNEE = 3.0  # The misfit at which a ray begins to lose weight, in standard deviations.
# A penalty on volumes solves a chunk with this many extra slices, whose pull fades with distance.
_VOLUME_MARGIN = 4


class ImagePWLS(nn.Module):
    """Reconstruct by PWLS: Wang et al. (2006), section 2.2. The image x minimises

        sum_i w_i (y_i - [A x]_i)^2 + beta R(x)

    Maps line integrals (..., views, channels) to attenuation (..., rows, columns) in 1/mm. With a
    cone or a helix, it maps (..., rows, views, channels) to (..., slices, rows, columns).

    Args:
        projector: A.
        noise: gives the weights, from a 3 x 3 mean of the data.
        beta: a number, one a batch item, or a map over the image; mm^2.
        penalty: a `Penalty`, a `RidgePrior`, or any module that maps x to one value an item. The
            default is `Quadratic()`. With 26 neighbours a stack is one volume.
        solver: the default is `ConjugateGradient()`; with `nonnegative=True` it keeps x >= 0.
            `CoordinateDescent()` is the paper's Gauss-Seidel method, with that bound.
        reestimate: whether the weights follow the estimate, as 1 / variance(A x). The result is
            then that fixed point, and has its gradient.
        max_weight: a cap on the weights. Rays through air weigh far more than any other, which
            slows solvers and gains nothing.
        long_object: whether the object goes on beyond a volume's ends; by default the data tell. If
            so, the solve adds the slices that its rays cross, and leaves them out of the result.
        model_error: the typical error s of A x itself, as a line integral; "auto" takes it from the
            sharpness of each item's data. Each ray's variance then gains s^2, and up to 11 s^2 at
            edges. A ray that still misfits by more than three deviations loses weight as it does.
            Views that lie far closer than a pixel at the field's rim are interpolated, not traced.
        nonnegative_beyond: the distance from the axis beyond which x >= 0, mm. Rays do not fix the
            image outside the scanned field, nor anywhere if they are few or their arc is short.
        support_radius: the distance from the axis beyond which x = 0, mm.
    """

    beta: Setting
    long_object: bool | None = None
    model_error: float | str | None = None
    nonnegative_beyond: float | None = None
    support_radius: float | None = None

    def __init__(
        self,
        projector: Projector,
        noise: NoiseModel,
        beta: Setting = 1.5e5,
        penalty: nn.Module | None = None,
        solver: Solver | None = None,
        reestimate: bool = False,
        max_weight: float | None = None,
        *,
        long_object: bool | None = None,
        model_error: float | str | None = None,
        nonnegative_beyond: float | None = None,
        support_radius: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(projector, Projector):
            raise TypeError("ImagePWLS needs a Projector. For another operator, solve a PWLS.")
        self.projector, self.noise = projector, checked_noise(noise)
        self.penalty, self.reestimate = checked_penalty(penalty), reestimate
        self.solver = checked_solver(solver, ConjugateGradient())
        self.max_weight = None if max_weight is None else positive_number("max_weight", max_weight)
        self.long_object = checked_length(long_object)
        self.model_error = _checked_model_error(model_error)
        self.nonnegative_beyond = _checked_radius("nonnegative_beyond", nonnegative_beyond, True)
        self.support_radius = _checked_radius("support_radius", support_radius, False)
        if self.model_error and (reestimate or not isinstance(self.solver, ConjugateGradient)):
            raise ValueError("model_error needs ConjugateGradient, and reestimate=False.")
        has_radius = nonnegative_beyond is not None or support_radius is not None
        if has_radius and not isinstance(self.solver, ConjugateGradient):
            raise ValueError("nonnegative_beyond and support_radius need ConjugateGradient.")
        register(self, "beta", beta, may_be_zero=True)

    @property
    def needs(self) -> Needs:
        """How `reconstruct` calls it."""
        penalty = self.penalty
        volumes = 20 if is_compiled(penalty) else 28 if is_ridges(penalty) else 130
        reach = volume_reach(penalty, self.projector.grid)
        return Needs("image", "weights", reach, explains_rays=True, copies=(12, volumes))

    @eagerly
    def forward(
        self, y: Tensor, weights: Tensor | None = None, start: Tensor | None = None
    ) -> Tensor:
        """Return the image. See `solve`."""
        return self._solve(y, weights, start, history=False).value

    @eagerly
    def solve(
        self, y: Tensor, weights: Tensor | None = None, start: Tensor | None = None
    ) -> Solution:
        """Return the image with its status. The default `start` is made by FBP.

        `weights` replace the noise model's; with `reestimate`, only their zeros count, as a mask.
        """
        return self._solve(y, weights, start, history=True)

    def _solve(
        self, y: Tensor, weights: Tensor | None, start: Tensor | None, history: bool
    ) -> Solution:
        data, given = weights_for(measurement("The sinogram", y, finite=False), weights)
        A, beta, zero = self.projector, self.beta, zero_input(self.projector, data)
        mixes_samples = start is None or self.reestimate or isinstance(A.grid, VolumeGrid)
        mixes_samples |= (is_open := getattr(self.penalty, "delta", 0) is None)
        mixes_samples |= bool(self.model_error)
        known = filled(data, given)[0] if weights is not None and mixes_samples else data
        if weights is None and not self.reestimate:
            given = 1 / self.noise.variance(self._in_order(local_mean, data))
        if self.model_error:
            data, given = self._with_model_error(known, given)
        solver = self._bounded(zero)
        trust = self.noise.weights(known) * (given > 0) if is_open and self.reestimate else given
        penalty = suited_penalty(self.penalty, A, known, trust)
        longer = Lengthening(A, known, given, self.long_object)
        A = thinned(longer.projector) if self.model_error else longer.projector
        given = longer.weights
        beta, solver = longer.continued(beta, solver, zero)
        if start is None:
            start = self._start(longer, known.detach(), solver)
        else:
            start = longer.padded(fitted("start", start, zero))
        fit = self._fit(A, known if self.reestimate else data, given)
        problem = Problem.penalised(fit, zero_input(A, data), penalty, beta)
        solution = minimise(solver, problem, start, history)
        return replace(solution, value=longer.cropped(solution.value).to(result_dtype(y)))

    def _fit(self, A: Projector, y: Tensor, weights: Tensor) -> Term:
        if self.reestimate:
            return Reweighted(A, self.noise, y, weights > 0, self.max_weight)
        if self.max_weight is not None:
            weights = weights.clamp(max=self.max_weight)
        if self.model_error:
            return RobustSquares(A, weights, y, _KNEE)
        return LeastSquares(A, weights, y)

    def _with_model_error(self, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        axes = item_axes(self.projector)
        bends = self._in_order(lambda y, wrap: squared_bends(y, wrap, axes > 2), y)
        edges, error = edge_variance(bends, weights), self.model_error
        typical = error**2 if isinstance(error, float) else typical_variance(edges, axes)
        pixel = pixel_in_channels(self.projector.scan, self.projector.grid)
        return with_rounded_edges(y, edges, typical, pixel), with_model_error(
            weights, edges, typical
        )

    def _bounded(self, zero: Tensor) -> Solver:
        """Return the solver, with the bounds that the stated radii add to its own."""
        if not isinstance(solver := self.solver, ConjugateGradient):
            return solver
        own = bounds_of(solver, zero)
        if (outside := self._beyond(self.support_radius)) is not None:
            inside = ~outside.to(zero.device)
            solver = replace(
                solver, support=inside if own.support is None else inside & own.support
            )
        if is_bounded(solver) or (region := self._beyond(self.nonnegative_beyond)) is None:
            return solver
        if region.all():
            return replace(solver, nonnegative=True)
        region = region.to(zero.device)
        return replace(
            solver, nonnegative=region if own.lower is None else region | (own.lower == 0)
        )

    def _beyond(self, radius: float | None) -> Tensor | None:
        """Return which pixels lie beyond a radius, or None if there are none."""
        region = None if radius is None else beyond(self.projector.grid, radius).to("cpu")
        return region if region is not None and region.any() else None

    @torch.no_grad()
    def _start(self, longer: Lengthening, y: Tensor, solver: Solver) -> Tensor:
        """Return the image to start from, which is made by FBP.

        Weighted by the noise alone, rays through air count most, so it must keep their detail.
        """
        A, weights, image, longer.guess = longer.projector, longer.weights, longer.guess, None

        def restore(y: Tensor, wrap: bool) -> Tensor:
            return KLPWLS(self.noise, _START_BETA, 3 if y.shape[-2] > 2 else 1, wrap)(y)

        if self.model_error or isinstance(A.grid, VolumeGrid):  # KL-PWLS would blur dense edges
            image = backprojected(A.scan, A.grid, y, "hann") if image is None else image
        else:
            image = backprojected(A.scan, A.grid, self._in_order(restore, y))
        image = with_quiet_air(image) if is_bounded(solver) else image
        if self.model_error and is_incomplete(A.scan, A.grid):
            return _without_streaks(image, LeastSquares(A, weights.detach(), y), solver)
        return image

    def _in_order(self, smooth: Callable[[Tensor, bool], Tensor], y: Tensor) -> Tensor:
        """Apply something that smooths across views, which must be sorted for it."""
        order = ViewOrder.of(self.projector.scan)
        return order.unsort(smooth(order.sort(y), order.wraps))


def volume_reach(penalty: nn.Module, grid: Grid | VolumeGrid) -> int:
    """Return how many slices either side a penalty needs a chunk to be solved with.

    A module that sums over slices, and does not state its reach, is taken to couple neighbours.
    """
    if isinstance(needs := getattr(penalty, "needs", None), Needs):
        return _VOLUME_MARGIN * needs.reach
    if is_ridges(penalty):
        return _VOLUME_MARGIN * (axes_on(penalty, grid) == 3)
    pairs = slices_spanned(penalty) if isinstance(penalty, Penalty) else 0
    if is_pairwise(penalty):
        return _VOLUME_MARGIN * pairs
    like = next(penalty.parameters(), torch.zeros(()))
    try:
        joins_slices = prior(penalty, 1.0, like.new_zeros(3, *grid.shape[-2:])).axes > 2
    except (RuntimeError, ValueError):  # the solve will say what is wrong
        joins_slices = False
    return _VOLUME_MARGIN * max(pairs, joins_slices)


def _without_streaks(image: Tensor, fit: LeastSquares, solver: Solver) -> Tensor:
    """Solve briefly with a strong quadratic penalty.

    An edge-preserving penalty takes FBP's streaks for edges, and needs hundreds of iterations to
    wear them down where the data do not contradict them.
    """
    axes, (strength, steps) = item_axes(fit.map), _SMOOTH_START
    curvature = gram_diagonal(fit.map, fit.weights).mean(tuple(range(-axes, 0)), keepdim=True)
    penalty = Quadratic(8 if axes == 2 else 26)
    problem = Problem.penalised(
        fit, zero_input(fit.map, fit.weights), penalty, strength * curvature
    )
    with without_gradients():
        return minimise(ConjugateGradient(0, steps, **bounds_kept(solver)), problem, image).value


def _checked_model_error(value: float | str | None) -> float | str | None:
    if value is None or (isinstance(value, str) and value == "auto"):
        return value
    if isinstance(value, str | bool):
        raise ValueError(
            f"model_error must be a line integral, auto, or 0 for none; not {value!r}."
        )
    check_positive("model_error", value := finite_number("model_error", value), may_be_zero=True)
    return value


def _checked_radius(name: str, value: float | None, may_be_zero: bool) -> float | None:
    if value in (None, math.inf, "inf", ".inf"):  # YAML and Hydra's overrides spell it differently.
        return value and math.inf
    check_positive(name, value := finite_number(name, value), may_be_zero=may_be_zero)
    return value
