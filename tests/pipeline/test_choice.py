"""The method and its settings, as chosen from the data, are judged against the truth."""

import csv
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import (
    BODY,
    HEAD,
    HEAD_SCAN,
    as_stated,
    disc,
    head_sinograms,
    metrics,
    relative_error,
    says,
    within,
)

import torchct as ct
from torchct.methods.selection.search import search
from torchct.phantoms import Ellipse

SCAN, GRID = ct.ParallelBeam(120, 96, 4 / 3), ct.Grid((96, 96), 4 / 3)
TRUTH, NOISE = BODY.image(GRID, 4), ct.ExponentialNoise(1 / 3e3)


def measured(phantom=BODY, scan=SCAN):
    counts = torch.poisson(3e3 * (-phantom.sinogram(scan)).exp(), torch.Generator().manual_seed(0))
    return (3e3 / counts.clamp(min=0.5)).log()


def error(image, where=TRUTH > 0.002):
    return relative_error(image[where], TRUTH[where])


@pytest.fixture(scope="module")
def sound():
    return ct.reconstruct(measured(), SCAN, GRID)


def test_the_default_beats_any_hann_filter_and_nears_the_best_beta(sound):
    y, cutoffs = measured(), (1, 0.8, 0.6, 0.4)
    assert sound.method == "edge_pwls" and says(sound, "edge_pwls was chosen, since")
    assert error(sound.image) < 0.7 * min(error(ct.FBP(SCAN, GRID, "hann", c)(y)) for c in cutoffs)
    A, penalty = ct.Projector(SCAN, GRID), ct.Hyperbola(sound.metrics["delta"])
    swept = [error(ct.ImagePWLS(A, NOISE, k * sound.beta, penalty)(y)) for k in (0.3, 0.6, 1.5, 3)]
    assert error(sound.image) < 1.1 * min(swept)


def test_a_slice_is_solved_once_and_its_stated_settings_give_the_same_image(sound, monkeypatch):
    projections, compute = [], ct.Projector._compute

    def counted(A, stack, adjoint):
        projections.extend(stack)
        return compute(A, stack, adjoint)

    monkeypatch.setattr(ct.Projector, "_compute", counted)
    again = ct.reconstruct(measured(), SCAN, GRID, **as_stated(sound))
    assert torch.equal(again.image, sound.image)
    stated, until_chosen = len(projections), []
    assert stated > 2 * sound.metrics["stop_after"]
    monkeypatch.setattr(
        "torchct.pipeline.run.announce", lambda *_, **__: until_chosen.append(len(projections))
    )
    ct.reconstruct(measured(), SCAN, GRID)
    assert len(projections) - until_chosen[-1] < sound.metrics["stop_after"]
    assert until_chosen[-1] - stated < 9 * stated  # This is what the choice costs.


def test_a_stated_limit_on_iterations_holds_for_a_single_slice():
    method = {"name": "edge_pwls", "solver": {"max_iter": 2}}
    with pytest.warns(ct.ConvergenceWarning):
        ct.reconstruct(measured(), SCAN, GRID, method=method)


def test_the_winner_of_a_contest_has_about_the_beta_that_it_finds_alone():
    scan, grid = ct.FanBeam(120, 96, 9.3, 541.0, 949.0), ct.Grid((64, 64), 6.9)
    y = ct.ExponentialNoise(1 / 2e4).sample(ct.phantoms.shoulder().sinogram(scan)).float()
    winner = ct.reconstruct(y, scan, grid)
    alone = ct.reconstruct(y, scan, grid, method=winner.method)
    assert alone.beta == pytest.approx(winner.beta, rel=0.2)


def test_a_gradient_takes_the_chosen_image_on_to_the_solution(sound):
    ys = [measured().requires_grad_() for _ in range(2)]
    for y, settings in zip(ys, ({}, as_stated(sound)), strict=True):
        ct.reconstruct(y, SCAN, GRID, **settings).image.square().sum().backward()
    assert relative_error(ys[0].grad, ys[1].grad) < 0.01


def test_strength_scales_the_chosen_beta_and_trades_noise_for_smoothness(sound):
    lighter = ct.reconstruct(measured(), SCAN, GRID, strength=0.2)
    assert lighter.beta == pytest.approx(0.2 * sound.beta, rel=0.01)
    flat = within(GRID, 12, (5, -15))
    assert lighter.image[flat].std() > 1.5 * sound.image[flat].std()


