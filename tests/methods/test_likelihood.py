"""The image solve with other data terms than a weighted square."""

import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import poisson
from support import BODY, CONE, CONE_GRID, EGG, TINY_GRID, TINY_SCAN, rand, relative_error, within

import torchct as ct
from torchct.noise.estimation import estimate_count_noise
from torchct.objectives.likelihoods import ray_model

A = ct.Projector(ct.ParallelBeam(60, 48, 2.6), ct.Grid((40, 40), 3.0))
P, TRUTH = BODY.sinogram(A.scan), BODY.image(A.grid)
BEAM = [1.0, 2.0], [1.5, 0.75]


class Squares(torch.nn.Module):
    def forward(self, p, y):
        return 300 * (p - y) ** 2


def test_the_deviance_is_twice_the_log_of_a_ratio_of_likelihoods():
    z, p = torch.tensor([0.0, 1, 7, 900, 3]).double(), torch.tensor([5, 0.1, 3, 0.2, 30]).double()
    mean = 1e3 * (-p).exp() + 0.5
    expected = 2 * (poisson.logpmf(z, z) - poisson.logpmf(z, mean))
    assert relative_error(ct.PoissonCounts(1e3, 0.5)(p, z), expected) < 1e-12


@given(st.floats(0, 20), st.floats(0, 6), st.booleans())
def test_the_slope_is_the_costs_own(background, sigma, has_spectrum):
    cost = ct.PoissonCounts(200.0, background, sigma, BEAM if has_spectrum else None)
    p, z = (9 * rand(4, 6)).requires_grad_(), (60 * rand(4, 6) - 15).round()
    (expected,) = torch.autograd.grad(cost(p, z).sum(), p)
    assert torch.allclose(2 * ray_model(cost, p, z)[0], expected)


@pytest.mark.parametrize("solver", [None, ct.CoordinateDescent(1e-9, 5000, nonnegative=False)])
def test_it_finds_the_minimum_that_scipy_finds(solver):
    B, cost = ct.Projector(TINY_SCAN, TINY_GRID), ct.PoissonCounts(80.0, 1.0, 2.0, BEAM)
    z = torch.poisson(cost.mean(B(0.5 * rand(5, 6)))) + 2 * torch.randn(8, 9)

    def total(values):
        x = torch.tensor(values).view(5, 6).requires_grad_()
        (value := cost(B(x), z).sum() + 20 * ct.Quadratic()(x)).backward()
        return value.item(), x.grad.flatten().numpy()

    expected = minimize(total, [0.2] * 30, jac=True, options={"gtol": 1e-8}).x
    assert (
        relative_error(ct.PenalisedLikelihood(B, cost, 20.0, solver=solver)(z).flatten(), expected)
        < 1e-5
    )


def test_a_square_gives_pwls_and_a_masked_ray_may_hold_anything():
    y, mask = P + 0.05 * torch.randn(2, *P.shape), torch.rand(P.shape) > 0.1
    expected = ct.ImagePWLS(A, ct.ExponentialNoise(1.0), 3e4)(y.double(), 300.0 * mask)
    method = pickle.loads(pickle.dumps(ct.PenalisedLikelihood(A, Squares(), 3e4)))
    assert relative_error(method(y.where(mask, torch.nan), mask), expected) < 2e-3


@pytest.mark.parametrize(
    "name", ["counts", "beta", "air", "background", "sigma", "shares", "rates"]
)
def test_gradients_at_the_defaults_match_finite_differences(name):
    known = {"beta": 2e4, "air": 300.0, "background": 3.0, "sigma": 4.0}
    known = {k: torch.tensor(v) for k, v in (known | {"shares": BEAM[0], "rates": BEAM[1]}).items()}

    def cost(t):
        return ct.PoissonCounts(t["air"], t["background"], t["sigma"], (t["shares"], t["rates"]))

    def loss(t):
        image = ct.PenalisedLikelihood(A, cost(t), t["beta"], ct.Hyperbola(2e-3))(t["counts"])
        return (image - 0.8 * TRUTH).square().sum()

    known["counts"] = torch.poisson(cost(known).mean(P)) + 4 * torch.randn_like(P)
    way = known[name] * (1 + torch.randn_like(known[name]) / 2)
    (slope,) = torch.autograd.grad(
        loss(known | {name: (v := known[name].clone().requires_grad_())}), v
    )
    exact = {k: value.double() for k, value in known.items()}
    ahead, behind = (loss(exact | {name: exact[name] + h * way}) for h in (1e-3, -1e-3))
    assert (slope * way).sum() == pytest.approx((ahead - behind).item() / 2e-3, rel=0.01)


