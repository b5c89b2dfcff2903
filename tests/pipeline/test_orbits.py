"""Runs on scans that are given view by view, and scans that align themselves."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import BODY, CONE, CONE_GRID, EGG, relative_error

import torchct as ct
from torchct.geometry.vector import shifted
from torchct.phantoms import Ellipsoid, VolumePhantom

NOISE, HANN = ct.ExponentialNoise(1e-5), {"method": "fbp", "fbp": {"window": "hann"}}
ALIGN = {"geometry": {"align": True}, **HANN}
BEADS = VolumePhantom(
    [Ellipsoid(0.01, (0, 0, 0), (55, 48, 45))]
    + [
        Ellipsoid(0.05, (40 * math.cos(2.4 * n), 34 * math.sin(2.4 * n), 4 * n - 22), (4, 4, 4))
        for n in range(12)
    ]
)
TALL = replace(CONE, rows=64, row_offset=0.0)


def jitter(angles):
    """Shifts of about a cell, without those that would only move the object."""
    shifts = torch.randn(len(angles), 2, dtype=torch.float64)
    waves = torch.stack([angles.cos(), angles.sin()], 1)
    shifts[:, 0] -= waves @ waves.pinverse() @ shifts[:, 0]
    return shifts - torch.tensor([0, 1]) * shifts.mean(0)


def shifts_in(result):
    found = result.metrics["alignment"]
    return torch.tensor([found["channel_shifts"], found["row_shifts"]]).T


def says(result, words):
    return any(words in finding.text for finding in result.findings)


def wobbling():
    return CONE.vectors().moved(torch.randn(96, 3), 0.01 * torch.randn(96, 3))


def test_slabs_and_shuffled_views_give_the_operators_volume():
    scan, order = wobbling(), torch.randperm(96)
    y, plain = (
        EGG.projections(scan),
        {"correct": dict.fromkeys(("stripes", "cells", "zingers"), False)},
    )
    names = "source", "detector", "channel_step", "row_step"
    shuffled = replace(scan, **{name: getattr(scan, name)[order] for name in names})
    result = ct.reconstruct(y[:, order], shuffled, CONE_GRID, slices="20:26", **HANN, **plain)
    assert relative_error(result.image, ct.FBP(scan, CONE_GRID, "hann")(y)[20:26]) < 1e-4


def test_a_body_wider_than_the_detector_is_extended_as_on_a_circle():
    cone = replace(CONE, channels=40)
    y = EGG.projections(cone)
    own, expected = (ct.reconstruct(y, s, CONE_GRID, **HANN) for s in (cone.vectors(), cone))
    assert says(own, "extended") and relative_error(own.image, expected.image) < 1e-3


def test_the_command_takes_vectors_from_a_file_and_bins_them(command, tmp_path):
    scan = wobbling()
    names = "source", "detector", "channel_step", "row_step"
    (tmp_path / "g.json").write_text(json.dumps({k: getattr(scan, k).tolist() for k in names}))
    np.save(tmp_path / "y.npy", EGG.projections(scan).numpy())
    keys = "input=y.npy", "geometry.file=g.json", "read.axes=[slices,views,channels]"
    status, _ = command(*keys, "method=fbp", "read.binning=2", "output=out")
    volume = np.load(tmp_path / "out" / "image.npy")
    assert status == 0 and volume[8:10, 14:18, 14:18].mean() == pytest.approx(0.02, rel=0.03)


@pytest.mark.slow
def test_the_default_solves_laminography_and_refuses_what_ends_in_fbp():
    circle = ct.ConeBeam(48, 32, 32, 8.0, 8.0, 300.0, 600.0).vectors()
    scan, grid = circle.moved(rotation=circle.channel_step / 16), ct.VolumeGrid((20, 30, 30), 4.0)
    y = NOISE.sample(EGG.projections(scan, 2))
    result = ct.reconstruct(y, scan, grid)
    assert says(result, "no circle") and relative_error(result.image, EGG.volume(grid)) < 0.25
    for method in "fbp", "kl_pwls":
        with pytest.raises(ValueError, match="near a circle"):
            ct.reconstruct(y, scan, grid, method=method)


def test_a_shaken_cone_aligns_itself_and_reports_it(tmp_path):
    true, truth = jitter(CONE.angles), EGG.volume(CONE_GRID, oversample=2)
    scans = CONE, shifted(CONE.vectors(), true)
    steady, shaken = (
        ct.reconstruct(NOISE.sample(EGG.projections(scan, 2)), CONE, CONE_GRID, **ALIGN)
        for scan in scans
    )
    assert steady.scan == CONE and says(steady, "No clear shift")
    assert (shifts_in(shaken) - true).square().mean() < 0.1**2
    assert (shaken.scan.detector - scans[1].detector).square().mean() < 0.4**2
    assert relative_error(shaken.image, truth) < 1.1 * relative_error(steady.image, truth)
    shaken.save(tmp_path / "out")
    assert 'id="shifts"' in (tmp_path / "out" / "report.html").read_text()


def test_a_parallel_stack_is_aligned_along_its_axis_too():
    stack, true = ct.ParallelBeam(96, 64, 2.0), jitter(torch.arange(96).double() * math.pi / 96)
    plane = {
        k: torch.nn.functional.pad(getattr(stack.vectors(), k), (0, 1))
        for k in ("detector", "channel_step", "direction")
    }
    panel = ct.VectorBeam(**plane, channels=64, row_step=[0, 0, 2], rows=56)
    y = NOISE.sample(BEADS.projections(shifted(panel, true), 2))
    result = ct.reconstruct(y, stack, **ALIGN)
    assert result.image.shape == (56, 64, 64)
    assert (shifts_in(result) - true).square().mean() < 0.1**2


def test_a_shaken_fan_suggests_the_key_and_is_mended_by_it():
    fan, grid = ct.FanBeam(180, 96, 2.8, 300.0, 600.0, "flat"), ct.Grid((64, 64), 2.0)
    true = jitter(fan.angles) * torch.tensor([1, 0])
    y = NOISE.sample(BODY.sinogram(shifted(fan.vectors(), true)))
    assert says(ct.reconstruct(y, fan, grid, method="edge_pwls"), "geometry.align=true")
    assert (shifts_in(ct.reconstruct(y, fan, grid, **ALIGN)) - true).square().mean() < 0.1**2


def test_a_wrong_row_offset_is_doubted_and_found():
    y = NOISE.sample(BEADS.projections(replace(TALL, row_offset=6.0), 2))
    with pytest.warns(UserWarning, match="geometry.row_offset=auto"):
        ct.reconstruct(y, TALL, **HANN)
    result = ct.reconstruct(y, TALL, geometry={"row_offset": "auto"}, **HANN)
    assert result.scan.row_offset == pytest.approx(6, abs=0.5)


def test_a_leaning_axis_is_found():
    """In each view the axis's top is turned towards the source, and towards higher channels."""
    circle = TALL.vectors()
    right, ahead = circle.channel_step / 4, -circle.source / 300
    scan = circle.moved(rotation=0.05 * right + 0.03 * ahead)
    result = ct.reconstruct(NOISE.sample(BEADS.projections(scan, 2)), TALL, **ALIGN)
    found = result.metrics["alignment"]
    assert (found["tilt"], found["roll"]) == pytest.approx((0.05, 0.03), abs=0.005)


