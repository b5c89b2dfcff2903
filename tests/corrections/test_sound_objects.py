"""Objects that look like a detector's defects stay, and the defects that they look like go."""

import math
from dataclasses import replace

import numpy as np
import pytest
import sound_scans
import torch
from scipy.ndimage import gaussian_filter1d
from support import BODY, disc, says

import torchct as ct
from torchct.corrections import BadCells, Stripes, Zingers
from torchct.phantoms import Ellipse, Ellipsoid, Phantom, VolumePhantom

GRID, NOISE = ct.Grid((128, 128)), ct.ExponentialNoise(1e-5)
HALF = ct.ParallelBeam(180, 128, offset=0.3)
FULL = replace(HALF, angles=torch.arange(300) * math.tau / 300)
FAN = ct.FanBeam(240, 128, 2.0, 300.0, 600.0, "flat", offset=0.3)
LAYERS = Phantom([Ellipse(0.01 * (-1) ** n, (0, 0), (48 - 1.5 * n,) * 2) for n in range(30)])
TUBE = Phantom([Ellipse(0.2, (0, 0), (50, 50)), Ellipse(-0.2, (0, 0), (49.5, 49.5))])


def mended(result):
    return [finding.text for finding in result.findings if finding.kind == "mended"]


@pytest.mark.parametrize(
    ("phantom", "scan"),
    [
        (BODY + Ellipse(2.0, (0, 0), (1.5, 1.5)), HALF),
        (Phantom([Ellipse(0.05, (0, 0), (55, 1))]), FAN),
        (Phantom([Ellipse(0.06, (0, 0), (50, 0.2), 0.3)]), FAN),
        (Phantom([Ellipse(0.5, (12, 0), (0.4, 0.4))]), HALF),
        (LAYERS, HALF),
        (TUBE, replace(FULL, offset=30.3)),
    ],
    ids=["pin", "board", "foil", "wire", "layers", "tube on an offset detector"],
)
def test_an_awkward_object_is_left_as_it_is(phantom, scan):
    rays = [phantom.sinogram(replace(scan, offset=scan.offset + s / 6)) for s in range(-3, 4)]
    y = NOISE.sample(torch.stack(rays).mean(0))
    assert not [
        text for text in mended(ct.reconstruct(y, scan, method="fbp")) if "Rays" not in text
    ]


def test_a_level_disc_is_no_dead_row():
    cone = ct.ConeBeam(48, 24, 64, 2.0, 2.0, 200.0, 400.0)
    parts = [Ellipsoid(0.02, (1, 2, 0), (22, 17, 300)), Ellipsoid(0.2, (0, 0, 6), (14, 14, 0.9))]
    y = NOISE.sample(VolumePhantom(parts).projections(cone))
    assert not mended(ct.reconstruct(y, cone, method="fbp"))


def test_some_scans_of_the_study():
    rows = [sound_scans.judged(5, 13 * n)[0] for n in range(11)]  # Each has another defect.
    assert all(row[sound_scans.RATIO] < 1.02 and row[sound_scans.KEPT] > 0.9 for row in rows)
    assert np.median([row[sound_scans.REMOVED] for row in rows]) > 0.8


def test_what_cannot_be_told_from_a_pin_is_left_and_named():
    y = NOISE.sample(BODY.sinogram(HALF))
    y[:, 62:65] += torch.tensor([0.5, 5, 0.5])
    result = ct.reconstruct(y, HALF, method="fbp")
    assert says(result, "They were left: 1 cell in row 0, channel 63")
    assert not BadCells(force=True)(y)[1][:, 63].any()


@pytest.mark.parametrize("cells", [[63], [63, 64], [40, 86]])
@pytest.mark.parametrize("reading", [10.6, -2.3])
def test_dead_and_hot_cells_go_from_the_axis_and_in_mirrored_pairs(cells, reading):
    y = NOISE.sample(BODY.sinogram(HALF))
    y[:, cells] = reading
    result = ct.reconstruct(y, HALF, method="fbp")
    assert says(result, f"given weight 0: {len(cells)} cell") and len(mended(result)) == 1


