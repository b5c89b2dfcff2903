"""Spectra, the curves that undo them, and the noise behind those."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import rand

import torchct as ct
from torchct.noise.hardening import PolynomialHardening


def test_two_energies_give_the_closed_form_however_thick_the_ray():
    p = torch.tensor([-0.1, 0.0, 1.0, 5.0, 400.0], dtype=torch.float64)
    expected = p - (0.3 * p).cosh().log()
    assert torch.allclose(ct.Spectrum([2.0, 2.0], [0.7, 1.3])(p), expected)
    assert torch.allclose(ct.Spectrum([2.0, 2.0], [0.7, 1.3])(p.float()), expected.float())


def test_gradients_reach_the_rays_and_the_spectrum():
    inputs = [(t + 0.2).requires_grad_() for t in (rand(2, 3, 4), rand(5), rand(2, 5))]
    assert torch.autograd.gradcheck(lambda p, *beam: ct.Spectrum(*beam)(p), inputs)


def test_materials_have_nists_attenuations():
    # Hubbell and Seltzer's tables at 60 keV, in cm^2/g, with densities in g/cm^3.
    for name, mass, density in ("water", 0.2059, 1), ("bone", 0.3148, 1.92), ("Ti", 0.7661, 4.54):
        assert ct.attenuation(name, 60) == pytest.approx(mass * density / 10, rel=0.005)


def test_a_tube_passes_as_many_photons_as_spekpys_own_filters_do():
    import spekpy

    own = spekpy.Spek(kvp=80, th=12).filter("Al", 2.5)
    before = own.get_flu()
    passed = own.filter("Al", 10.0).get_flu() / before
    beam = ct.Spectrum.of_tube(80, "aluminium", {"Al": 2.5}, kev=50, integrating=False)
    read = beam(torch.tensor(10 * ct.attenuation("aluminium", 50)))
    assert read == pytest.approx(-math.log(passed), rel=0.01)
    assert beam.curve().inverse(read) == pytest.approx(10 * ct.attenuation("Al", 50), rel=1e-3)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ct.attenuation("cheese"), "no material 'cheese'"),
        (lambda: ct.Spectrum([1.0, 1.0], [1.0]), r"\(energies,\)"),
        (lambda: ct.Spectrum([1.0], [[1.0], [2.0]])(rand(3, 4)), "for 2 materials"),
        (lambda: ct.Spectrum([1.0], [[1.0], [2.0]]).curve(), "one material"),
        (lambda: ct.Spectrum.of_tube(120e3), "kilovolts"),
        (lambda: PolynomialHardening([0, -1]), "rising"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@given(st.floats(0.3, 1.5), st.floats(-0.3, 0.5), st.floats(-0.1, 0.1))
def test_any_polynomial_gives_a_rising_curve_that_its_table_inverts(c1, c2, c3):
    curve = PolynomialHardening([0, c1, round(c2, 4), round(c3, 4)])
    p = torch.linspace(-0.5, 12, 200, dtype=torch.float64)
    ideal, within = curve.inverse(p), (p >= 0) & (p <= curve.reach)
    assert (ideal.diff() > 0).all() and torch.allclose(curve(ideal), p, atol=3e-3)
    assert np.allclose(ideal[within], np.polyval(curve.coefficients[::-1], p[within]))


def test_the_detectors_noise_follows_its_curve():
    detector = ct.Detector(1e5, 20.0, hardening=ct.Spectrum([1, 1], [0.4, 1.6]).curve())
    p = torch.linspace(0.2, 8, 6).expand(20000, -1)
    noise = pickle.loads(pickle.dumps(detector.noise()))
    measured = detector.line_integrals(detector.sample(p)).var(0)
    assert torch.allclose(noise.variance(p[:1])[0], measured, rtol=0.06)