@pytest.mark.parametrize(
    ("scan", "geometry", "words"),
    [
        (replace(CONE, detector="arc"), {"align": True}, "not flat"),
        (replace(CONE, angles=8), {"align": True}, "under 16 views"),
        (CONE, {"align": "perhaps"}, "geometry.align"),
        (CONE.fan(), {"row_offset": "auto"}, "for a ConeBeam"),
        (CONE.vectors(), {"offset": 2}, "no meaning for a vector beam"),
    ],
)
def test_what_cannot_be_aligned_is_refused(scan, geometry, words):
    with pytest.raises(ValueError, match=words):
        ct.reconstruct(torch.zeros(scan.shape), scan, method="fbp", geometry=geometry)


def test_shifts_do_not_hide_a_row_offset():
    true = jitter(TALL.angles)
    y = NOISE.sample(BEADS.projections(shifted(replace(TALL, row_offset=-6.0).vectors(), true), 2))
    result = ct.reconstruct(y, TALL, geometry={"align": True, "row_offset": "auto"}, **HANN)
    expected = replace(TALL, row_offset=-6.0).vectors().detector + true[:, 1:] * 4
    assert (result.scan.detector - expected)[:, 2].square().mean() < 2**2


def test_wrong_angles_are_doubted_even_when_aligning():
    y = NOISE.sample(EGG.projections(replace(CONE, angles=CONE.angles * 0.6)))
    with pytest.warns(UserWarning, match="Check the angles|angles do not fit"):
        ct.reconstruct(y, CONE, **ALIGN)


def test_a_solve_that_does_not_fit_says_so_on_any_orbit():
    scan = (circle := CONE.vectors()).moved(rotation=circle.channel_step / 8)
    with pytest.raises(ValueError, match="slab_gigabytes allows"):
        ct.reconstruct(EGG.projections(scan), scan, method="edge_pwls", slab_gigabytes=0.002)


@pytest.mark.slow
def test_a_slab_of_a_solve_is_that_of_the_whole():
    y, keys = (
        EGG.projections(scan := wobbling()),
        {"method": "edge_pwls", "beta": 1e7, "noise": NOISE},
    )
    whole, part = (ct.reconstruct(y, scan, CONE_GRID, slices=s, **keys) for s in (None, "20:24"))
    assert relative_error(part.image, whole.image[20:24]) < 0.02
