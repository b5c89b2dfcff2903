"""Each defect of a measured scan is found and mended, and a sound scan is left alone."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import BODY, disc, relative_error, says, within

import torchct as ct
from torchct.corrections import (
    BadCells,
    BlockedViews,
    Drift,
    StarvedRays,
    Stripes,
    Truncation,
    Zingers,
)
from torchct.corrections.centre import find_centre
from torchct.corrections.shading import Shading
from torchct.phantoms import Ellipse, Phantom

HALF, GRID = ct.ParallelBeam(160, 128, offset=2.3), ct.Grid((128, 128))
FULL = ct.ParallelBeam(torch.arange(200) * math.tau / 200, 128, offset=2.3)
FAN = ct.FanBeam(200, 128, 2.0, 300.0, 600.0, "flat", offset=2.3)
NOISE = ct.ExponentialNoise(1 / 2e4)
PARALLEL = {"beam": "parallel", "channel_pitch": 1.0}
FAN_KEYS = {"channel_pitch": 2, "source_to_center": 300, "source_to_detector": 600}
FAN_KEYS |= {"detector": "flat"}


def measured(scan=HALF, phantom=BODY, seed=0):
    return NOISE.sample(phantom.sinogram(scan), torch.Generator().manual_seed(seed))


def all_corrections(offset):
    return BadCells(), Zingers(), BlockedViews(), Drift(), Stripes(offset), StarvedRays()


def fbp_of(y, **geometry):
    return ct.reconstruct(y, geometry=geometry, method="fbp", grid=GRID)


@given(
    st.sampled_from([HALF, FULL, FAN]),
    st.sampled_from([BODY, ct.phantoms.shepp_logan(110.0)]),
    st.floats(3, 6),
    st.integers(0, 99),
)
def test_a_sound_scan_is_left_alone(scan, phantom, log_photons, seed):
    noise = ct.ExponentialNoise(10**-log_photons)
    y = noise.sample(phantom.sinogram(scan), torch.Generator().manual_seed(seed))
    for correction in all_corrections(scan.offset):
        mended, mask = correction(y)
        assert torch.equal(mended, y) and mask.all()


def discs(*rows):
    return Phantom([Ellipse(mu, (x, y), (r, r)) for x, y, r, mu in rows])


BEADS = discs((40, 10, 2, 0.3), (-20, 35, 2, 0.3))
REPEATED = ct.ParallelBeam((torch.arange(60) * math.pi / 60).repeat_interleave(3), 128)


@pytest.mark.parametrize("photons", [1e4, 1e12])
@pytest.mark.parametrize(
    ("scan", "phantom"),
    [
        (ct.ParallelBeam(180, 128), discs((0, 0, 40, 0.02), (0, 0, 1.2, 0.3))),
        (ct.ParallelBeam(180, 128), discs((0, 0, 40, 0.02), (0, 0, 2, 0.1))),
        (ct.ParallelBeam(180, 128), discs((0, 0, 1.5, 0.5))),
        (ct.ParallelBeam(90, 128), Phantom([Ellipse(0.1, (3, 5), (45, 1))])),
        (ct.ParallelBeam(60, 128), BEADS),
        (REPEATED, ct.phantoms.shepp_logan(116.0)),
        (ct.ParallelBeam(24, 128), ct.phantoms.shepp_logan(116.0)),
    ],
)
def test_thin_features_and_odd_views_are_no_defects(scan, phantom, photons):
    y = ct.ExponentialNoise(1 / photons).sample(phantom.sinogram(scan))
    assert torch.equal(ct.reconstruct(y, scan, GRID, method="fbp").image, ct.FBP(scan, GRID)(y))


@pytest.mark.parametrize("views", [30, 45, 60])
def test_one_bead_is_not_taken_for_the_mirror_image_of_another(views):
    scan = ct.ParallelBeam(views, 128)
    assert abs(find_centre(BEADS.sinogram(scan), scan).offset) < 0.5


def test_a_weak_cell_does_not_hide_the_centre():
    y = measured()
    y[:, 85] += 1.5
    result = fbp_of(y, **PARALLEL)
    assert relative_error(result.image, ct.FBP(HALF, GRID)(measured())) < 0.06


def test_the_few_slices_that_hold_signal_are_found():
    y = NOISE.sample(torch.zeros(20, *HALF.shape))
    y[4] = measured()
    assert fbp_of(y, **PARALLEL).scan.offset == pytest.approx(2.3, abs=0.15)


def test_bad_cells_are_masked_and_filled():
    y, bad = measured(), torch.zeros(HALF.shape, dtype=torch.bool)
    faults = [(np.s_[:, 80], 10.6), (np.s_[:, 30:33], 10.6), (np.s_[:, 50], -1.2)]
    for where, reading in [*faults, (np.s_[:, 64], 1.6), (np.s_[40:60, 95], 10.6)]:
        y[where], bad[where] = reading, True
    mended, mask = BadCells()(y)
    assert not mask[bad].any() and (~mask & ~bad).sum() <= len(y)
    assert relative_error(mended, measured()) < 0.01


def test_zingers_are_masked_and_wires_are_not():
    wired = BODY + Ellipse(0.8, (20, 10), (0.5, 0.5)) + Ellipse(0.8, (-35, -5), (0.5, 0.5))
    y, hit = measured(phantom=wired), torch.rand(HALF.shape) < 2e-3
    assert Zingers()(y)[1].all() and BadCells()(y)[1].all()
    assert torch.equal(Zingers()(y.where(~hit, -1.2))[1], ~hit)


def test_blocked_views_are_masked():
    y = measured()
    y[50:54], y[100, :60] = 10.6, y[100, :60] + 1.2
    assert (~BlockedViews()(y)[1]).all(1).nonzero()[:, 0].tolist() == [50, 51, 52, 53, 100]


@pytest.mark.parametrize("channels", [128, 64], ids=["with air", "truncated"])
def test_drift_is_subtracted(channels):
    y, flicker = measured(replace(HALF, channels=channels)), 0.03 * torch.randn(160, 1)
    drift = flicker + torch.linspace(0, 0.1, 160)[:, None] * (channels == 128)
    assert (Drift()(y + drift)[0] - y).std() < (0.1 if channels == 128 else 0.5) * drift.std()


def test_stripes_go_and_a_ring_in_the_object_stays():
    ring = Phantom([Ellipse(0.02, (0, 0), (19, 19)), Ellipse(-0.02, (0, 0), (18, 18))])
    plain, ringed = measured(), measured() + ring.sinogram(HALF)
    assert torch.equal(Stripes(2.3)(ringed)[0], ringed)
    fbp, gains = ct.FBP(HALF, GRID, "hann"), 0.01 * torch.randn(128)
    gains[[40, 90]] += 0.1
    without, with_ring = (fbp(Stripes(2.3)(y + gains)[0]) for y in (plain, ringed))
    # The smooth part of the gains looks like the object, and stays.
    assert (without - fbp(plain)).norm() < 0.5 * fbp(gains.expand(HALF.shape)).norm()
    shape = fbp(ring.sinogram(HALF))
    assert ((with_ring - without) * shape).sum() > 0.8 * shape.square().sum()


def test_corrections_pass_gradients_and_judge_slices_alone():
    y = torch.stack([measured(), measured() + 0.02 * torch.randn(128)]).double()
    y[1, :, 80] = 10.6

    def mended(y):
        return Stripes(2.3)(*BadCells()(y))[0]

    assert torch.equal(mended(y)[0], y[0]) and torch.equal(mended(y)[1], mended(y[1]))
    (gradient,) = torch.autograd.grad(mended(y.requires_grad_()).sum(), y)
    expected = torch.ones_like(y)
    expected[1, :, 79:82] = torch.tensor([1.5, 0, 1.5])
    assert torch.equal(gradient, expected)


def test_a_correction_can_be_turned_off_or_forced():
    y = measured()
    y[:, 80] = 10.6
    settings = {"method": "fbp", "grid": GRID}
    assert says(ct.reconstruct(y, HALF, **settings), "Dead, hot")
    untouched = ct.reconstruct(y, HALF, correct=False, **settings)
    assert torch.equal(untouched.image, ct.FBP(HALF, GRID)(y))
    assert says(ct.reconstruct(measured(), HALF, correct={"stripes": True}, **settings), "stripes")
    with pytest.raises(ValueError, match="auto, true or false"):
        ct.reconstruct(y, HALF, correct={"cells": "no"})


@pytest.mark.parametrize(
    ("scan", "keys", "words"),
    [
        (replace(FAN, angles=-FAN.angles), FAN_KEYS, "turned clockwise"),
        (FULL, PARALLEL, "span 360 degrees"),
    ],
)
def test_an_assumed_arc_gives_way_to_the_data_and_a_stated_one_is_doubted(scan, keys, words):
    y = measured(scan)
    result = fbp_of(y, **keys)
    assert says(result, words) and relative_error(result.image, ct.FBP(scan, GRID)(y)) < 0.02
    with pytest.warns(UserWarning, match=words):
        fbp_of(y, **keys, arc_degrees=180 if scan is FULL else 360, offset=2.3)


def test_an_arc_that_cannot_be_guessed_is_asked_for():
    with pytest.raises(ValueError, match=r"State geometry\.arc_degrees"):
        fbp_of(measured(FAN)[:130], **FAN_KEYS)


def test_a_stated_offset_that_does_not_fit_is_doubted():
    with pytest.warns(UserWarning, match=r"agree best at 2\.[23]"):
        fbp_of(measured(), **PARALLEL, offset=-2.3)


def test_a_half_acquisition_finds_its_centre_and_spans_its_field():
    scan = replace(FULL, channels=64, offset=26.0)
    result = ct.reconstruct(measured(scan), geometry=PARALLEL | {"arc_degrees": 360}, method="fbp")
    assert result.scan.offset == pytest.approx(26, abs=0.1) and result.grid.shape[0] >= 116
    assert relative_error(result.image, BODY.image(result.grid)) < 0.15


def test_a_tilted_axis_is_followed_on_the_slices_that_hold_signal():
    scans = [replace(HALF, offset=n - 2.0) for n in range(7)]
    y = torch.stack([measured(scan, seed=n) for n, scan in enumerate(scans)])
    y[3] = NOISE.sample(0 * y[3])
    result = fbp_of(y, **PARALLEL)
    assert says(result, "tilted")
    errors = [relative_error(image, BODY.image(GRID)) for image in result.image[[0, 6]]]
    assert max(errors) < 1.1 * relative_error(ct.FBP(HALF, GRID)(measured()), BODY.image(GRID))


def test_faint_transmissions_are_not_taken_for_line_integrals():
    with pytest.raises(ValueError, match=r"read\.kind=counts"):
        fbp_of((-measured() / 100).exp(), **PARALLEL)


def test_a_simulated_scanner_that_is_too_coarse_is_named():
    read = {"units": "attenuation", "spacing": 0.05}
    with pytest.warns(UserWarning, match="cannot resolve"):
        ct.reconstruct(torch.rand(16, 16), read=read, geometry={"angles": 40}, method="fbp")


def test_only_the_starved_rays_behind_metal_are_masked():
    p = (BODY + Ellipse(2.0, (10, -15), (4, 4))).sinogram(HALF)
    y = (2e4 / torch.poisson(2e4 * (-p).exp()).clamp(min=0.5)).log()
    same, mask = StarvedRays()(y)
    assert torch.equal(same, y) and mask[p < 6].all() and not mask[p > 16].any()


WIDE = Phantom([Ellipse(0.01, (4, -3), (95, 75)), Ellipse(0.01, (25, 9), (12, 12))])


@pytest.mark.parametrize("scan", [HALF, FAN], ids=["parallel", "fan"])
@pytest.mark.parametrize("method", ["fbp", "kl_pwls", "edge_pwls"])
def test_an_object_wider_than_the_detector_keeps_its_values(scan, method):
    y, rim = measured(scan, WIDE), within(GRID, 58) & ~within(GRID, 48)
    beta = {"kl_pwls": 300.0, "edge_pwls": 1e6}.get(method)
    result = ct.reconstruct(y, scan, GRID, method=method, beta=beta)
    assert says(result, "wider than the detector") and ct.FBP(scan, GRID)(y)[rim].mean() > 0.0125
    assert result.image[rim].mean() == pytest.approx(0.01, rel=0.04)


def test_the_extension_of_a_cylinder_is_its_projection_and_has_a_gradient():
    cylinder, extend = discs((0, 0, 80, 0.01)), Truncation(HALF)
    y, mask = extend(data := cylinder.sinogram(HALF).requires_grad_())
    assert relative_error(y.detach(), cylinder.sinogram(extend.scan)) < 0.03
    (gradient,) = torch.autograd.grad(y[~mask].sum(), data)
    assert (gradient[:, [0, -1]] > 0).all() and not gradient[:, 3:-3].any()
    assert not extend(measured())[0][~mask].any()


def test_a_scan_may_start_in_its_second_turn():
    scan = replace(FAN, angles=3 * math.pi - FAN.angles)
    assert ct.reconstruct(measured(scan), scan, GRID, method="fbp").scan == scan


def test_an_offset_that_the_data_do_not_show_is_not_called_found():
    scan = ct.ParallelBeam(torch.linspace(0, 1.5, 40), 128)
    with pytest.warns(UserWarning):
        result = fbp_of(measured(scan), angles=scan.angles, **PARALLEL)
    assert says(result, "It is taken as 0") and "offset" not in result.metrics


@pytest.mark.parametrize("phantom", [BODY, disc(40), disc(20, (25, 10))])
def test_an_apertures_shade_is_subtracted_and_an_object_is_not_taken_for_one(phantom):
    scan = ct.ParallelBeam(90, 128, 1.25)
    y = ct.ExponentialNoise(1e-5).sample(phantom.sinogram(scan))
    shade = 6 * (torch.linspace(-1, 1, 128).abs() - 0.8).relu() ** 1.5
    assert torch.equal(Shading()(y)[0], y)
    assert (Shading()(y + shade)[0] - y).abs().max() < 0.01