def test_strength_must_be_positive_and_have_a_beta_to_scale():
    with pytest.raises(ValueError, match="strength"):
        ct.reconstruct(head_sinograms(), HEAD_SCAN, strength=0)
    with pytest.warns(UserWarning, match="strength has no effect"):
        ct.reconstruct(head_sinograms(), HEAD_SCAN, method="kl_pwls", beta=10, strength=2)


def test_a_faint_detail_in_a_flat_object_keeps_half_its_contrast():
    result = ct.reconstruct(y := measured(disc(55)), SCAN, GRID, method="edge_pwls")
    assert says(result, "would erase over half the contrast")
    spots = [Ellipse(2e-4, (u, v), (10 / 3, 10 / 3)) for u in (-25, 0, 25) for v in (-25, 0, 25)]
    details = ct.phantoms.Phantom(spots)
    again = ct.reconstruct(y + details.sinogram(SCAN), SCAN, GRID, **as_stated(result))
    pattern = details.image(GRID, 4)
    assert 0.45 < ((again.image - result.image) * pattern).sum() / pattern.square().sum() < 0.7


def test_the_choice_does_not_depend_on_the_size_of_the_sample(sound):
    tiny = ct.reconstruct(
        measured(), replace(SCAN, channel_pitch=4e-3 / 3), ct.Grid(GRID.shape, 4e-3 / 3)
    )
    assert tiny.metrics["delta"] == pytest.approx(1e3 * sound.metrics["delta"], rel=0.01)
    assert relative_error(tiny.image / 1e3, sound.image) < 5e-3


def test_a_stated_beta_keeps_the_delta_that_it_was_meant_for():
    y = measured()
    expected = ct.ImagePWLS(ct.Projector(SCAN, GRID), NOISE, 1e5, ct.Hyperbola(3.84e-4))(y)
    result = ct.reconstruct(y, SCAN, GRID, method="edge_pwls", beta=1e5, noise=NOISE)
    assert relative_error(result.image, expected) < 1e-3


@pytest.mark.parametrize(
    ("attenuation", "radius", "words"), [(1.0, 4, "behind metal"), (0.5, 10, "given weight 0")]
)
def test_metal_does_not_switch_off_denoising(sound, attenuation, radius, words):
    metal = Ellipse(attenuation, (10, -15), (radius, radius))
    result = ct.reconstruct(measured(BODY + metal), SCAN, GRID)
    away = (TRUTH > 0.002) & ~within(GRID, radius + 8, (10, -15))
    if result.method != sound.method:
        sound = ct.reconstruct(measured(), SCAN, GRID, method=result.method)
    assert error(result.image, away) < 1.5 * error(sound.image, away)
    assert says(result, words) and 2e3 < 1 / result.noise.f.mean() < 4.5e3


@pytest.mark.filterwarnings("ignore:The scan is")
@pytest.mark.parametrize(("views", "degrees"), [(12, 180), (60, 120)])
def test_a_scan_too_small_for_fbp_is_solved(views, degrees):
    scan = replace(SCAN, angles=torch.arange(views) * math.radians(degrees / views))
    result, hann = ct.reconstruct(y := measured(BODY, scan), scan, GRID), ct.FBP(scan, GRID, "hann")
    assert result.method == "edge_pwls" and error(result.image) < 0.8 * error(hann(y))
    assert result.image.min() == 0 and says(result, "kept at or above 0")
    assert says(result, "in the scanned field") == (degrees < 180)


def test_the_grid_widens_for_a_slice_that_was_not_probed():
    grid, narrow = ct.Grid((56, 56), 4 / 3), measured(disc(25))
    y = torch.stack([measured() if n == 4 else narrow for n in range(12)])
    keys = {"method": "edge_pwls", "beta": 1e5, "noise": NOISE}
    image = ct.reconstruct(y, SCAN, grid, slices=4, **keys).image[0]
    assert relative_error(image, ct.reconstruct(y[4], SCAN, grid, **keys).image) < 0.01


def test_a_candidate_that_cannot_run_is_passed_over():
    method = {"name": "auto", "candidates": ["slice_kl_pwls", "fbp"]}
    result = ct.reconstruct(head_sinograms(), HEAD_SCAN, method=method)
    assert result.method == "fbp" and says(result, "slice_kl_pwls could not be tried")


