"""The arc, the direction and the centre are judged on the rows that can show them."""

import math
import warnings
from dataclasses import replace

import pytest
import torch
from support import BODY, disc, relative_error, says

import torchct as ct
from torchct.phantoms import Ellipse, Ellipsoid, Phantom, VolumePhantom

GRID, NOISE = ct.Grid((128, 128)), ct.ExponentialNoise(1e-4)
PARALLEL = {"beam": "parallel", "channel_pitch": 1.0}


def turning(degrees, views=200):
    angles = torch.arange(views).double() * math.radians(degrees / views)
    return ct.ParallelBeam(angles % math.tau, 128, offset=1.3)


def fbp(y, **geometry):
    return ct.reconstruct(y, geometry=PARALLEL | geometry, grid=GRID, method="fbp")


@pytest.mark.parametrize("degrees", [180, 360])
def test_round_slices_have_no_say_in_the_arc(degrees):
    scan = turning(degrees)
    y = NOISE.sample(torch.stack([part.sinogram(scan) for part in (BODY, disc(38), disc(38))]))
    assert relative_error(fbp(y).image[0], ct.FBP(scan, GRID)(y[0])) < 0.05


def test_a_finding_says_when_no_row_shows_the_arc():
    y = NOISE.sample(disc(38).sinogram(turning(180)).expand(3, -1, -1))
    assert says(fbp(y), "the angles were not checked")


def test_a_pin_whose_first_view_is_symmetric_does_not_halve_the_arc():
    scan = turning(360, 170)
    y = Phantom([Ellipse(3.0, (2.3, 0), (0.9, 0.9))]).sinogram(scan)
    y = ct.ExponentialNoise(3e-6).sample(y)
    with warnings.catch_warnings(action="ignore"):
        assert not says(fbp(y, arc_degrees=360), "span 180")
    with pytest.warns(UserWarning, match="whole one, state geometry.arc_degrees=360"):
        fbp(y)


@pytest.mark.parametrize("away", [0.3, 1, 5])
@pytest.mark.parametrize("beam", ["fan", "parallel"])
def test_a_cylinder_near_the_axis_keeps_the_usual_arc(beam, away):
    scan = ct.FanBeam(360, 128, 2.0, 250.0, 500.0) if beam == "fan" else turning(180, 360)
    keys = {"beam": "fan", "channel_pitch": 2, "source_to_center": 250, "source_to_detector": 500}
    keys |= {"detector": "arc"}
    p = Phantom([Ellipse(0.04, (away, 0), (50, 50))]).sinogram(scan)
    for f in 1e-3, 1e-4, 1e-5:
        with warnings.catch_warnings(action="ignore"):
            found = fbp(ct.ExponentialNoise(f).sample(p), **keys if beam == "fan" else {}).scan
        assert found.angles[1].abs() == pytest.approx(scan.angles[1].item())


def test_half_a_turn_of_a_nearly_square_object_stays_half():
    rods = [Ellipse(0.05, at, (9, 9)) for at in ((30, 0), (0, 30), (-30, 0), (0, -30))]
    for phantom in Phantom(rods), Phantom([*rods, Ellipse(0.05, (0, 12), (5, 5))]):
        with warnings.catch_warnings(action="ignore"):
            assert not fbp(NOISE.sample(phantom.sinogram(turning(180)))).scan.full_circle


@pytest.mark.parametrize("degrees", [720, 750, 1080])
def test_several_turns_are_recognised_and_can_be_stated(degrees):
    y = NOISE.sample(BODY.sinogram(scan := turning(degrees, 450)))
    expected = ct.FBP(scan, GRID)(y)
    assert relative_error(fbp(y, arc_degrees=degrees).image, expected) < 0.02
    if degrees == 1080:  # One turn of an object with three like sides gives such views too.
        with pytest.warns(UserWarning, match="several, state geometry.arc_degrees=1080"):
            fbp(y)
    else:
        assert says(found := fbp(y), "views repeat") and relative_error(found.image, expected) < 0.1


@pytest.mark.parametrize("way", [1, -1])
def test_a_sample_above_the_sources_plane_is_ordinary(way):
    parts = [Ellipsoid(0.03, (1, -1, 14), (25, 19, 8)), Ellipsoid(0.04, (12, 5, 15), (5, 5, 4))]
    cone = ct.ConeBeam(120, 48, 64, 2.0, 2.0, 200.0, 400.0, offset=3.3)
    cone = replace(cone, angles=way * cone.angles)
    y = NOISE.sample(
        VolumePhantom([*parts, Ellipsoid(0.04, (-4, 11, 13), (3, 3, 3))]).projections(cone)
    )
    keys = {"beam": "cone", "channel_pitch": 2, "row_pitch": 2, "source_to_center": 200, "roll": 0}
    result = ct.reconstruct(y, geometry=keys | {"source_to_detector": 400}, method="fbp")
    assert relative_error(result.image, ct.FBP(cone, result.grid)(y)) < 0.1
