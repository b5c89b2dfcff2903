"""The pipeline and the command on cones."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import torch
from support import CONE, CONE_GRID, EGG, metrics, relative_error, says

import torchct as ct
from torchct.phantoms import Ellipsoid, VolumePhantom
from torchct.pipeline.output.checkpoints import OnDisk
from torchct.pipeline.stream import ROWS, Block, SlidingBuffer

NOISE = ct.ExponentialNoise(1 / 2e4)
TRUTH = EGG.volume(CONE_GRID, oversample=2)
KEYS = {"beam": "cone", "row_pitch": 4, "channel_pitch": 4}
KEYS |= {"source_to_center": 300, "source_to_detector": 600}
ROUGHLY = {"name": "volume_pwls", "solver": {"accuracy": 0.5}}
THIN = 0.1018  # gigabytes for a few slices of FDK


def measured(scan=CONE, phantom=EGG, noise=NOISE):
    return noise.sample(phantom.projections(scan, 2), torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def y():
    return measured()


class Counted:
    """An array that notes which rows are read."""

    def __init__(self, y):
        self._y, self.shape, self.reads = y.numpy(), y.shape, np.zeros(len(y), int)

    def __getitem__(self, index):
        self.reads[index[0]] += 1
        return self._y[index]


@pytest.mark.parametrize("method", ["fbp", "slice_kl_pwls"])
def test_slabs_equal_the_whole(y, method):
    restore = method == "slice_kl_pwls"
    keys = {"beta": 50.0, "noise": NOISE, "write": {"sinogram": True}} if restore else {}
    result = ct.reconstruct(
        y, CONE, CONE_GRID, method=method, slab_gigabytes=THIN, correct=False, **keys
    )
    restored = ct.SliceKLPWLS(NOISE, 50.0)(y) if restore else y
    assert relative_error(result.image, ct.FBP(CONE, CONE_GRID)(restored)) < 1e-5
    assert (result.scan, result.grid) == (CONE, CONE_GRID)
    assert not restore or relative_error(result.sinogram, restored) < 1e-5


def test_a_part_reads_only_its_rows_and_a_few_probes(y):
    data = Counted(y)
    result = ct.reconstruct(
        data, CONE, CONE_GRID, method="fbp", slices=slice(26, 29), correct=False
    )
    assert relative_error(result.image, ct.FBP(CONE, CONE_GRID)(y)[26:29]) < 1e-5
    assert result.grid.slice_positions().tolist() == CONE_GRID.slice_positions()[26:29].tolist()
    assert (data.reads[:20] == 0).sum() >= 10


@pytest.mark.slow
def test_the_slabs_of_a_solve_join_without_a_seam(y):
    keys = {"method": ROUGHLY, "beta": 1e6, "noise": NOISE, "correct": False}
    whole = ct.reconstruct(y, CONE, CONE_GRID, **keys).image
    part = ct.reconstruct(y, CONE, CONE_GRID, slices=slice(22, 26), **keys).image
    assert relative_error(part, whole[22:26]) < 0.01


def test_the_command_finds_the_centre_the_roll_and_the_direction(command):
    scan = replace(CONE, angles=-CONE.angles, offset=2.4, row_offset=0.0, roll=-0.03)
    counts = 2e4 * (-measured(scan)).exp()
    counts[20, :, 17] = 0
    np.save("counts.npy", counts.transpose(0, 1))
    np.save("flats.npy", np.full((1, 36, 64), 2e4))
    keys = [f"geometry.{key}={value}" for key, value in KEYS.items()]
    keys += ["read.axes=[views,rows,channels]", "read.flats=flats.npy", "write.formats=[nifti]"]
    status, text = command(
        "input=counts.npy",
        *keys,
        "grid.shape=[32,64,64]",
        "grid.spacing=2",
        "method=fbp",
        "output=out",
    )
    assert status == 0 and "clockwise" in text and "stuck or black" in text
    assert metrics("out")["offset"] == pytest.approx(2.4, abs=0.1)
    assert metrics("out")["roll"] == pytest.approx(-0.03, abs=0.003)
    expected = ct.FBP(scan, CONE_GRID)(measured(scan))
    assert relative_error(np.load("out/image.npy"), expected) < 0.04
    assert nibabel.load("out/image.nii.gz").header.get_zooms() == (2, 2, 2)
    assert 'id="planes"' in Path("out/report.html").read_text()


def test_a_stated_roll_that_does_not_fit_is_doubted():
    with pytest.warns(UserWarning, match="geometry.roll=auto"):
        ct.reconstruct(measured(replace(CONE, roll=0.08)), CONE, 16, method="fbp")


@pytest.mark.parametrize("height", [30, 1e6])
def test_a_short_scan_shows_its_roll_only_if_the_object_is_long(height):
    body = VolumePhantom(
        [
            replace(part, radii=(*part.radii[:2], part.radii[2] * height / 30))
            for part in EGG.ellipsoids
        ]
    )
    y = measured(replace(CONE, angles=CONE.angles * 0.6, roll=0.04), body)
    run = partial(ct.reconstruct, y, grid=16, method="fbp", geometry=KEYS | {"arc_degrees": 216})
    if height > 30:
        assert run().scan.roll == pytest.approx(0.04, abs=0.004)
    else:
        with pytest.warns(UserWarning, match="do not show the detector's roll"):
            assert run().scan.roll == 0


@pytest.mark.parametrize("defect", ["row in flats", "black row", "stretch", "nan", "binned column"])
def test_dead_cells_are_filled_from_all_sides(y, defect):
    counts, flats = 2e4 * (-y).exp(), torch.full((1, 36, 64), 2e4)
    read = {"flats": flats, "binning": 1 + (defect == "binned column")}
    keys = {"method": "fbp", "read": read, "mask": {"non_finite": True}, "slab_gigabytes": THIN}
    sound = ct.reconstruct(counts, CONE, **keys).image
    match defect:
        case "row in flats":
            counts[18] = flats[:, 18] = 0
        case "black row":
            counts[14:16] = torch.randn(2, 96, 64)
        case "stretch":
            counts[18, :, 20:32] = 6e4
        case "nan":
            counts[18] = torch.nan
        case "binned column":
            counts[..., 25] = 100
    assert relative_error(ct.reconstruct(counts, CONE, **keys).image, sound) < 0.03


def test_a_preview_names_the_offset_in_the_files_own_channels():
    y = measured(replace(CONE, offset=2.3, row_offset=0.0))
    result = ct.reconstruct(y, method="fbp", geometry=KEYS | {"roll": 0}, read={"binning": 3})
    assert result.metrics["offset"] == pytest.approx(2.3, abs=0.3)
    assert says(result, f"offset of {result.metrics['offset']:g} channels")


def test_a_region_keeps_its_place_in_the_patient(y):
    affine = np.array([[-2.0, 0, 0, 100], [0, -2, 0, 200], [0, 0, 2, 300], [0, 0, 0, 1]])
    ct.io.write_scan("cone.h5", y, CONE, CONE_GRID, placement=ct.io.Placement(affine))
    region = ct.VolumeGrid((2, 2, 2), 2.0, center=(4.0, 6.0, 8.0))
    keys = {"method": "fbp", "correct": False, "write": {"formats": ["nifti"]}}
    ct.reconstruct("cone.h5", grid=region, output="out", **keys)
    assert nibabel.load("out/image.nii.gz").affine[:3, 3].tolist() == [-34, -144, 338]
    with pytest.raises(ValueError, match=r"Check grid\.center"):
        ct.reconstruct("cone.h5", grid=replace(region, center=(90.0, 0.0, 0.0)), **keys)


def test_the_default_is_chosen_on_a_slab_and_beats_any_hann_filter():
    y = measured(noise=ct.ExponentialNoise(1 / 500))
    result = ct.reconstruct(y, CONE, CONE_GRID)
    hann = (relative_error(ct.FBP(CONE, CONE_GRID, "hann", c)(y), TRUTH) for c in (1, 0.8, 0.6))
    assert result.method in ("learned_pwls", "volume_pwls")
    assert relative_error(result.image, TRUTH) < 0.75 * min(hann)


def test_a_preview_is_binned_or_a_region(y):
    region = ct.VolumeGrid((5, 9, 11), 1.0, 1.5, (20.0, 9.0, 6.0))
    result = ct.reconstruct(y, CONE, region, method="fbp", correct=False)
    assert relative_error(result.image, ct.FBP(CONE, region)(y)) < 1e-5
    coarse = ct.reconstruct(y, CONE, method="kl_pwls", beta=1.0, read={"binning": 3}, noise=NOISE)
    assert coarse.image.shape == (12, 21, 21) and coarse.noise.f == pytest.approx(NOISE.f / 9)
    assert relative_error(coarse.image, EGG.volume(coarse.grid)) < 0.12


def test_a_solve_in_a_region_explains_the_matter_around_it(y):
    region = ct.VolumeGrid((4, 12, 12), 2.0, center=(20.0, 9.0, 6.0))
    image = ct.reconstruct(y, CONE, region, method=ROUGHLY, beta=1e6).image
    assert relative_error(image, EGG.volume(region)) < 0.06


def test_a_stopped_run_resumes_from_a_scan_file(y, monkeypatch):
    ct.io.write_scan("cone.h5", y, CONE, CONE_GRID)
    ct.io.write_scan("fan.h5", y, CONE.fan())
    assert [h5py.File(f"{name}.h5").attrs["version"] for name in ("fan", "cone")] == [1, 2]
    add, keys = OnDisk.add, {"method": "fbp", "slab_gigabytes": THIN, "output": "out"}

    def add_once(self, *arguments):
        add(self, *arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(OnDisk, "add", add_once)
        ct.reconstruct("cone.h5", **keys)
    result = ct.reconstruct("cone.h5", **keys)
    assert says(result, "resumed") and not says(result, "separate fans")
    assert relative_error(result.image, ct.FBP(CONE, CONE_GRID)(y)) < 1e-5
    assert says(ct.reconstruct("fan.h5", grid=16, method="fbp", slices=18), "separate fans")


def test_a_budget_too_small_for_a_solve_is_named(y):
    with pytest.raises(ValueError, match=r"thinnest slab.*slab_gigabytes"):
        ct.reconstruct(y, CONE, method="volume_pwls", slab_gigabytes=THIN)
    with pytest.raises(ValueError, match="kl_pwls does not fit") as refusal:
        ct.reconstruct(y, CONE, method="kl_pwls", slab_gigabytes=0.01)
    assert "binning" not in str(refusal.value)  # No binning would make it fit.
    assert says(ct.reconstruct(y, CONE, slab_gigabytes=THIN, slices=9), "volume_pwls was not tried")


def test_a_ready_module_runs_whole_and_passes_gradients(y):
    fdk, data = ct.FBP(CONE, CONE_GRID, "hann"), y.clone().requires_grad_()
    ct.reconstruct(data, method=fdk, correct=False).image.sum().backward()
    assert relative_error(data.grad, fdk.T(torch.ones(CONE_GRID.shape))) < 1e-5


def test_a_cone_scans_a_phantom_or_a_volume():
    scan = ct.ConeBeam(60, 8, 48, 14.0, 14.0, 785.0, 1200.0)
    result = ct.reconstruct(None, scan, 48, method="kl_pwls", dose={"photons": 1e6})
    assert result.metrics["rmse_hu"] < 150
    image = {"kind": "image", "units": "attenuation", "spacing": 2.0}
    assert ct.reconstruct(TRUTH, CONE, method="fbp", read=image).metrics["rmse_hu"] < 100


def test_a_helix_is_solved_without_rebinning():
    scan = ct.HelicalBeam(240, 48, 64, 4.0, 6, 4.0, 300.0, 600.0, 10.0)
    ball = VolumePhantom(
        [Ellipsoid(0.02, (0, 0, 0), (45, 45, 1e6)), Ellipsoid(0.02, (9, 5, 8), (9, 9, 7))]
    )
    keys = {"method": ROUGHLY, "beta": 2e6, "helical": {"reconstruction": "direct"}}
    result = ct.reconstruct(
        measured(scan, ball), scan, ct.Grid((48, 48), 2.0), slices=slice(12, 18), **keys
    )
    assert (
        relative_error(result.image, ball.volume(result.grid, scan.slice_positions()[12:18])) < 0.05
    )


def test_a_square_detector_is_read_as_stored():
    scan = ct.ConeBeam(24, 16, 16, 16.0, 16.0, 300.0, 600.0)
    np.save("y.npy", (y := measured(scan)).transpose(0, 1))
    result = ct.reconstruct("y.npy", scan, method="fbp", correct=False)
    assert relative_error(result.image, ct.FBP(scan, result.grid)(y)) < 1e-5


def test_rows_that_were_read_for_the_report_do_not_cut_the_gradient():
    rows = torch.ones(6, 2, 2, requires_grad=True)
    window = SlidingBuffer(
        ROWS, lambda span: [span], lambda piece: [Block(rows * 1).cut(ROWS, piece)]
    )
    with torch.no_grad():
        window.load(range(4))
    window.load(range(2, 6)).y.sum().backward()
    assert rows.grad[:, 0, 0].tolist() == [0, 0, 1, 1, 1, 1]


@pytest.mark.parametrize("power", [0, 1, 2])
def test_a_drift_is_removed_however_it_changes_with_height(power):
    y = ct.ExponentialNoise(1e-5).sample(EGG.projections(CONE))
    drift = 0.1 * torch.randn(96, 1) * torch.linspace(-1, 1, 36)[:, None, None] ** power
    sound, mended = (ct.reconstruct(z, CONE, CONE_GRID, method="fbp") for z in (y, y + drift))
    assert relative_error(mended.image, sound.image) < 0.02
