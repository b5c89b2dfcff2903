import dataclasses
import math

import numpy as np
import pytest
import torch
from support import disc, rand, relative_error, within
from torch.testing import assert_close

import torchct as ct
from torchct.operators.plans.ramp import filter_rows, ramp_response

GRID = ct.Grid((64, 64), 1.5)
BEAMS = {
    "arc": ct.FanBeam(240, 200, 1.1, 120.0, 230.0, "arc"),
    "flat": ct.FanBeam(240, 200, 1.1, 120.0, 230.0, "flat"),
    "parallel": ct.ParallelBeam(240, 200, 0.55),
}
CENTER = 9.0, -6.0


@pytest.fixture(params=BEAMS)
def scan(request):
    return BEAMS[request.param]


def unevenness(scan, grid=GRID, **options):
    """The largest relative error inside an off-centre disc."""
    image = ct.FBP(scan, grid, **options)(disc(30.0, CENTER).sinogram(scan))
    return (image[within(grid, 26.0, CENTER)] / 0.02 - 1).abs().max().item()


@pytest.mark.parametrize("views", [91, 360])
@pytest.mark.parametrize("spacing", [0.4, 2.0])
def test_scale(scan, views, spacing):
    assert unevenness(dataclasses.replace(scan, angles=views), ct.Grid((50, 60), spacing)) < 0.01


@pytest.mark.parametrize("magnification", [1.0, 8.0])
def test_scale_at_any_magnification(magnification):
    assert unevenness(ct.FanBeam(200, 200, 0.5 * magnification, 150.0, 150 * magnification)) < 0.01


@pytest.mark.parametrize(
    ("window", "gain"),
    [
        ("ramp", 1.0),
        ("shepp-logan", math.sin(math.pi / 4) / (math.pi / 4)),
        ("cosine", math.sqrt(0.5)),
        ("hamming", 0.54),
        ("hann", 0.5),
        ("blackman", 0.34),
    ],
)
def test_windows_keep_the_scale_and_have_their_gain_at_half_the_cutoff(window, gain):
    assert unevenness(BEAMS["arc"], window=window) < 0.01
    scan, grid = ct.ParallelBeam([0.0], 401), ct.Grid((1, 1), 1.0)
    wave = torch.cos(0.3 * math.pi * scan.channel_positions())[None]
    ramp = math.pi * 0.15
    assert ct.FBP(scan, grid, window, 0.6)(wave).item() == pytest.approx(gain * ramp, rel=0.01)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("excess", [0.0, 1.0])
def test_short_scans(scan, direction, excess):
    theta = scan.rays()[0][0]
    arc = math.pi + (theta[0] - theta[-1]).item() + excess
    scan = dataclasses.replace(scan, angles=5.0 + direction * torch.linspace(0, arc, 300))
    assert not scan.full_circle and unevenness(scan) < 0.01


def test_uneven_and_shuffled_angles(scan):
    t = torch.arange(400) / 400 * math.tau
    assert (
        unevenness(dataclasses.replace(scan, angles=(t + 0.6 * t.sin())[torch.randperm(400)]))
        < 0.01
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_repeated_end_point_changes_nothing(scan, dtype):
    angles = torch.linspace(0, math.tau, 121, dtype=dtype)
    scans = [dataclasses.replace(scan, angles=a) for a in (angles, angles[:-1])]
    repeated, plain = (ct.FBP(s, GRID)(disc(30.0, CENTER).sinogram(s)) for s in scans)
    assert relative_error(repeated, plain) < 1e-4


def test_a_stated_offset_leaves_no_doubled_edges(scan):
    shifted, phantom = dataclasses.replace(scan, offset=3.25), disc(30.0, CENTER)
    y, truth = phantom.sinogram(shifted), phantom.image(GRID)
    centred = relative_error(ct.FBP(scan, GRID, "hann")(phantom.sinogram(scan)), truth)
    assert relative_error(ct.FBP(shifted, GRID, "hann")(y), truth) < 1.1 * centred
    assert relative_error(ct.FBP(scan, GRID, "hann")(y), truth) > 2 * centred


@pytest.mark.parametrize("offset", [-70.0, 70.0])
def test_a_half_fan_scan_sees_beyond_its_short_side(scan, offset):
    circle = torch.arange(360) * math.tau / 360
    assert unevenness(dataclasses.replace(scan, angles=circle, offset=offset)) < 0.01


def test_pixels_outside_the_field_are_zero():
    image = ct.FBP(ct.ParallelBeam(30, 40, 1.0), GRID)(torch.rand(30, 40))
    assert_close(image != 0, within(GRID, 20.0))


def test_a_limited_angle_scan_warns():
    with pytest.warns(UserWarning, match="limited-angle"):
        ct.FBP(dataclasses.replace(BEAMS["arc"], angles=torch.linspace(0, math.pi, 100)), GRID)


@pytest.mark.parametrize("options", [{"window": "hanning"}, {"cutoff": 0}, {"cutoff": 80}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ct.FBP(BEAMS["arc"], GRID, **options)


@pytest.mark.parametrize("channels", [1, 2, 3, 16, 37, 128, 130])
def test_the_filter_convolves_each_row_with_the_sampled_ramp(channels):
    response = ramp_response(ct.ParallelBeam(1, channels, 1.0), channels, "ramp", 1.0)
    lags = np.subtract.outer(np.arange(channels), np.arange(channels))
    matrix = torch.tensor((lags == 0) / 4 - lags % 2 / (np.pi * lags + (lags == 0)) ** 2)
    for rows in rand(19, 2, channels), rand(2, channels, 19).movedim(-1, -3):
        rows[3] = 0
        for given in rows, rows.clone().requires_grad_():
            found = filter_rows(given, response).detach()
            assert relative_error(found, rows @ matrix) < 1e-13 and not found[3].any()
