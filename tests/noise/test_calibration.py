"""Noise analysis and variance stabilisation."""

import numpy as np
import pytest
import torch
from support import rand, relative_error
from torch.autograd import gradcheck

import torchct as ct
from torchct import noise as analysis

STABILISERS = {
    "anscombe": (analysis.Anscombe(1.0), lambda m: (m + 11 / 8).sqrt()),
    "exact": (
        analysis.ExponentialStabiliser(ct.ExponentialNoise(0.01, 2.0)),
        lambda m: 0.1 * (m / 4).exp(),
    ),
    "log": (analysis.SegmentedLog([0, 5], [1, 3]), lambda m: 1 + 0.4 * m),
    "segments": (
        analysis.SegmentedLog([0, 1, 2, 5], [2, 1, 1, 4]),
        lambda m: torch.from_numpy(np.interp(m, [0, 1, 2, 5], [2, 1, 1, 4])),
    ),
    "arctan": (analysis.Arctan(1, -4, 5, 0, 5), lambda m: m * m - 4 * m + 5),
    "two roots": (analysis.Arctan(1, 3, 1, 0, 5), lambda m: m * m + 3 * m + 1),
    "one root": (analysis.Arctan(1, 2, 1, 0, 5), lambda m: (m + 1) ** 2),
}


@pytest.mark.parametrize("name", STABILISERS)
def test_a_stabiliser_divides_by_the_deviation_and_inverts_anywhere(name):
    g, deviation = STABILISERS[name]
    m = (5 * rand(50)).requires_grad_()
    assert relative_error(torch.autograd.grad(g(m).sum(), m)[0], 1 / deviation(m.detach())) < 1e-10
    wide = torch.linspace(-20, 30, 41, dtype=torch.float64) + 0.1
    assert (g(wide).diff() > 0).all() and relative_error(g.inverse(g(wide)), wide) < 1e-10
    assert gradcheck(g.inverse, g(wide).requires_grad_()) and g.inverse(100 * wide).isfinite().all()


def test_repeats_give_f_and_eta_within_five_percent():
    truth = ct.ExponentialNoise(2e-5 / ct.bowtie(ct.ParallelBeam(1, 40)), 1.3)
    repeats = truth.sample((6 * rand(24, 40)).expand(900, -1, -1))
    fitted = analysis.fit_noise(repeats)
    assert (
        fitted.eta == pytest.approx(1.3, rel=0.05) and (fitted.f / truth.f - 1).abs().max() < 0.05
    )
    with pytest.raises(ValueError, match="state eta"):
        analysis.fit_noise(repeats[:, 0])


def test_three_segments_stabilise_where_one_does_not():
    mean = torch.linspace(0, 6, 200, dtype=torch.float64)
    repeats = ct.ExponentialNoise(1e-6).sample(mean.expand(3000, -1))

    def is_stable(segments):
        variance = analysis.SegmentedLog.fit(*analysis.mean_variance(repeats), segments)(
            repeats
        ).var(0)
        return bool(((variance > 0.8) & (variance < 1.3)).all())

    assert is_stable(3) and not is_stable(1)


def test_each_law_passes_its_own_test_and_fails_the_others():
    samples = {
        "normal": 5 + 2.5 * torch.randn(900, 200),
        "gamma": torch.distributions.Gamma(2.0, 1.0).sample((900, 200)),
        "poisson": torch.poisson(torch.full((900, 200), 2.0)),
    }
    for law, repeats in samples.items():
        passed = {
            k: (p > 0.05).float().mean() for k, p in analysis.distribution_tests(repeats).items()
        }
        assert passed.pop(law) > 0.85 and max(passed.values()) < 0.6


def test_correlations_are_pearsons():
    data = rand(30, 7)
    assert relative_error(analysis.noise_correlation(data), np.corrcoef(data.T)) < 1e-12
    assert relative_error(analysis.signal_correlation(data), np.corrcoef(data)) < 1e-12


def test_the_wiener_filter_has_gradients():
    inputs = (2 * rand(6, 7)).requires_grad_(), (0.01 + 0.01 * rand(7)).requires_grad_()
    assert gradcheck(lambda y, f: ct.WienerFilter(ct.ExponentialNoise(f), 1)(y), inputs)
