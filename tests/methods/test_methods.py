"""ICM-PWLS, image PWLS and KL-PWLS across slices."""

import numpy as np
import pytest
import scipy.optimize
import torch
from support import TINY_GRID, TINY_SCAN, matrix_of, rand, relative_error, within
from torch.autograd import gradcheck

import torchct as ct

EXACT = {"tol": 1e-13, "max_iter": 5000}
A = ct.Projector(TINY_SCAN, TINY_GRID)


def leaves(*values):
    return [torch.as_tensor(v, dtype=torch.float64).clone().requires_grad_() for v in values]


@pytest.mark.parametrize(
    "noise", [ct.ExponentialNoise(0.01, 1.5), ct.ElectronicNoise(0.01, sigma=3)]
)
@pytest.mark.parametrize("wrap", [True, False])
def test_icm_minimises_the_gaussian_likelihood(noise, wrap):
    y = rand(5, 6) * torch.linspace(0, 2, 6) - 0.2

    def cost(p):
        p = torch.tensor(p, requires_grad=True)
        x, variance = p.view(5, 6), noise.variance(p.view(5, 6))
        views = x.diff(dim=0, append=x[:1] if wrap else None)
        roughness = x.diff(dim=1).square().sum() + 0.25 * views.square().sum()
        total = ((y - x) ** 2 / variance + variance.log()).sum() + 9 * roughness
        return total.item(), torch.autograd.grad(total, p)[0].numpy()

    found = scipy.optimize.minimize(cost, np.ones(30), jac=True, bounds=[(0, 9)] * 30, tol=1e-16)
    assert relative_error(ct.ICMPWLS(noise, 9.0, wrap)(y).flatten(), found.x) < 1e-6


def test_icm_gradients_with_the_bound_active():
    def restore(y, beta, f, eta):
        return ct.ICMPWLS(ct.ExponentialNoise(f, eta), beta, solver=ct.CoordinateDescent(**EXACT))(
            y
        )

    inputs = leaves(rand(4, 5) - 0.3, 9.0, 0.01 + 0.01 * rand(5), 1.2)
    assert (restore(*inputs) == 0).any() and gradcheck(restore, inputs, fast_mode=True)


@pytest.mark.parametrize("solver", [ct.ConjugateGradient(**EXACT), ct.CoordinateDescent(**EXACT)])
@pytest.mark.parametrize("reestimate", [False, True])
def test_image_pwls_solves_for_its_own_weights_and_has_that_gradient(solver, reestimate):
    def reconstruct(y, beta, f, eta):
        return ct.ImagePWLS(A, ct.ExponentialNoise(f, eta), beta, None, solver, reestimate)(y)

    noise = ct.ExponentialNoise(0.01)
    inputs = y, *_ = leaves(noise.sample(A(0.2 * rand(5, 6))), 300.0, 0.01, 1.0)
    x = reconstruct(*inputs).detach()
    weights = 1 / noise.variance(A(x)) if reestimate else noise.weights(y)
    assert relative_error(x, solver.solve(ct.PWLS(A, beta=300.0), y, weights).value) < 1e-9
    assert gradcheck(reconstruct, inputs, fast_mode=True)


@pytest.mark.parametrize("solver", [None, ct.CoordinateDescent(1e-12, 9999, nonnegative=False)])
def test_kl_across_slices_equals_a_dense_solve(solver):
    y, weights = rand(5, 4, 6), 1 + rand(5, 4, 6)
    steps = matrix_of(lambda x: torch.cat([x.diff(dim=2), x - x.roll(1, 1)], 2), (4, 6))
    restored = ct.SliceKLPWLS(ct.ExponentialNoise(1.0), 0.05, solver=solver)(y, weights)
    for own, first in enumerate([0, 0, 1, 2, 2]):
        rows, w = (t[first : first + 3].flatten(1) for t in (y, weights))
        eigenvalues, basis = torch.linalg.eigh(rows.cov())
        smoothed = [
            torch.linalg.solve(
                (v**2 @ w).diag() + 0.05 / d * steps.T @ steps, (v**2 @ w) * (v @ rows)
            )
            for d, v in zip(eigenvalues, basis.T, strict=True)
        ]
        assert (
            relative_error(restored[own].flatten(), basis[own - first] @ torch.stack(smoothed))
            < 1e-8
        )


def test_kl_across_slices_has_gradients_and_survives_equal_slices():
    def restore(y, beta, f):
        return ct.SliceKLPWLS(ct.ExponentialNoise(f), beta, solver=ct.ConjugateGradient(**EXACT))(y)

    assert gradcheck(restore, leaves(rand(4, 3, 5), 0.1 + rand(4), 0.1), fast_mode=True)
    for y in torch.zeros(3, 4, 5), torch.rand(4, 5).expand(3, 4, 5):
        y = y.clone().requires_grad_()
        restored = ct.SliceKLPWLS(ct.ExponentialNoise(1e-4))(y)
        assert (
            restored.isfinite().all() and torch.autograd.grad(restored.sum(), y)[0].isfinite().all()
        )


def test_samples_of_no_weight_are_filled_and_do_no_harm():
    clean = torch.linspace(1, 2, 12).expand(8, 12)
    mask = torch.ones(8, 12, dtype=torch.bool)
    mask[:, 4:6] = mask[3] = False
    y, noise = torch.where(mask, clean, torch.nan), ct.ExponentialNoise(1e-4)
    torch.testing.assert_close(ct.fill_masked(y, mask), clean)
    assert relative_error(ct.KLPWLS(noise, 1.0)(y, 1e4 * mask), clean) < 0.01
    assert relative_error(ct.ICMPWLS(noise, 10.0)(y, mask), clean) < 0.01


def test_a_few_sweeps_from_the_default_start_leave_no_pattern():
    A = ct.Projector(ct.FanBeam(160, 150, 6.0, 541.0, 949.0), ct.Grid((80, 80), 5.5))
    noise = ct.ExponentialNoise(1e-5)
    y = noise.sample(ct.phantoms.qa_cylinder().sinogram(A.scan))
    few, many = (
        ct.ImagePWLS(A, noise, 3e6, solver=ct.CoordinateDescent(0, n))(y) for n in (10, 100)
    )
    assert ct.to_hounsfield(few).sub(ct.to_hounsfield(many))[within(A.grid, 90)].std() < 5


def test_the_default_float32_gradient_is_close_to_the_exact_one():
    A = ct.Projector(ct.FanBeam(96, 90, 10.0, 541.0, 949.0), ct.Grid((48, 48), 9.0))
    truth, noise = ct.phantoms.shoulder().image(A.grid), ct.ExponentialNoise(1e-4)
    y, gradients = noise.sample(A(truth)), []
    for data in y.clone().requires_grad_(), y.double().requires_grad_():
        (ct.ImagePWLS(A, noise, 1e6)(data) - truth).square().sum().backward()
        gradients.append(data.grad)
    assert relative_error(*gradients) < 0.02
