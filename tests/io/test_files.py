"""Files as people save them, and as disks and networks damage them."""

import copy
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import h5py
import nibabel as nib
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from support import disc, relative_error, within

import torchct as ct
from torchct.io.angles import in_radians, read_angles
from torchct.io.contents import Options

TABLE = np.random.default_rng(0).random((6, 9)).round(4) * 3 - 0.5
GRID = ct.Grid((6, 9), 0.5)
VOLUME = torch.arange(5 * 54).view(5, 6, 9) * 1e-4


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text(delimiter=",", mark=".", end="\n", top=""):
    return (
        top
        + end.join(delimiter.join(f"{v:.4f}".replace(".", mark) for v in row) for row in TABLE)
        + end
    )


def save_matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = array.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write(content):
    return lambda path: Path(path).write_bytes(content)


SAVERS = {
    "a.npy": lambda path: np.save(path, np.asfortranarray(TABLE.astype(">f8"))),
    "a.npz": lambda path: np.savez_compressed(path, y=TABLE, note=np.array([{}], dtype=object)),
    "A.MAT": lambda path: savemat(
        path, {"scan": {"y": TABLE, "name": "x"}}, False, do_compression=True
    ),
    "v73.mat": lambda path: save_matlab_73(path, y=TABLE),
    "a.h5": lambda path: save_hdf5(path, y=TABLE),
    "A.TIF": lambda path: tifffile.imwrite(path, TABLE, byteorder=">"),
    "plain.csv": write(text().encode()),
    "excel.csv": write(
        text(";", ",", ";\r\n;;\r\n", "sep=;\r\nScan 3, März\r\n").encode("utf-8-sig")
    ),
    "units.csv": write(text(top="a,b,c,d,e,f,g,h,i\n" + "-," * 8 + "-\n").encode()),
    "unicode.txt": write(text("\t", ",", "\r\n").encode("utf-16")),
    "no-mark.txt": write(text("  ", ".", "\r", "# views by channels\r").encode("utf-16-le")),
    "pandas.csv": write(
        "".join(
            f"{n - 1 if n else ''},{line}\n"
            for n, line in enumerate(text(top="0,1,2,3,4,5,6,7,8\n").split())
        ).encode()
    ),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_array(name):
    SAVERS[name](name)
    assert relative_error(ct.io.read(name).values(), TABLE) < 1e-7


BINARY = [name for name in SAVERS if not name.endswith(("csv", "txt"))]


@settings(max_examples=120, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([*BINARY, "a.nii", "a.nii.gz", "stack.tif", "dicom/00001.dcm"]),
    st.floats(0, 0.999),
)
@pytest.mark.filterwarnings("ignore")
def test_a_file_cut_short_is_refused_or_still_whole(name, share):
    if not Path(name).exists():
        SAVERS.get(name, lambda path: ct.io.write_image(path.split("/")[0], VOLUME, GRID))(name)
    whole, cut = Path(name).read_bytes(), Path(f"cut-{share}")
    cut.write_bytes(whole[: int(share * len(whole))])
    try:
        values = ct.io.read(cut).values()
    except ValueError as error:
        assert str(error).startswith(f"Cannot read {cut}")
    else:
        assert torch.equal(values, ct.io.read(name).values())


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(1, 5),
    st.sampled_from([lambda s: s + ",1.0", lambda s: s.rpartition(",")[0], lambda s: s + "x"]),
)
def test_an_inconsistent_table_is_refused(row, spoil):
    lines = text().split()
    lines[row] = spoil(lines[row])
    Path("a.csv").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=r"line \d"):
        ct.io.read("a.csv")


def test_a_header_that_claims_too_much_is_refused():
    with Path("a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**6,) * 2}
        )
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("y", (10**6,) * 2, "f4", chunks=(8, 8))
    header = nib.Nifti1Header()
    header.set_data_shape((30_000,) * 3)
    Path("a.nii").write_bytes(header.binaryblock + bytes(99))
    savemat("a.mat", {"scan": {"y": np.zeros((999, 999))}}, do_compression=True)
    for name in "a.npy", "a.h5", "a.nii", "a.mat":
        with pytest.raises(ValueError, match=r"read\.max_gigabytes"):
            ct.io.read(name, max_gigabytes=0.001)


def test_pickles_and_several_arrays_are_refused_by_name():
    np.save("a.npy", np.array([[{}, {}]] * 2), allow_pickle=True)
    with pytest.raises(ValueError, match="object"):
        ct.io.read("a.npy")
    np.savez("a.npz", first=TABLE, second=2 * TABLE)
    with pytest.raises(ValueError, match=r"read\.key: first .* second"):
        ct.io.read("a.npz")
    assert relative_error(ct.io.read("a.npz", key="second").values(), 2 * TABLE) < 1e-7