def test_a_spectrum_takes_out_the_cupping():
    z = ct.Detector(1e5).sample(ct.Spectrum(*BEAM)(P))
    plain, modelled = (
        ct.PenalisedLikelihood(A, ct.PoissonCounts(1e5, spectrum=beam), 1e6, model_error="auto")(z)
        for beam in (None, BEAM)
    )
    middle = within(A.grid, 10)
    assert plain[middle].mean() < 0.018 and modelled[middle].mean() == pytest.approx(0.02, rel=0.01)


def test_a_cone_with_many_photons_gives_pwls():
    B, detector = ct.Projector(CONE, CONE_GRID), ct.Detector(1e4)
    z = detector.sample(EGG.projections(CONE))
    expected = ct.ImagePWLS(B, detector.noise(), 3e5, ct.Quadratic(26))(
        detector.line_integrals(z), z
    )
    image = ct.PenalisedLikelihood(B, ct.PoissonCounts(1e4), 3e5, ct.Quadratic(26))(z)
    assert relative_error(image, expected) < 0.01


def test_bad_costs_are_named():
    class Summed(Squares):
        def forward(self, p, y):
            return super().forward(p, y).sum()

    with pytest.raises(ValueError, match="a cost for each ray"):
        ct.PenalisedLikelihood(A, Summed())(P)
    with pytest.raises(TypeError, match="PoissonCounts"):
        ct.PenalisedLikelihood(A, ct.ExponentialNoise(1e-4))
    with pytest.raises(TypeError, match="spectrum must be"):
        ct.PoissonCounts(1e4, spectrum=120)


def test_counts_show_their_gain_and_electronic_noise():
    z = 7 * ct.Detector(3e3, 12.0).sample(3 * BODY.sinogram(ct.ParallelBeam(240, 128, 1.0)))
    assert estimate_count_noise(z, None) == pytest.approx((7, 7 * 12), rel=0.1)


def test_the_pipeline_gives_the_method_the_counts_themselves():
    z, solver = ct.Detector(400.0, 10.0).sample(2 * P), {"tol": 1e-6}
    noise, cost = ct.ElectronicNoise(1 / 400, sigma=10.0), ct.PoissonCounts(400.0, sigma=10.0)
    keys = {"read": {"flats": 400.0}, "noise": noise, "correct": False, "beta": 1e5}
    result = ct.reconstruct(z, A.scan, A.grid, method={"name": "poisson", "solver": solver}, **keys)
    own = ct.PenalisedLikelihood(A, cost, 1e5, ct.Hyperbola(3.84e-4), ct.ConjugateGradient(1e-6))
    assert z.min() < 0 and relative_error(result.image, own(z)) < 2e-3


def test_poisson_finds_its_beta_and_is_unbiased_where_a_log_is_not():
    scan, grid = ct.ParallelBeam(120, 96, 1.3), ct.Grid((64, 64), 1.9)
    z = ct.Detector(2e3, 25.0).sample(3 * BODY.sinogram(scan))
    result = ct.reconstruct(z, scan, grid, method="poisson", read={"flats": 2e3})
    logged = ct.FBP(scan, grid)(ct.Detector(2e3).line_integrals(z))
    ours, theirs = (abs(x[within(grid, 12)].mean() / 0.06 - 1) for x in (result.image, logged))
    assert ours < 0.03 < theirs and result.metrics["beta_search"]


@pytest.mark.parametrize("solver", [None, ct.CoordinateDescent()])
@pytest.mark.parametrize(
    "form", [lambda r: 1 - (-100 * r * r).exp(), lambda r: (1 + 1e3 * r * r).sqrt()]
)
def test_a_robust_cost_ignores_outliers(form, solver):
    class Robust(torch.nn.Module):
        def forward(self, p, y):
            return form(p - y)

    y = A(TRUTH) + 0.01 * torch.randn_like(P) + 0.7 * (torch.rand_like(P) < 0.005)
    assert relative_error(ct.PenalisedLikelihood(A, Robust(), 3e3, solver=solver)(y), TRUTH) < 0.08


@pytest.mark.parametrize("cost", [ct.PoissonCounts(4e4), Squares()])
def test_the_pipeline_gives_a_stated_cost_the_data_that_it_fits(cost):
    readings, method = 4 * ct.Detector(1e4).sample(P), ct.PenalisedLikelihood(A, cost, 3e4)
    image = ct.reconstruct(
        readings, method=method, read={"flats": 4e4}, mask={"channels": [9]}
    ).image
    assert image[within(A.grid, 10)].mean() == pytest.approx(0.02, rel=0.02)
