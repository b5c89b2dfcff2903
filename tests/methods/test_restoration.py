"""Gain and crosstalk restoration."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import torch
from support import matrix_of, rand, relative_error
from torch.autograd import gradcheck

import torchct as ct

KERNEL = torch.tensor([[1.0, 4, 2], [6, 100, 5], [0, 3, 1]], dtype=torch.float64) / 122
SOLVERS = [
    ct.BandedCholesky(),
    *(ct.ConjugateGradient(1e-14, preconditioner=p) for p in ("jacobi", None, "circulant")),
]


def scan(rows=6, channels=8):
    detector = ct.Detector(
        500.0, gain=1 + 0.1 * rand(rows, 1, channels), crosstalk=ct.Crosstalk(KERNEL, (3, 4))
    )
    return detector, detector.sample(2 * rand(rows, 2, channels))


def dense(detector, shape):
    B = matrix_of(detector.crosstalk, shape) * 500 * detector.gain.flatten()
    steps = [matrix_of(lambda z, axis=axis: z.diff(dim=axis), shape) for axis in (1, 2)]
    return B, torch.cat(steps)


def test_crosstalk_stays_within_modules_and_has_an_exact_adjoint():
    B, z, y = ct.Crosstalk(KERNEL, (3, 4)), rand(6, 8), rand(6, 8)
    expected = scipy.ndimage.correlate(z[3:, :4], KERNEL, mode="constant")
    assert relative_error(B(z)[3:, :4], expected) < 1e-14
    assert (B(z) * y).sum().item() == pytest.approx((z * B.T(y)).sum().item(), rel=1e-13)


@pytest.mark.parametrize("shape", [(6, 8), (1, 7), (2, 3)])
@pytest.mark.parametrize(("weighting", "beta"), [("counts", 1e7), ("inverse", 300.0)])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_equals_the_dense_solution(solver, weighting, beta, shape):
    detector, counts = scan(*shape)
    (B, D), y = dense(detector, shape), counts[:, 1].flatten()
    w = y if weighting == "counts" else 1 / y
    z = torch.linalg.solve(B.T * w @ B + beta * D.T @ D, B.T @ (w * y))
    restored = ct.CrosstalkPWLS(detector, beta, weighting, solver)(counts)
    assert relative_error(detector.line_integrals(restored)[:, 1].flatten(), -z.log()) < 1e-9


def test_tiles_approach_the_whole_as_they_overlap():
    detector, counts = scan(6, 30)
    whole = ct.CrosstalkPWLS(detector, 1e7)(counts)
    tiled = (ct.CrosstalkPWLS(detector, 1e7, tile=(4, 7), overlap=n)(counts) for n in (0, 2, 4, 30))
    none, two, four, full = (relative_error(t, whole) for t in tiled)
    assert none > 5 * two > 25 * four and full < 1e-9


def test_the_likelihood_method_minimises_its_cost():
    detector, counts = scan()
    (B, D), y = dense(detector, (6, 8)), counts[:, 0].flatten()

    def cost(p):
        mean = B @ (-(p := torch.tensor(p, requires_grad=True))).exp()
        total = 2 * (mean - y - y * (mean / y).log()).sum() + 40 * (D @ p).square().sum()
        return total.item(), torch.autograd.grad(total, p)[0].numpy()

    found = scipy.optimize.minimize(cost, np.ones(48), jac=True, tol=1e-10)
    restored = detector.line_integrals(ct.CrosstalkLikelihood(detector, 40.0)(counts))
    assert relative_error(restored[:, 0].flatten(), found.x) < 1e-6


@pytest.mark.parametrize(
    "make",
    [
        lambda detector, beta: ct.CrosstalkPWLS(
            detector, 1e7 * beta, solver=SOLVERS[0], tile=(2, 3)
        ),
        lambda detector, beta: ct.CrosstalkPWLS(detector, 1e7 * beta, solver=SOLVERS[1]),
        lambda detector, beta: ct.CrosstalkLikelihood(detector, 40 * beta, tol=1e-14),
    ],
)
def test_gradients(make):
    def restore(counts, gain, kernel, beta):
        detector = ct.Detector(500.0, gain=gain, crosstalk=ct.Crosstalk(kernel, (3, 4)))
        return detector.line_integrals(make(detector, beta)(counts))

    detector, counts = scan(2, 5)
    inputs = [t.clone().requires_grad_() for t in (counts, detector.gain, KERNEL + 0.01, rand())]
    assert gradcheck(restore, inputs, fast_mode=True)


def test_the_direct_solver_refuses_what_is_not_banded():
    with pytest.raises(ValueError, match="ConjugateGradient"):
        ct.BandedCholesky().solve(ct.PWLS(penalty=ct.Quadratic(4)), rand(5, 5))
