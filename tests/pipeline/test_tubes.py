"""Hardened beams and metal, through the whole pipeline."""

import re

import pytest
import scanners
import torch
from support import BODY, CONE, as_stated, disc, metrics, relative_error, says, within

import torchct as ct
from torchct.phantoms import Ellipse, Ellipsoid, Phantom, VolumePhantom

SCAN, GRID = ct.ParallelBeam(150, 128, 1.0), ct.Grid((96, 96), 1.3)
HELIX = ct.HelicalBeam(
    views=480,
    views_per_turn=120,
    rows=8,
    channels=64,
    row_pitch=4.0,
    channel_pitch=4.0,
    source_to_center=300.0,
    source_to_detector=600.0,
    feed=14.0,
)
BEAM = ct.Spectrum([1.0, 1.0], [0.5, 1.5])
WITH_METAL = ct.Spectrum([1.0, 1.0], [[0.9, 1.1], [0.5, 1.5]])
HANN = {"method": "fbp", "fbp": {"window": "hann"}}
ROD = VolumePhantom([Ellipsoid(0.02, (3, -2, 0), (52, 38, 1e3))])


def measured(p, photons=1e5):
    detector = ct.Detector(photons)
    return detector.line_integrals(detector.sample(p, torch.Generator().manual_seed(0)))


def cupping(image, grid=GRID):
    rim, middle = (image[..., within(grid, 5, at)].mean() for at in ((-38, 5), (0, 0)))
    return (rim / middle - 1).item()


def test_the_default_flattens_and_its_settings_repeat_it():
    result = ct.reconstruct(y := measured(BEAM(BODY.sinogram(SCAN))), SCAN, GRID)
    assert abs(cupping(result.image)) < 0.01 and says(result, "It was undone")
    correct = {"hardening": result.metrics["hardening"]}
    again = ct.reconstruct(y, SCAN, GRID, correct=correct, **as_stated(result))
    assert relative_error(again.image, result.image) < 2e-3


def test_a_stated_method_keeps_its_values_and_names_the_key(command):
    ct.io.write_scan("y.h5", measured(BEAM(BODY.sinogram(SCAN))), SCAN)
    assert command("input=y.h5", "method=fbp", "output=plain")[0] == 0
    (said,) = (f["text"] for f in metrics("plain")["findings"] if "cupped by" in f["text"])
    key = re.search(r"correct\.hardening=\[.*?\]", said)[0]
    assert "hardening" not in metrics("plain")
    assert command("input=y.h5", "method=fbp", key, "output=stated")[0] == 0
    assert command("input=y.h5", "method=fbp", "correct.hardening=true", "output=found")[0] == 0
    assert metrics("stated")["hardening"] == metrics("found")["hardening"]


def test_the_noise_follows_the_curve():
    p = ct.Spectrum([1.0, 1.0], [0.3, 1.7])(1.5 * BODY.sinogram(SCAN))
    settings = {"method": "kl_pwls", "beta": 0, "write": {"sinogram": True}}
    result = ct.reconstruct(measured(p), SCAN, GRID, correct={"hardening": True}, **settings)
    exact = result.noise.hardening.inverse(p)
    whitened = (result.sinogram - exact).square() / result.noise.variance(exact)
    assert whitened[p > 1.2].mean() == pytest.approx(whitened[p == 0].mean().item(), rel=0.2)


def test_a_round_solid_gets_a_warning():
    with pytest.warns(UserWarning, match="cannot tell.*correct.hardening=false"):
        y = measured(BEAM(disc(50).sinogram(SCAN)))
        result = ct.reconstruct(y, SCAN, GRID, correct={"hardening": True}, **HANN)
    assert abs(cupping(result.image)) < 0.01


@pytest.mark.parametrize("scan", [CONE, HELIX], ids=["cone", "helix"])
def test_a_volume_is_flattened(scan):
    y, grid = measured(BEAM(ROD.projections(scan, subsamples=2))), ct.Grid((64, 64), 2.0)
    before, after = (
        ct.reconstruct(y, scan, grid, correct={"hardening": switch}, **HANN).image
        for switch in (False, True)
    )
    assert abs(cupping(after, grid)) < 0.15 * cupping(before, grid)


def test_a_table_acts_on_line_integrals_as_on_counts():
    p, ideal = BODY.sinogram(SCAN), torch.linspace(0, 4, 30)
    table = {"hardening": [ideal.tolist(), BEAM(ideal).tolist()]}
    for y, read in (BEAM(p), {}), (1e5 * (-BEAM(p)).exp(), {"flats": 1e5}):
        image = ct.reconstruct(y, SCAN, GRID, detector=table, read=read, **HANN).image
        assert relative_error(image, ct.FBP(SCAN, GRID, "hann")(p)) < 0.005