def test_a_trough_in_half_a_turn_is_no_stripe():
    x, y = (fine := ct.Grid((384, 384), 1 / 3)).coordinates()
    trough = 0.06 * (((x.hypot(y) - 40).abs() < 1) & (y > 0)) + 0.01 * (x.hypot(y) < 30)
    sinogram = NOISE.sample(ct.Projector(HALF, fine)(trough.float()))
    assert not mended(ct.reconstruct(sinogram, HALF, method="fbp"))


def test_a_finding_counts_the_blocked_views_of_all_rows():
    y = NOISE.sample(BODY.sinogram(HALF).expand(3, -1, -1))
    y[0, 10, :60], y[1:, 90, :60] = 6.0, 6.0
    assert says(ct.reconstruct(y, HALF, method="fbp"), "weight 0: 2 of views 10 to 90")


@pytest.mark.parametrize("width", [3, 6])
def test_spots_several_cells_wide_are_masked(width):
    y, spots = NOISE.sample(BODY.sinogram(HALF)), torch.zeros(HALF.shape, dtype=torch.bool)
    for view in range(5, 180, 12):
        spots[view, (first := 7 + 7 * view % 105) : first + width] = True
    usable = Zingers()(y - 1.0 * spots)[1]
    assert usable[~spots].all() and usable[spots].float().mean() < 0.05


def blurred():
    gains = gaussian_filter1d(np.random.default_rng(1).standard_normal(128), 1.0)
    return torch.tensor(0.03 * gains / gains.std()).float().expand(FULL.shape)


def in_channels(views, *channels):
    stripes = torch.zeros(FULL.shape)
    for first, last in channels:
        stripes[views, first:last] = 0.08
    return stripes


@pytest.mark.parametrize(
    ("stripes", "most"),
    [
        (blurred(), 0.6),
        (in_channels(slice(None), (30, 40), (46, 56)), 0.15),
        (in_channels(slice(40, 190), (40, 41), (75, 77)), 0.3),
    ],
    ids=["blurred", "broad", "partial"],
)
def test_other_stripes_than_sharp_ones_go(stripes, most):
    y, fbp = (
        NOISE.sample((disc(50) + Ellipse(0.01, (20, 5), (8, 8))).sinogram(FULL)),
        ct.FBP(FULL, GRID),
    )
    assert fbp(Stripes(0.3)(y + stripes)[0] - y).norm() < most * fbp(stripes).norm()


def test_more_strength_takes_out_more():
    y = NOISE.sample(BODY.sinogram(FULL)) + blurred()
    plain, *images = (
        ct.reconstruct(y, FULL, method="fbp", correct={"stripes": setting}).image
        for setting in (False, 0.3, "auto", 3)
    )
    changes = [(image - plain).norm() for image in images]
    assert changes[0] < changes[1] < changes[2]
    with pytest.raises(ValueError, match=r"correct\.stripes"):
        ct.reconstruct(y, FULL, correct={"stripes": -1})


def test_a_zinger_behind_metal_is_masked():
    z = torch.poisson(1e4 * (-(BODY + Ellipse(0.5, (10, 0), (8, 8))).sinogram(HALF)).exp())
    y = (1e4 / z.clamp(min=0.5)).log()
    y[50, channel := y[50].argmax()] = 0.1
    assert not Zingers()(y)[1][50, channel]


def test_a_finding_counts_each_cell_once_though_trials_read_it_again():
    y = NOISE.sample(BODY.sinogram(HALF).expand(40, -1, -1))
    y[[20, 35], :, 90:92] = 11.0
    result = ct.reconstruct(y, HALF, method="kl_pwls")
    assert says(result, "given weight 0: 4 cells in rows 20 to 35, channels 90 to 91.")
