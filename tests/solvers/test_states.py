"""A solve goes on from another's state, and finds what a change to the object makes of it."""

import pytest
import torch
from support import BODY, relative_error, within

import torchct as ct
from torchct.methods.selection.trial_solves import for_trials

SCAN, GRID = ct.ParallelBeam(48, 36, 4.0), ct.Grid((32, 32), 4.0)
A, NOISE = ct.Projector(SCAN, GRID), ct.ExponentialNoise(1e-4)


@pytest.fixture
def y():
    return NOISE.sample(BODY.sinogram(SCAN).double())


def method(beta, nonnegative):
    solver = ct.ConjugateGradient(nonnegative=nonnegative)
    return ct.ImagePWLS(A, NOISE, beta, ct.Hyperbola(1e-3), solver)


def state_after(iterations, solve, y, weights):
    states = []
    for_trials(solve, iterations, lambda iterate: states.append(iterate.state()))(y, weights)
    return states[-1]


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("has_same_data", [True, False])
def test_a_solve_from_a_state_reaches_its_own_solution(y, nonnegative, has_same_data):
    weights = NOISE.weights(y)
    state = state_after(5, method(1e4, nonnegative), y, weights)
    before, other = state.x.clone(), y if has_same_data else 1.1 * y
    image = for_trials(method(1e5, nonnegative), 150, after=state)(other, weights)
    assert relative_error(image, method(1e5, nonnegative)(other, weights)) < 1e-5
    assert torch.equal(state.x, before)
    assert relative_error(state.projections, A(before)) < 1e-12


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_perturbed_state_changes_as_the_solution_does_though_it_has_not_converged(y, nonnegative):
    solve, weights = method(3e5, nonnegative), NOISE.weights(y)
    change = 2e-5 * within(GRID, 5, (5, -15)).double()
    expected = solve(y + A(change), weights) - solve(y, weights)
    state = state_after(25, solve, y, weights)
    assert (state.x - solve(y, weights)).norm() > 0.1 * expected.norm()
    image = for_trials(solve, 30, after=state, change=change)(y, weights)
    assert relative_error(image - state.x, expected) < 0.02