def test_nikons_polynomial_is_applied_on_request(tmp_path):
    path = scanners.nikon(tmp_path, CoefX1=0.75, CoefX2=0.25, Scale=1.32)
    with pytest.warns(UserWarning, match="correct.hardening=file"):
        plain = ct.reconstruct(path, method="fbp")
    own, stated = (
        ct.reconstruct(path, method="fbp", correct={"hardening": value})
        for value in ("file", [0, 0.99, 0.33])
    )
    assert relative_error(own.image, stated.image) < 1e-5 < relative_error(own.image, plain.image)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"correct": {"hardening": [1, 0.1]}}, "from the constant"),
        ({"correct": {"hardening": [0, 0]}}, "rising"),
        ({"correct": {"hardening": "yes"}}, "auto, true or false, file"),
        ({"correct": {"hardening": "file"}}, "the input has none"),
        (
            {"correct": {"hardening": True}, "detector": {"hardening": [[0, 1], [0, 1]]}},
            "State one",
        ),
    ],
)
def test_a_bad_curve_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        ct.reconstruct(BODY.sinogram(SCAN), SCAN, GRID, method="fbp", **settings)


@pytest.mark.parametrize("name", ["ta", "solid_disc"])
@pytest.mark.filterwarnings("ignore:The object's cupping")
def test_helsinkis_acrylic_becomes_even(data, name):
    path = data / f"htc2022/htc2022_{name}_full.mat"
    image = ct.reconstruct(path, correct={"hardening": True}, **HANN).image
    blocks = image.view(64, 8, 64, 8).transpose(1, 2).flatten(2)
    acrylic = blocks.mean(2)[blocks.amin(2) > 0.8 * image[image > 0.01].median()]
    assert acrylic.std() / acrylic.mean() < 0.02


@pytest.mark.parametrize(
    "settings", [HANN, {"method": "kl_pwls"}, {}], ids=["fbp", "kl", "default"]
)
def test_the_band_between_two_pins_goes_and_they_and_their_neighbour_stay(settings):
    places, spot = ((-22, 0), (24, 0)), (-22, 13)
    pins = Phantom([Ellipse(0.4, at, (6, 6)) for at in places])
    tissue = Phantom([Ellipse(0.02, (0, 0), (54, 42)), Ellipse(0.004, spot, (3, 3))])
    y = measured(WITH_METAL(torch.stack([part.sinogram(SCAN) for part in (tissue, pins)])))
    before, after = (
        ct.reconstruct(y, SCAN, GRID, correct={"metal": switch, "hardening": False}, **settings)
        for switch in (False, "auto")
    )
    metal = within(GRID, 5, places[0]) | within(GRID, 5, places[1])
    soft = within(GRID, 38) & ~within(GRID, 10, places[0]) & ~within(GRID, 10, places[1])
    errors = [relative_error(r.image[soft], tissue.image(GRID)[soft]) for r in (before, after)]
    assert errors[1] < 0.3 * errors[0] and says(after, "Rays through metal were rebuilt")
    assert after.image[metal].mean() == pytest.approx(before.image[metal].mean().item(), rel=0.05)
    assert after.image[within(GRID, 2, spot)].mean() == pytest.approx(0.024, abs=0.002)


@pytest.mark.parametrize("settings", [HANN, {"method": "edge_pwls"}], ids=["fbp", "solve"])
def test_a_hollow_inside_a_metal_tube_stays(settings):
    parts = (0.02, 54, 42), (0.8, 13, 13), (-0.8, 11, 11), (-0.02, 6, 6)
    y = measured(Phantom([Ellipse(mu, (3, 0), radii) for mu, *radii in parts]).sinogram(SCAN), 1e8)
    result = ct.reconstruct(y, SCAN, GRID, correct={"metal": True}, **settings)
    assert says(result, "rebuilt") and result.image[within(GRID, 4, (3, 0))].mean().abs() < 0.003


def test_metal_that_does_no_harm_is_left():
    y = measured((BODY + Ellipse(0.2, (10, -15), (7, 7))).sinogram(SCAN), 1e6)
    assert not says(ct.reconstruct(y, SCAN, GRID, **HANN), "rebuilt")


@pytest.mark.parametrize("scan", [CONE, HELIX], ids=["cone", "helix"])
def test_metal_off_the_middle_plane_loses_its_band_whichever_slices_are_taken(scan):
    pins = VolumePhantom([Ellipsoid(0.4, (x, 0, 10), (7, 7, 8)) for x in (-22, 24)])
    parts = [part.projections(scan, subsamples=2) for part in (ROD, pins)]
    y, grid = measured(WITH_METAL(torch.stack(parts))), ct.Grid((64, 64), 2.0)
    before, after = (
        ct.reconstruct(y, scan, grid, correct={"metal": switch}, **HANN).image
        for switch in (False, "auto")
    )
    middle = int(before.flatten(1).sum(1).argmax())
    bands = [(x[middle][within(grid, 6)].mean() - 0.02).abs() for x in (before, after)]
    assert bands[1] < 0.2 * bands[0]
    assert after[middle].max() == pytest.approx(before[middle].max().item(), rel=0.05)
    one = ct.reconstruct(y, scan, grid, slices=middle, **HANN).image[0]
    assert relative_error(one, after[middle]) < 1e-3
