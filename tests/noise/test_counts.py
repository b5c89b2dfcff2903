"""The detector model and the low-signal filters."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import rand, relative_error
from torch.autograd import gradcheck

import torchct as ct


def test_counts_have_the_variance_that_the_noise_model_states():
    detector = ct.Detector(torch.tensor([2e4, 4e4]), sigma=30.0, gain=1.1)
    p = torch.tensor([3.0, 2.0]).expand(100_000, 2)
    counts, mean = detector.sample(p), 1.1 * torch.tensor([2e4, 4e4]) * (-p[0]).exp()
    assert relative_error(counts.mean(0), mean) < 1e-3
    assert relative_error(counts.var(0), mean + 900) < 0.02
    variance = detector.line_integrals(counts).var(0)
    assert relative_error(variance, detector.noise().variance(p)[0]) < 0.02
    assert relative_error(variance, 1 / detector.weights(mean[None])) < 0.02


def test_the_log_undoes_gain_and_hardening_with_gradients():
    curve = ct.BeamHardening([0, 1, 3], [0, 0.9, 2.4])
    p, gain = (4 * rand(2, 3, 5)).requires_grad_(), (1 + rand(2, 1, 5)).requires_grad_()
    detector = ct.Detector(1e4, gain=gain, hardening=curve)
    assert relative_error(detector.line_integrals(detector.mean(p)), p) < 1e-12

    def measure(p, gain):
        detector = ct.Detector(1e4, gain=gain, crosstalk=ct.Crosstalk(), hardening=curve)
        return detector.line_integrals(detector.mean(p))

    assert gradcheck(measure, (p, gain))


def test_flats_and_darks_give_photons_despite_flicker():
    truth = ct.Detector(2e4 * (1 + 0.1 * rand(400)), sigma=4.0)
    flicker = 0.02 * torch.randn(20, 1).expand(20, 400)
    raw = [100 + 2.5 * truth.sample(p) for p in (flicker, flicker + 40, 0 * flicker + 2)]
    field = ct.FlatField(*raw[:2])
    assert field.units_per_photon == pytest.approx(2.5, rel=0.05)
    assert field.detector().sigma == pytest.approx(4.0, rel=0.06)
    assert field.detector().line_integrals(field(raw[2])).mean() == pytest.approx(2, abs=0.01)


FILTERS = [
    ct.ClipCounts(),
    ct.AbsoluteCounts(),
    ct.MeanPreservingFilter(),
    ct.IterativePositiveFilter(),
]


@pytest.mark.parametrize("stage", [torch.nn.Identity(), *FILTERS])
def test_starved_counts_give_finite_data_weights_and_gradients(stage):
    counts = torch.tensor([[-5.0, 0.0, 1.0, 2e4]] * 3, requires_grad=True)
    detector = ct.Detector(1e4)
    y, weights = detector.line_integrals(stage(counts)), detector.weights(stage(counts))
    (gradient,) = torch.autograd.grad((weights * y).sum(), counts)
    assert y.isfinite().all() and (weights >= 0).all() and gradient.isfinite().all()


@pytest.mark.parametrize("order", ["raster", "serpentine"])
def test_the_filter_follows_the_papers_recursion(order):
    counts = 4 * torch.randn(4, 5, dtype=torch.float64) + 2
    expected = counts.numpy().copy()
    for i in range(4):
        way = -1 if order == "serpentine" and i % 2 else 1
        for j in range(5)[::way]:
            before, expected[i, j] = expected[i, j], 2 * math.log1p(math.exp(expected[i, j] / 2))
            shares = {(i, j + way): 7, (i + 1, j + way): 1, (i + 1, j): 5, (i + 1, j - way): 3}
            shares = {at: w for at, w in shares.items() if at[0] < 4 and 0 <= at[1] < 5}
            for at, w in shares.items():
                expected[at] -= (expected[i, j] - before) * w / sum(shares.values())
    assert relative_error(ct.MeanPreservingFilter(2.0, 1, order)(counts), expected) < 1e-5
    inputs = counts.requires_grad_(), torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda c, width: ct.MeanPreservingFilter(width, 2, order)(c), inputs)


@given(st.integers(1, 9), st.integers(1, 9), st.floats(0.1, 3e3), st.integers(1, 3))
def test_the_filter_is_positive_and_keeps_each_rows_sum(views, channels, spread, passes):
    counts = spread * torch.randn(2, views, channels)
    counts[:, -1] = 1e5
    filtered = ct.MeanPreservingFilter(1.0, passes)(counts)
    assert (filtered > 0).all()
    torch.testing.assert_close(filtered.sum((1, 2)), counts.sum((1, 2)), rtol=1e-5, atol=0)


def test_the_iterative_filter_minimises_its_cost():
    counts = 4 * torch.randn(4, 5, dtype=torch.float64) + 3

    def cost(t):
        t = torch.tensor(t).view(4, 5).requires_grad_()
        total = (t.exp() - counts).square().sum() + 6 * ct.Quadratic(8)(t)
        return total.item(), torch.autograd.grad(total, t)[0].flatten().numpy()

    found = scipy.optimize.minimize(cost, np.ones(20), jac=True, tol=1e-12)
    assert relative_error(ct.IterativePositiveFilter(6.0)(counts).flatten(), np.exp(found.x)) < 1e-6
    inputs = counts.requires_grad_(), torch.tensor(6.0, dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda c, beta: ct.IterativePositiveFilter(beta)(c), inputs, fast_mode=True)
