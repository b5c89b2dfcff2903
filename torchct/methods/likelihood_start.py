"""Where a likelihood's solve starts: the line integrals that suit its data, and their image."""

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from torchct._parameters import can_inspect, channel_or_item
from torchct.corrections.thumbnail import object_in
from torchct.methods.first_guess import backprojected, with_quiet_air
from torchct.noise.hardening import BeamHardening
from torchct.noise.spectrum import Spectrum
from torchct.objectives.likelihoods import PoissonCounts, is_poisson
from torchct.objectives.penalties import Hyperbola
from torchct.objectives.problem import Problem
from torchct.objectives.pwls import zero_input
from torchct.objectives.terms import LeastSquares
from torchct.operators.maps import gram_diagonal, item_axes
from torchct.operators.projector import Projector, for_item, on_grid
from torchct.solvers.implicit import without_gradients
from torchct.solvers.iterative import ConjugateGradient, minimise

_WIDTHS = 27, 9, 3, 1  # in views and channels
_DEVIATIONS = 3.0  # A mean count is half believed where it stands so high above its noise.
_STEP, _HALVINGS = 0.5, 11
_THINNEST, _THICKEST = 2, 33  # in steps below and above 0
_IN_OBJECT, _STARVED, _MANY = 0.5, 1.0, 0.02  # a line integral, a weight, and a share of the rays
_PIXELS, _ITERATIONS = 96, 60
_STRENGTH, _DELTA = 5.0, 0.005  # over the data's curvature, and over the object's level


def estimated_rays(cost: nn.Module, data: Tensor) -> Tensor:
    """Return line integrals for data (..., views, channels) whose views are in order."""
    if isinstance(cost, PoissonCounts) and is_poisson(cost):
        curve = cost.spectrum.curve() if isinstance(cost.spectrum, Spectrum) else cost.spectrum
        if curve is None or isinstance(curve, BeamHardening):
            y = log_of_counts(cost, data)
            return y if curve is None else curve.inverse(y)
    p = torch.zeros_like(data)
    if (shape := tuple(getattr(least := cost(p, data), "shape", ()))) != data.shape:
        raise ValueError(
            f"The likelihood must give a cost for each ray, {tuple(data.shape)}, and not {shape}."
            " Leave out its sum."
        )

    def try_at(other: Tensor) -> None:
        nonlocal p, least
        is_lower = (values := cost(other, data)) < least.nan_to_num(torch.inf)
        p, least = other.where(is_lower, p), values.where(is_lower, least)

    # A search, since Newton's steps would miss the narrow dip of a robust cost.
    for step in range(-_THINNEST, _THICKEST):
        try_at(torch.full_like(p, step * _STEP))
    for n in range(1, _HALVINGS):
        middle = p
        for side in -1, 1:
            try_at(middle + side * _STEP / 2**n)
    return p


def log_of_counts(cost: PoissonCounts, counts: Tensor) -> Tensor:
    """Average each count over as many rays as lift it above its noise, since a log is biased."""
    background, sigma = (
        channel_or_item(name, getattr(cost, name), counts, may_be_zero=True)
        for name in ("background", "sigma")
    )
    passed, floor = counts - background, background + sigma**2
    least = floor.sqrt().clamp(min=1) / _WIDTHS[0]
    estimate = _averaged(passed, _WIDTHS[0]).maximum(least)
    for width in _WIDTHS[1:]:
        doubt = (_DEVIATIONS / width) ** 2 * (estimate + floor) / estimate**2
        estimate = estimate.lerp(_averaged(passed, width), 1 / (1 + doubt**2)).maximum(least)
    return (channel_or_item("air", cost.air, counts) / estimate).log()


@without_gradients()
def with_starved_rays_filled(A: Projector, y: Tensor, weights: Tensor) -> Tensor:
    """Take each item's starved rays from a coarse solve, whose weights are capped.

    Such rays leave bands in FBP that only the other rays and the penalty can fill. On fine pixels,
    with weights that span many orders, a solve would take hundreds of iterations to do that.
    """
    if not can_inspect(weights) or y.numel() == 0:
        return y
    items = y.reshape(-1, *A.scan.shape).clone()
    for n, (data, own) in enumerate(
        zip(items, weights.expand_as(y).reshape(items.shape), strict=True)
    ):
        in_object = own[(data > _IN_OBJECT) & (own > 0)]
        if (in_object < _STARVED).sum() > _MANY * len(in_object):
            cap = in_object.median().clamp(min=_STARVED)
            data.lerp_(
                _fitted(_coarser(for_item(A, n)), data, own.clamp(max=cap)), cap / (cap + own)
            )
    return items.view(y.shape)


def _fitted(A: Projector, y: Tensor, weights: Tensor) -> Tensor:
    inside, level = object_in(start := backprojected(A.scan, A.grid, y, "hann"))
    if not level > 0:
        return y
    beta = _STRENGTH * gram_diagonal(A, weights)[inside].median()
    penalty = Hyperbola(_DELTA * level, 8 if item_axes(A) == 2 else 26)
    problem = Problem.penalised(LeastSquares(A, weights, y), zero_input(A, y), penalty, beta)
    solver = ConjugateGradient(0, _ITERATIONS, nonnegative=True)
    return A(minimise(solver, problem, with_quiet_air(start)).value)


def _coarser(A: Projector) -> Projector:
    *slices, rows, columns = A.grid.shape
    size = max(1, round(max(rows, columns) / _PIXELS))
    shape = *slices, -(-rows // size), -(-columns // size)
    return on_grid(A, replace(A.grid, shape=shape, spacing=size * A.grid.spacing))


def _averaged(values: Tensor, width: int) -> Tensor:
    if width == 1 or values.numel() == 0:
        return values
    planes = pad(values.reshape(-1, 1, *values.shape[-2:]), [width // 2] * 4, "replicate")
    return avg_pool2d(avg_pool2d(planes, (width, 1), 1), (1, width), 1).view(values.shape)
