"""CG within bounds and a support, with scipy's bounded least squares as the judge."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import (
    BODY,
    CONE,
    CONE_GRID,
    EGG,
    TINY_GRID,
    TINY_SCAN,
    matrix_of,
    rand,
    relative_error,
    within,
)

import torchct as ct

A = ct.Projector(TINY_SCAN, TINY_GRID)
SCAN, GRID = ct.ParallelBeam(20, 48, 8 / 3), ct.Grid((48, 48), 8 / 3)
EXACT = {"tol": 1e-14, "max_iter": 5000}


def solved(y, weights=None, beta=0.3, **bounds):
    solver = ct.ConjugateGradient(**EXACT, **bounds)
    return solver.solve(ct.PWLS(A, ct.Quadratic(2), beta), y, weights).value


@given(st.integers(0, 99), st.sampled_from([False, True, "mask"]), st.booleans(), st.booleans())
def test_the_solution_is_that_of_bounded_least_squares(seed, nonnegative, is_map, has_support):
    torch.manual_seed(seed)
    shape, weights = TINY_GRID.shape, 0.5 + rand(*TINY_SCAN.shape)
    y, upper = A(2 * rand(*shape) - 0.6), 0.3 + rand(*shape) if is_map else 0.8
    nonnegative = rand(*shape) > 0.5 if nonnegative == "mask" else nonnegative
    support = rand(*shape) > 0.2 if has_support else None
    x = solved(y, weights, nonnegative=nonnegative, upper=upper, support=support)

    roots, differences = weights.sqrt().flatten(), matrix_of(lambda x: x.diff(dim=-1), shape)
    matrix = torch.cat([roots[:, None] * matrix_of(A, shape), 0.3**0.5 * differences]).numpy()
    target = np.r_[roots * y.flatten(), np.zeros(len(differences))]
    free = np.broadcast_to(True if support is None else support, shape).ravel()
    limits = np.where(nonnegative, 0, -np.inf), upper
    limits = [np.broadcast_to(limit, shape).ravel()[free] for limit in limits]
    expected = np.zeros(free.shape)
    expected[free] = scipy.optimize.lsq_linear(matrix[:, free], target, limits, "bvls", 1e-14).x
    assert relative_error(x.flatten(), expected) < 1e-8


@pytest.mark.parametrize("shape", [(), TINY_GRID.shape])
def test_gradients_reach_the_data_beta_and_the_upper_bound(shape):
    y, support = A(2 * rand(*TINY_GRID.shape) - 0.6), rand(*TINY_GRID.shape) > 0.2
    inputs = [t.requires_grad_() for t in (y, 0.3 + 0 * rand(), 0.6 + 0.2 * rand(*shape))]

    def image(y, beta, upper):
        return solved(y, None, beta, nonnegative=True, upper=upper, support=support)

    x = image(*inputs)
    assert (x == inputs[2]).any() and (x[support] == 0).any()
    assert torch.autograd.gradcheck(image, inputs, fast_mode=True, check_forward_ad=True)


def test_true_bounds_lower_the_error_from_few_views_at_the_default_accuracy():
    noise, truth = ct.ExponentialNoise(1e-5), BODY.image(GRID, 4)
    y, support = noise.sample(ct.Projector(SCAN, GRID)(truth)), within(GRID, 58)
    solvers = None, ct.ConjugateGradient(nonnegative=True, upper=0.05, support=support)
    free, held = (ct.ImagePWLS(ct.Projector(SCAN, GRID), noise, 1e4, solver=s)(y) for s in solvers)
    assert held.min() == 0 and held.max() <= 0.05 and not held[~support].any()
    assert relative_error(held, truth) < 0.8 * relative_error(free, truth)


def test_radii_bound_the_image_beyond_them_beside_the_solvers_own_support():
    noise, solver = ct.ExponentialNoise(1e-3), ct.ConjugateGradient(support=~within(GRID, 5))
    radii = {"nonnegative_beyond": 55, "support_radius": 62}
    method = ct.ImagePWLS(ct.Projector(SCAN, GRID), noise, 1e3, solver=solver, **radii)
    x = method(noise.sample(BODY.sinogram(SCAN)))
    assert not x[within(GRID, 5) | ~within(GRID, 62)].any()
    assert x[~within(GRID, 55)].min() == 0 < x[~within(GRID, 55)].max() and x.min() < 0


def test_a_support_goes_on_through_the_slices_that_a_long_object_adds():
    support = within(CONE_GRID.plane(), 56).expand(CONE_GRID.shape)
    solver = ct.ConjugateGradient(stop_after=3, support=support, upper=0.03)
    A, noise = ct.Projector(CONE, CONE_GRID), ct.ExponentialNoise(1e-4)
    x = ct.ImagePWLS(A, noise, solver=solver, long_object=True)(EGG.projections(CONE))
    assert x.shape == CONE_GRID.shape and x.max() == pytest.approx(0.03) and not x[~support].any()


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ({"upper": -1.0, "nonnegative": True}, "below the bound"),
        ({"upper": float("nan")}, "upper"),
        ({"support": torch.ones(3, 3)}, "does not broadcast"),
        ({"support": "mask.npy"}, "must be a tensor"),
    ],
)
def test_bounds_that_cannot_hold_are_refused(bounds, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solved(rand(*TINY_SCAN.shape), **bounds)


def test_a_planned_stop_gives_no_warning_and_a_gradient_overrides_it():
    objective, y = ct.PWLS(A, ct.Quadratic(2), 0.3), rand(*TINY_SCAN.shape)
    solver = ct.ConjugateGradient(stop_after=2)
    assert solver.solve(objective, y).iterations == 2
    assert solver.solve(objective, y.requires_grad_()).converged
