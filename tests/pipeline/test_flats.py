"""The troubles of a real detector's flats: changes, other exposures, saturation and shadows."""

import math

import h5py
import numpy as np
import pytest
import torch
from support import BODY, disc, relative_error, says

import torchct as ct
from torchct.phantoms import Ellipsoid, VolumePhantom

SCAN, GRID, AIR = ct.ParallelBeam(160, 144), ct.Grid((128, 128)), 2e4
CONE = ct.ConeBeam(90, 48, 64, 2.0, 2.0, 200.0, 400.0)
BALLS = VolumePhantom(
    [Ellipsoid(0.04, (2, -1, 0), (15, 11, 9)), Ellipsoid(0.04, (7, 3, 2), (3, 3, 3))]
)
KEYS = {"method": "fbp", "fbp": {"window": "hann"}}
U = torch.arange(144.0)

pytestmark = pytest.mark.filterwarnings("ignore:With no read.flats")


def counts(beam=1.0, phantom=BODY):
    return torch.poisson(AIR * beam * (-phantom.sinogram(SCAN)).exp())


def flats(beam=1.0):
    return torch.poisson(AIR * beam * torch.ones(8, 144))


def error(result):
    return relative_error(result.image, ct.FBP(SCAN, GRID, "hann")(BODY.sinogram(SCAN)))


def run(z, flats=None, **keys):
    return ct.reconstruct(z, SCAN, GRID, read={"flats": flats, "kind": "counts"}, **keys or KEYS)


def bands(time):
    return 1 + 0.15 * torch.sin((U - time) * math.tau / 14)


@pytest.fixture(scope="module")
def sound():
    torch.manual_seed(0)
    return error(run(counts(), flats()))


@pytest.mark.parametrize("given_as", ["a pair", "two files", "one stack", "nexus"])
def test_each_view_has_a_flat_between_those_before_and_after(sound, given_as, tmp_path):
    z, sets = counts(bands(torch.linspace(0, 1, 160)[:, None])), [flats(bands(t)) for t in (0, 1)]
    if given_as == "nexus":
        with h5py.File(tmp_path / "scan.nxs", "w") as file:
            file["entry/definition"] = "NXtomo"
            file["entry/instrument/detector/data"] = torch.cat([sets[0], z, sets[1]])[:, None]
            file["entry/instrument/detector/image_key"] = np.repeat([1, 0, 1], [8, 160, 8])
            file["entry/sample/rotation_angle"] = np.pad(np.degrees(SCAN.angles.numpy()), 8)
            file["entry/sample/rotation_angle"].attrs["units"] = "degree"
        result = ct.reconstruct(
            tmp_path / "scan.nxs", geometry={"channel_pitch": 1}, grid=GRID, **KEYS
        )
        assert says(result, "interpolated") and not says(result, "stripes")
        return
    if given_as == "two files":
        paths = [tmp_path / "before.npy", tmp_path / "after.npy"]
        np.save(paths[0], sets[0]), np.save(paths[1], sets[1])
        sets = paths
    result = run(z, torch.cat(sets) if given_as == "one stack" else sets)
    assert error(result) < 1.3 * sound and says(result, "come in 2 sets")


def test_flats_that_differ_by_noise_alone_are_averaged():
    z, sets = counts(), [flats(), flats()]
    assert torch.equal(run(z, sets).image, run(z, torch.cat(sets)).image)


@pytest.mark.parametrize("exposure", [0.5, 3])
def test_views_may_have_another_exposure_than_the_flats(sound, exposure):
    result = run(counts(exposure), flats())
    assert error(result) < 1.1 * sound * max(1, exposure**-0.5) and says(result, "another exposure")
    assert 1 / result.noise.f.mean() == pytest.approx(exposure * AIR, rel=0.3)