def test_a_dead_cell_does_not_mislead_the_noise_of_counts():
    counts, flats = 3e3 * (-measured()).exp(), torch.full((96,), 3e3)
    counts[:, 40] = 0
    result = ct.reconstruct(counts, SCAN, GRID, method="kl_pwls", beta=1e2, read={"flats": flats})
    assert 2e3 < 1 / result.noise.f.mean() < 4.5e3


def test_the_earlier_of_two_close_methods_is_taken():
    for names in ["edge_pwls", "volume_pwls"], ["volume_pwls", "edge_pwls"]:  # alike on a slice
        result = ct.reconstruct(
            head_sinograms(), HEAD_SCAN, method={"name": "auto", "candidates": names}
        )
        assert result.method == names[0]


@given(st.floats(-9, 9))
def test_the_search_finds_the_foot_of_a_valley(place):
    choice = search(lambda beta: 1 + (math.log(beta) - place) ** 2, start=1.0)
    assert abs(math.log(choice.beta) - place) < 0.01


@pytest.mark.parametrize(
    "key", ["method.window=3", "fbp.window=hann", "method.beta=auto", "write.sinogram=true"]
)
def test_a_setting_of_kl_pwls_still_means_it(command, key):
    np.save("y.npy", head_sinograms())
    assert command("input=y.npy", *HEAD, key, "output=out")[0] == 0
    assert metrics("out")["method"] == "kl_pwls" and "candidates" not in metrics("out")


def test_a_sweep_ranks_a_measured_scan_as_the_truth_does(command):
    np.save("y.npy", measured())
    keys = "geometry=parallel", f"geometry.channel_pitch={4 / 3}", "method=fbp,kl_pwls,auto"
    status, text = command("-m", "input=y.npy", *keys, "output=out")
    with Path("out/sweep.csv").open() as file:
        risks = [float(row["risk"]) for row in csv.DictReader(file)]
    errors = [error(torch.from_numpy(np.load(f"out/{n}/image.npy"))) for n in range(3)]
    assert status == 0 and "Best: auto: edge_pwls" in text and "of all: job 2" in text
    assert np.argsort(risks).tolist() == np.argsort(errors).tolist()


def test_a_solve_stops_at_a_stated_share_of_its_noise():
    def solve(y, **settings):
        solver = ct.ConjugateGradient(**settings)
        return ct.ImagePWLS(A, NOISE, 1e5, ct.Hyperbola(4e-4), solver).solve(y)

    A, y = ct.Projector(SCAN, GRID), measured()
    usual, rough = solve(y), solve(y, accuracy=0.5)
    noise = (usual.value - solve(BODY.sinogram(SCAN)).value).norm()
    assert rough.iterations < usual.iterations and (rough.value - usual.value).norm() < 0.5 * noise


@pytest.mark.filterwarnings("ignore:The scan is")
def test_a_short_arc_takes_no_support_that_the_data_contradict():
    scan, grid = ct.ParallelBeam(torch.linspace(-0.6, 0.6, 40), 32, 2.0), ct.Grid((48, 48), 2.0)
    y = measured(disc(10) + Ellipse(0.02, (0, 36), (6, 6)), scan)
    result = ct.reconstruct(y, scan, grid, method="edge_pwls")
    assert "support_radius" not in result.metrics and result.image.max() < 0.025


def test_few_views_of_a_signed_object_are_not_held_above_zero():
    scan, grid = ct.ParallelBeam(16, 48, 2.0), ct.Grid((48, 48), 2.0)
    y = measured(disc(16, (-18, 0)) + Ellipse(-0.015, (20, 5), (14, 14)), scan)
    image = ct.reconstruct(y, scan, grid, method="edge_pwls", correct=False).image
    assert image[within(grid, 9, (20, 5))].mean() == pytest.approx(-0.015, rel=0.1)


def test_a_support_for_each_slice_of_a_stack_is_refused():
    method = {"name": "edge_pwls", "solver": {"support": torch.ones(2, 48, 48)}}
    with pytest.raises(ValueError, match="share one support"):
        ct.reconstruct(head_sinograms(2), HEAD_SCAN, method=method)