def test_tiff_files_stack_in_natural_order():
    Path("stack").mkdir()
    for n in range(8, 12):
        tifffile.imwrite(f"stack/p{n}.TIFF", np.full((5, 6), n, np.uint16))
    assert ct.io.read("stack").values()[:, 0, 0].tolist() == [8, 9, 10, 11]


def test_a_dicom_folder_is_sorted_and_its_faults_are_named():
    ct.io.write_image("series", VOLUME, GRID)
    for n, name in enumerate("edabc", 1):
        Path(f"series/{n:05}.dcm").rename(f"series/{name}")
    Path("series/notes.txt").write_text("not a slice")
    packed = pydicom.dcmread("series/a")
    packed.compress(pydicom.uid.RLELossless)
    packed.save_as("series/a")
    assert (ct.io.read("series").values() - ct.to_hounsfield(VOLUME)).abs().max() <= 0.501
    Path("series/a").unlink()
    with pytest.raises(ValueError, match=r"gap of 1 mm between d and b.*allow_gaps"):
        ct.io.read("series")
    ct.io.write_image("other", VOLUME[:2], GRID, ct.io.read("series", allow_gaps=True).placement)
    shutil.move("other", "series")
    with pytest.raises(ValueError, match=r"read\.series"):
        ct.io.read("series")
    assert ct.io.read("series", series=2000).shape == (2, 6, 9)


def test_nifti_is_turned_to_our_axes():
    ct.io.write_image("a.nii", VOLUME, GRID)
    nib.load("a.nii").as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename("b.nii.gz")
    a, b = ct.io.read("a.nii"), ct.io.read("b.nii.gz")
    assert torch.equal(a.values(), b.values()) and np.allclose(
        a.placement.affine, b.placement.affine
    )
    with pytest.raises(FileExistsError):
        ct.io.write_image("a.nii", VOLUME, GRID)


@pytest.mark.parametrize(
    "content", ["0\n45,5\n180", "view;angle (deg)\n1;0\n2;45,5\n3;180", "0, 45.5, 180"]
)
def test_angle_lists(content):
    Path("a.txt").write_text(content)
    assert np.allclose(
        in_radians(*read_angles(Path("a.txt"), Options())), np.radians([0, 45.5, 180])
    )


def test_our_formats_keep_everything_and_name_a_newer_version():
    noise = ct.ElectronicNoise(torch.rand(9, dtype=torch.float64), 1.1, sigma=3.0)
    ct.io.save_calibration("noise.json", noise)
    p = torch.from_numpy(TABLE)
    assert torch.equal(ct.io.load_calibration("noise.json").variance(p), noise.variance(p))
    Path("noise.json").write_text(
        json.dumps(json.loads(Path("noise.json").read_text()) | {"version": 9})
    )
    with pytest.raises(ValueError, match="Upgrade"):
        ct.io.load_calibration("noise.json")
    scan = ct.FanBeam(torch.rand(6), 9, 1.0, 30.0, 50.0, "flat", 0.25)
    ct.io.write_scan("scan.h5", p, scan, GRID)
    contents = ct.io.read("scan.h5")
    assert (contents.scan, contents.grid) == (scan, GRID) and torch.equal(
        contents.values(), p.float()
    )


SCAN = ct.FanBeam(90, 80, 2.0, 200.0, 400.0, "flat", offset=3.25)
YAML = "channel_pitch: 2\nsource_to_center: 2e2\nsource_to_detector: 400\ndetector: flat\n"
RUN = "geometry.file=scan.yaml", "grid.shape=32", "grid.spacing=2", "method=edge_pwls", "output=out"


@pytest.fixture
def y():
    Path("scan.yaml").write_bytes(YAML.encode("utf-16"))
    return ct.ExponentialNoise(1e-6).sample(disc(20.0, (5.0, 0.0)).sinogram(SCAN)).numpy()


def assert_disc():
    image = np.load("out/image.npy").reshape(-1, 32, 32)
    inside, outside = (within(ct.Grid((32, 32), 2.0), r, (5.0, 0.0)).numpy() for r in (17.5, 22.5))
    assert np.abs(image[:, inside] - 0.02).max() < 1e-3 and np.abs(image[:, ~outside]).mean() < 5e-4


def test_the_geometry_settles_a_transposed_sinogram_and_the_offset_is_found(command, y):
    np.save("y.npy", y.T)
    assert "read.axes" in command("input=y.npy", *RUN)[1]
    np.savetxt("angles.txt", np.arange(90) * 4.0)
    assert command("input=y.npy", "geometry.angles=angles.txt", *RUN)[0] == 0
    assert_disc()
    assert json.loads(Path("out/metrics.json").read_text())["offset"] == pytest.approx(
        3.25, abs=0.05
    )