def test_a_number_gives_the_level_of_air(sound, command):
    result = run(z := counts(), AIR)
    assert error(result) < sound and not says(result, "brightest chan")
    np.save("z.npy", z)
    keys = "geometry=parallel", "geometry.channel_pitch=1", "method=fbp", "output=out"
    for level in "2e4", "2E4", "[20000,20100]":
        assert command("input=z.npy", f"read.flats={level}", "overwrite=true", *keys)[0] == 0
    with pytest.raises(ValueError, match=r"read\.flats"):
        run(z, -1)


def test_saturated_readings_are_named_and_have_no_weight():
    z, limit = counts(), 16383
    with pytest.warns(UserWarning, match="saturated at 16383"):
        weighed = run(z.clamp(max=limit), AIR, correct="auto")
        run(z.clamp(max=limit), AIR, method="edge_pwls", beta=1e5)  # It must converge.
    left = run(z.clamp(max=limit), AIR, correct={"saturation": False})
    assert says(weighed, "Saturated readings were given weight 0") and not says(left, "aturated")
    errors = [relative_error(result.image, BODY.image(GRID, 4)) for result in (weighed, left)]
    assert errors[0] < 0.6 * errors[1]


def test_a_missing_reading_in_one_flat_leaves_no_ring():
    z, whole = counts(), torch.full((3, 144), AIR)
    holed = whole.clone()
    holed[0, 50], holed[1, 80] = torch.nan, torch.inf
    keys = {"method": "fbp", "correct": False}
    assert torch.equal(run(z, holed, **keys).image, run(z, whole, **keys).image)


def test_saturated_flats_are_named():
    with pytest.warns(UserWarning, match="of the flats' readings are saturated"):
        run(counts().clamp(max=16383), flats().clamp(max=16383))


@pytest.mark.parametrize("has_flats", [True, False])
def test_a_collimators_shadow_is_no_part_of_the_object(sound, has_flats):
    beam = 0.02 + 0.98 * torch.sigmoid(1.5 * (U - 6)) * torch.sigmoid(1.5 * (136 - U))
    result = run(counts(beam), flats(beam) if has_flats else None)
    assert error(result) < 1.3 * sound and says(result, "collimator" if has_flats else "shade")


@pytest.mark.parametrize("has_flats", [True, False])
def test_a_round_apertures_shadow_is_no_part_of_the_object(has_flats):
    radius = torch.hypot(torch.arange(48.0)[:, None] - 23.5, torch.arange(64.0) - 31.5)[:, None]
    beam, y = 0.02 + 0.98 * torch.sigmoid(2 * (27 - radius)), BALLS.projections(CONE)
    read = {"flats": torch.poisson(AIR * beam[:, 0].expand(8, -1, -1))} if has_flats else {}
    z, grid = torch.poisson(AIR * beam * (-y).exp()), CONE.default_grid()
    image = ct.reconstruct(z, CONE, grid, read=read | {"kind": "counts"}, **KEYS).image
    assert relative_error(image, ct.FBP(CONE, grid, "hann")(y)) < 0.1


def test_a_collimator_is_found_beside_a_wide_object_that_moves():
    wide, beam = ct.phantoms.shepp_logan(125.0), torch.where((U < 4) | (U > 139), 0.02, 1)
    result = run(counts(beam, wide))
    assert relative_error(result.image, ct.FBP(SCAN, GRID, "hann")(wide.sinogram(SCAN))) < 0.05


def test_a_pipe_around_the_field_is_no_aperture_if_the_level_of_air_is_given():
    pipe = disc(76) + ct.phantoms.Ellipse(-0.02, (0, 0), (72, 72))
    assert not says(run(counts(phantom=pipe), AIR), "shade")


def test_flats_with_the_sample_in_them_are_doubted():
    with pytest.warns(UserWarning, match="open beam"):
        run(counts(), [flats(), counts()[-8:]])


def test_a_bowtie_filter_is_no_collimator():
    beam = (-3 * ((U - 71.5) / 72) ** 2).exp()
    assert not says(run(counts(beam, disc(30)), flats(beam)), "collimator")
