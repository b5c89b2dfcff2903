"""Weights and held-out views, where photon noise is not the largest error."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import BODY, TINY_GRID, TINY_SCAN, disc, rand, relative_error, says, within

import torchct as ct
from torchct.methods.selection.held_out import HeldOut
from torchct.phantoms import Ellipse, Phantom

SCAN, GRID = ct.ParallelBeam(120, 96, 4 / 3), ct.Grid((96, 96), 4 / 3)
TRUTH = BODY.image(GRID, 4)


def measured(phantom, photons, scan=SCAN):
    """Average four exact rays across each channel, and count photons."""
    fine = replace(scan, channels=4 * scan.channels, channel_pitch=scan.channel_pitch / 4)
    passed = (-phantom.sinogram(fine)).exp().unflatten(-1, (-1, 4)).mean(-1)
    return (photons / torch.poisson(photons * passed).clamp(min=0.5)).log()


def over_hann(result, y, truth, where):
    images = result.image, ct.FBP(result.scan, GRID, "hann")(y)
    ours, hann = ((image - truth)[where].norm() for image in images)
    return ours / hann


@pytest.mark.parametrize("error", [0.05, "auto"])
def test_gradients_follow_the_weights_and_the_rays_that_lose_them(error):
    A, solver = ct.Projector(TINY_SCAN, TINY_GRID), ct.ConjugateGradient(1e-14, 5000)
    y = A(0.2 * rand(*TINY_GRID.shape)) + 0.3 * (rand(*TINY_SCAN.shape) > 0.9)

    def image(y, beta):
        return ct.ImagePWLS(A, ct.ExponentialNoise(1e-4), beta, None, solver, model_error=error)(y)

    inputs = y.requires_grad_(), (30 + rand()).requires_grad_()
    assert torch.autograd.gradcheck(image, inputs, fast_mode=True)


def test_rays_that_misfit_widely_lose_their_weight():
    A, noise, y = ct.Projector(SCAN, GRID), ct.ExponentialNoise(1e-4), measured(BODY, 1e4)
    wrong = y.index_add(0, torch.tensor([17, 70]), torch.ones(2, 96))
    plain, robust = (
        ct.ImagePWLS(A, noise, 3e5, ct.Hyperbola(4e-4), model_error=error) for error in (0, 0.01)
    )
    harm = [(method(wrong) - method(y)).norm() for method in (plain, robust)]
    assert harm[1] < 0.3 * harm[0]


@pytest.mark.parametrize(
    "settings", [{"model_error": -1}, {"model_error": "some"}, {"support_radius": 0}]
)
def test_a_senseless_setting_is_refused_by_name(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        ct.ImagePWLS(ct.Projector(SCAN, GRID), ct.ExponentialNoise(1e-4), **settings)


def test_held_out_views_measure_an_images_squared_error():
    A, fbp = ct.Projector(SCAN, GRID), ct.FBP(SCAN, GRID, "hann", 0.5)
    y, wrong = A(TRUTH)[None], fbp(0.05 * torch.randn(SCAN.shape)) * within(GRID, 48)
    turns = (HeldOut(y, None, SCAN, slice(None), turn) for turn in range(8))
    errors = torch.cat([runs.errors(A(TRUTH + wrong)[None]) for runs in turns])
    # What the five scored views have in common is taken for stripes, and that is a fifth of it.
    expected = 0.8 * wrong[within(GRID, 64)].square().mean().item()
    assert errors.mean().item() == pytest.approx(expected, rel=0.2)


@given(st.integers(3, 900), st.floats(20, 360), st.booleans(), st.integers(0, 7))
def test_any_scan_has_views_to_score_and_keeps_most_of_its_own(views, degrees, is_fan, turn):
    angles = torch.arange(views) * math.radians(degrees / views)
    scan = ct.FanBeam(angles, 16, 9.0, 200.0, 400.0) if is_fan else ct.ParallelBeam(angles, 16)
    y = torch.rand(1, views, 16)
    runs = HeldOut(y, None, scan, slice(None), turn)
    assert 0.6 < runs.share < 1 and runs.errors(torch.randn_like(y)).mean() > 0
    assert torch.equal(runs.y[runs.mask], y[runs.mask])
    stand_ins = runs.stand_ins()
    assert (stand_ins.sum(0) == views).all() and not stand_ins[~runs.mask[0]].any()


def test_runs_of_views_see_through_an_error_that_neighbours_share():
    scan = replace(SCAN, angles=720)
    A, noise = ct.Projector(scan, GRID), ct.ExponentialNoise(1e-5)
    shared = torch.nn.functional.interpolate(torch.randn(1, 96, 120), 720, mode="linear")[0].T
    y = (A(TRUTH) + 0.05 * shared)[None]

    def best_beta(longest):
        runs = HeldOut(y, None, scan, slice(None), longest=longest)

        def risk(beta):
            method = ct.ImagePWLS(A, noise, beta, ct.Hyperbola(4e-4), ct.ConjugateGradient(0, 25))
            return runs.errors(A(method(runs.y, 400.0 * runs.mask))).mean()

        return min((1e4, 1e6), key=risk)

    assert best_beta(longest=1) == 1e4 and best_beta(longest=math.inf) == 1e6


def test_sharp_edges_at_a_high_dose_get_no_bright_rim_and_the_fit_is_reported():
    result = ct.reconstruct(y := measured(BODY, 1e6), SCAN, GRID)
    skin = (TRUTH > 0.0195) & (torch.nn.functional.max_pool2d(-TRUTH[None], 5, 1, 2)[0] > -0.001)
    assert (result.image - TRUTH)[skin].quantile(0.99) < 0.12 * 0.02
    assert over_hann(result, y, TRUTH, within(GRID, 62)) < 0.75
    assert result.metrics["misfit"] > 2 and says(result, "other errors outweigh the noise")


@pytest.mark.parametrize(("views", "wall", "photons"), [(120, 0.3, 1e4), (36, 0.05, 1e6)])
def test_a_tube_is_no_worse_than_by_hann_with_starved_rays_or_few_views(views, wall, photons):
    tube = Phantom([Ellipse(wall, (2, 1), (40, 40)), Ellipse(-wall, (2, 1), (36, 36))])
    phantom, scan = tube + Ellipse(0.02, (0, 0), (30, 30)), replace(SCAN, angles=views)
    result = ct.reconstruct(y := measured(phantom, photons, scan), scan, GRID)
    assert over_hann(result, y, phantom.image(GRID, 4), within(GRID, 62)) < 0.9


def test_a_couch_that_leaves_the_field_makes_no_bands_beyond_it():
    phantom = BODY + Ellipse(0.03, (0, -54), (80, 4))
    image = ct.reconstruct(measured(phantom, 1e6), SCAN, GRID).image
    air = (phantom.image(GRID, 4) == 0) & ~within(GRID, 64)
    assert image[air].min() >= 0 and image[air].max() < 0.02


def test_a_stated_beta_takes_the_new_weights_only_on_request():
    y, noise = measured(BODY, 1e5), ct.ExponentialNoise(1e-5)
    method = {"name": "edge_pwls", "model_error": "auto"}
    result = ct.reconstruct(y, SCAN, GRID, method=method, beta=3e5, noise=noise)
    same = {"model_error": result.metrics["model_error"]}
    A, penalty = ct.Projector(SCAN, GRID), ct.Hyperbola(3.84e-4)
    new, plain = (ct.ImagePWLS(A, noise, 3e5, penalty, **keys)(y) for keys in (same, {}))
    assert relative_error(result.image, new) < 1e-3 < 1e-2 < relative_error(result.image, plain)


@pytest.mark.filterwarnings("ignore:The scan is", "ignore:.*do not fit", "ignore:Opposite")
@pytest.mark.parametrize("fault", ["short arc", "shuffled"])
def test_data_that_can_give_no_usable_image_say_so(fault):
    scan, grid = ct.ParallelBeam(40, 32, 4.0), ct.Grid((32, 32), 4.0)
    if fault == "short arc":
        scan = replace(scan, angles=scan.angles / 9)
    y = measured(disc(14, (35, 10), 0.05), 1e5, scan)
    with pytest.warns(UserWarning) as said:
        ct.reconstruct(y[torch.randperm(40)] if fault == "shuffled" else y, scan, grid)
    texts = " ".join(str(warning.message) for warning in said)
    assert "No method can give a usable image" in texts and "max_iter" not in texts