def test_counts_are_not_taken_for_line_integrals(command, y):
    tifffile.imwrite(
        "y.tif",
        (100 + 6e4 * np.exp(-np.stack([y, y], 1))).astype(np.uint16),
        photometric="minisblack",
    )
    np.save("flat.npy", np.full((2, 80), 60_100))
    np.save("dark.npy", np.full((2, 80), 100))
    assert "read.axes" in command("input=y.tif", *RUN)[1]
    assert "read.kind=counts" in command("input=y.tif", "geometry.angles=90", *RUN)[1]
    fields = "read.flats=flat.npy", "read.darks=dark.npy"
    assert command("input=y.tif", "geometry.angles=90", *fields, *RUN)[0] == 0
    assert_disc()


@pytest.mark.parametrize("method", ["kl_pwls", "icm_pwls", "fbp"])
def test_dead_channels_and_non_finite_samples_can_be_masked(command, y, method):
    y[:, 40], y[7, 30] = 9, np.inf
    np.save("y.npy", y)
    assert "mask.non_finite" in command("input=y.npy", "mask.channels=[40]", *RUN)[1]
    assert (
        command(
            "input=y.npy", f"method={method}", "mask.channels=[40]", "mask.non_finite=true", *RUN
        )[0]
        == 0
    )
    assert_disc()


def test_astra_geometries():
    astra = pytest.importorskip("astra")
    views = astra.create_proj_geom("fanflat", 2.0, 80, SCAN.angles.numpy(), 200.0, 200.0)
    volume = astra.create_vol_geom(6, 9, -2.25, 2.25, -1.5, 1.5)
    expected = ct.FanBeam(90, 80, 2.0, 200.0, 400.0, "flat"), GRID
    assert ct.io.from_astra(views, volume) == expected
    savemat("a.mat", {"y": np.ones((90, 80)), "proj_geom": views, "vol_geom": volume})
    assert (ct.io.read("a.mat").scan, ct.io.read("a.mat").grid) == expected


@pytest.mark.parametrize(
    "scan",
    [
        SCAN,
        ct.ParallelBeam(180, 90, offset=-7.6),
        ct.FanBeam(torch.linspace(4, 0.2, 150), 80, 2.0, 200.0, 400.0, offset=1.4),
    ],
)
def test_the_centre_of_rotation_is_found(scan):
    y = ct.ExponentialNoise(1e-4).sample(ct.phantoms.shepp_logan(60.0).sinogram(scan))
    assert ct.find_offset(y, scan) == pytest.approx(scan.offset, abs=0.15)


@pytest.mark.parametrize("name", ["a.tif", "a.nii", "dicom"])
def test_a_cones_volume_is_written_from_its_own_grid_in_any_precision(name):
    ct.io.write_image(name, VOLUME.double().numpy(), ct.VolumeGrid((5, 6, 9), 0.5, 2.0))
    contents = ct.io.read(name)
    assert contents.grid == GRID and contents.placement.slice_spacing == pytest.approx(2)
    assert (contents.values() - ct.to_hounsfield(VOLUME)).abs().max() < 0.51


def test_a_placement_of_other_pixels_is_doubted():
    with pytest.warns(UserWarning, match="placement's 1 mm"):
        ct.io.write_image("a.nii", VOLUME, GRID, ct.io.Placement.centred(ct.Grid((6, 9)), 1.0))


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, str(tmp_path))
    ct.io.save_calibration("~/a.json", ct.ExponentialNoise(1e-4))
    ct.io.write_scan("~/a.h5", TABLE, ct.ParallelBeam(6, 9))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.h5", "a.json"]


def test_a_scan_file_keeps_the_gaps_between_its_slices():
    placement = ct.io.Placement(np.eye(4), heights=np.array([0, 0.5, 1, 3.5, 4]))
    ct.io.write_scan("a.h5", VOLUME, ct.ParallelBeam(6, 9), GRID, placement=placement)
    assert ct.io.read("a.h5").placement.heights.tolist() == [0, 0.5, 1, 3.5, 4]


@pytest.mark.parametrize("free", [10**12, 0])
def test_compressed_frames_are_decoded_once_if_the_disk_has_room(monkeypatch, free):
    frames, decoded, decode = (
        np.arange(270, dtype="u2").reshape(5, 6, 9),
        [],
        tifffile.TiffPage.asarray,
    )
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
    monkeypatch.setattr(tifffile.TiffPage, "asarray", lambda p: decoded.append(p) or decode(p))
    for n, frame in enumerate(frames):
        tifffile.imwrite(f"{n}.tif", frame, compression="zlib")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=frames, chunks=(1, 6, 9), compression="gzip")
    for contents in map(ct.io.read, ("*.tif", "a.h5")):
        parts = [contents.values(views=slice(n, n + 2)) for n in (0, 2, 4)]
        assert np.array_equal(torch.cat(parts, 1), frames)
    assert len(decoded) == (5 if free else 15)
    assert np.array_equal(copy.deepcopy(ct.io.read("*.tif")).values(), frames)
