"""Modulation of the tube's current."""

import pytest
import torch

import torchct as ct

SCAN, GRID = ct.FanBeam(96, 96, 9.0, 541.0, 949.0), ct.Grid((48, 48), 9.0)
A, BODY = ct.Projector(SCAN, GRID), ct.phantoms.shoulder().image(GRID).float()
P = A(BODY)


def test_a_half_gives_the_least_summed_variance_for_the_output():
    currents = [ct.tube_current(P, share) for share in (0, 0.4, 0.5, 0.6, 1)]
    assert all(current.mean() == pytest.approx(1) for current in currents)
    variances = torch.stack([P.amax(1).exp() / current[:, 0] for current in currents])
    assert variances.sum(1).argmin() == 2 and variances[-1].std() < 1e-5 * variances[-1].mean()
    y, noise = ct.simulate_dose(BODY, A, 1e5, modulation=0.5)
    assert ((y - P).square() * 1e5 * currents[2] * (-P).exp()).mean() == pytest.approx(1, rel=0.05)
    assert torch.allclose(noise.f, 1e-5 / currents[2])


@pytest.mark.parametrize("sigma", [0.0, 3.0])
def test_a_simulation_has_that_noise_and_knows_it(sigma):
    read = {"kind": "image", "units": "attenuation", "spacing": 9.0}
    dose = {"photons": 1e6, "modulation": 0.5, "sigma": sigma}
    result = ct.reconstruct(
        BODY, SCAN, read=read, dose=dose, method="fbp", write={"sinogram": True}
    )
    variance = P.exp() / (1e6 * ct.tube_current(P))
    assert ((result.sinogram - P).square() / variance).mean() == pytest.approx(1, rel=0.05)
    assert torch.allclose(result.noise.variance(P), variance, rtol=0.05)


@pytest.mark.parametrize("method", ["kl_pwls", "poisson"])
def test_modulation_lowers_the_error_in_the_shoulder(method):
    given = {"method": method, "beta": 30.0}
    errors = [
        ct.reconstruct(None, SCAN, GRID, dose={"photons": 3e3, "modulation": m}, **given).metrics
        for m in (0, 0.5)
    ]
    assert errors[1]["rmse_hu"] < errors[0]["rmse_hu"]
    with pytest.raises(ValueError, match="from 0"):
        ct.reconstruct(None, SCAN, GRID, dose={"modulation": 2})
