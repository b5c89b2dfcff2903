"""What the solves on the image share, whatever their data term: the penalty, bounds and start."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchct._checks import finite_number
from torchct._derivatives import check_not_transformed
from torchct._needs import Needs
from torchct._parameters import Setting, WithSettings, check_positive, register
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.volumetric import ViewOrder
from torchct.methods.first_guess import backprojected, with_quiet_air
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
from torchct.objectives.penalties import Penalty, Quadratic, is_pairwise, slices_spanned
from torchct.objectives.priors import prior
from torchct.objectives.problem import Problem
from torchct.objectives.pwls import checked_penalty, fitted, zero_input
from torchct.objectives.ridges import is_ridges
from torchct.objectives.roughness import is_compiled
from torchct.objectives.terms import LeastSquares, Term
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

# The smooth start takes this beta, over the data's curvature, and this many iterations.
_SMOOTH_START = 3.0, 10
# A penalty on volumes solves a chunk with this many extra slices, whose pull fades with distance.
_VOLUME_MARGIN = 4


class Posed(NamedTuple):
    """A solve that is ready to run, on a volume that may be longer than its result."""

    solver: Solver
    problem: Problem
    start: Tensor
    cropped: Callable[[Tensor], Tensor]

    def solved(self, dtype: torch.dtype, history: bool) -> Solution:
        solution = minimise(self.solver, self.problem, self.start, history)
        return replace(solution, value=self.cropped(solution.value).to(dtype))


class ImageSolve(WithSettings):
    """Minimises a data term plus beta R(x). Its arguments are as for `ImagePWLS`."""

    beta: Setting
    long_object: bool | None = None
    model_error: float | str | None = None
    nonnegative_beyond: float | None = None
    support_radius: float | None = None

    def __init__(
        self,
        projector: Projector,
        beta: Setting,
        penalty: nn.Module | None,
        solver: Solver | None,
        long_object: bool | None,
        model_error: float | str | None,
        nonnegative_beyond: float | None,
        support_radius: float | None,
    ) -> None:
        super().__init__()
        if not isinstance(projector, Projector):
            raise TypeError(
                f"{type(self).__name__} needs a Projector. For another operator, solve a PWLS."
            )
        self.projector, self.penalty = projector, checked_penalty(penalty)
        self.solver = checked_solver(solver, ConjugateGradient())
        self.long_object = checked_length(long_object)
        self.model_error = _checked_model_error(model_error)
        self.nonnegative_beyond = _checked_radius("nonnegative_beyond", nonnegative_beyond, True)
        self.support_radius = _checked_radius("support_radius", support_radius, False)
        if self.model_error and not isinstance(self.solver, ConjugateGradient):
            raise ValueError("model_error needs ConjugateGradient.")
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

    def _posed(
        self,
        fit: Callable[[Projector, Tensor], Term],
        y: Tensor,
        weights: Tensor,
        trust: Tensor,
        start: Tensor | None,
    ) -> "Posed":
        """Pose it with the data term that `fit` makes from a projector and the weights of its rays.

        The line integrals y give the start. With their weights by noise, `trust`, they also give
        any delta that is left open.
        """
        check_not_transformed(type(self).__name__)
        solver = self._bounded(zero := zero_input(self.projector, y))
        penalty = suited_penalty(self.penalty, self.projector, y, trust)
        longer = Lengthening(self.projector, y, weights, self.long_object)
        A = thinned(longer.projector) if self.model_error else longer.projector
        beta, solver = longer.continued(self.beta, solver, zero)
        if start is None:
            start = self._start(longer, y.detach(), solver)
        else:
            start = longer.padded(fitted("start", start, zero))
        problem = Problem.penalised(fit(A, longer.weights), zero_input(A, y), penalty, beta)
        return Posed(solver, problem, start, longer.cropped)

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
        A, weights, image, longer.guess = longer.projector, longer.weights, longer.guess, None
        image = self._first_image(A, y) if image is None else image
        image = with_quiet_air(image) if is_bounded(solver) else image
        if self.model_error and is_incomplete(A.scan, A.grid):
            return _without_streaks(image, LeastSquares(A, weights.detach(), y), solver)
        return image

    def _first_image(self, A: Projector, y: Tensor) -> Tensor:
        return backprojected(A.scan, A.grid, y, "hann")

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
