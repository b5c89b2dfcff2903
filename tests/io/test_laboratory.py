"""Laboratory scanners' files as their other readers have them, and their real headers."""

import os
import shutil

import h5py
import numpy as np
import pytest
import scanners
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scanners import BALL, DEGREES, ball_in, helsinki, nikon, nxtomo, skyscan, waygate, zeiss
from scipy import ndimage
from scipy.io import savemat
from support import says

import torchct as ct

BEADS = [(0.05, (14, 0, 0), (3,) * 3), (0.07, (0, 14, 0), (3,) * 3), (0.09, (0, 0, 6), (3,) * 3)]
DETECTOR = "entry1/tomo_entry/instrument/detector"


def clockwise_skyscan(folder, seen):
    return skyscan(folder, seen, **{"Rotation Direction": "CW"})


def handedness(result):
    """The volume in mm^3 that the beads span, lightest first. Theirs is 1176."""
    image = result.image.numpy()
    labels, _ = ndimage.label(image > 0.03)
    lightest_first = 1 + np.argsort(ndimage.maximum(image, labels, [1, 2, 3]))
    slices, rows, columns = np.transpose(ndimage.center_of_mass(image, labels, lightest_first))
    x, y = (columns - image.shape[2] / 2 + 0.5), (image.shape[1] / 2 - 0.5 - rows)
    z = np.interp(slices, range(len(image)), result.grid.slice_positions())
    return np.linalg.det([x * result.grid.spacing, y * result.grid.spacing, z])


def ball_of(result, folder):
    result.save(folder / "out", formats="nifti", overwrite=True)
    return ball_in(folder / "out/image.nii.gz")


@pytest.mark.parametrize("write", [nikon, skyscan, clockwise_skyscan, waygate, helsinki, zeiss])
@pytest.mark.filterwarnings("ignore:.*roll:UserWarning")
def test_right_handed_beads_come_back_right_handed(write, tmp_path):
    result = ct.reconstruct(write(tmp_path, seen={"body": BEADS}), method="fbp", correct=False)
    assert handedness(result) == pytest.approx(1176, rel=0.05) and not says(result, "turned")


def test_flipped_rows_mirror_a_scanners_volume_with_its_shifts_and_flats(tmp_path):
    path, plain = zeiss(tmp_path), {"method": "fbp", "correct": False}
    own, flipped = (ct.reconstruct(path, read={"flip": f}, **plain).image for f in ([], "rows"))
    assert (own.flip(0) - flipped)[3:-3].abs().max() < 1e-3


@pytest.mark.parametrize(("write", "offset"), [(nikon, -1.5), (waygate, -2.5)])
def test_the_settings_own_centre_is_where_the_data_have_it(write, offset, tmp_path):
    # Nikon's picture is from behind, so the axis lies 1.5 mm towards its lower columns.
    path = write(tmp_path, **{"ObjectOffsetX": -1.5} if write is nikon else {})
    found = ct.reconstruct(path, method="fbp", correct=False).scan.offset
    assert ct.io.read(path).scan.offset == offset == pytest.approx(found, abs=0.1)


def test_zeiss_shifts_pose_the_scan_that_read_gives(tmp_path):
    contents = ct.io.read(zeiss(tmp_path, ReconSettings_CenterShift=np.float32(1.5)))
    y = -(contents.values() / contents.flats.transpose(0, 1)).log()
    image = ct.FBP(contents.scan, grid := ct.VolumeGrid((16, 56, 56), 1.0))(y)
    ct.io.write_image(path := tmp_path / "a.nii", image, grid)
    assert ball_in(path) * (1, -1, 1) == pytest.approx(BALL, abs=0.2)
    assert isinstance(ct.io.read(zeiss(tmp_path, dither=0)).scan, ct.ConeBeam)


def test_a_parallel_zeiss_scan_and_a_part_of_its_views(tmp_path):
    path = zeiss(tmp_path, {"is_parallel": True})
    result = ct.reconstruct(path, method="fbp", views="0:45", correct=False)
    assert result.scan.shape == (24, 45, 56)
    assert ball_of(result, tmp_path) == pytest.approx(np.add(BALL, (0, 0, 11.5)), abs=0.25)


@pytest.mark.filterwarnings("ignore:ObjectTilt:UserWarning")
def test_nikons_leaning_axis_is_modelled(tmp_path):
    path = nikon(tmp_path, seen={"lean": 1.5}, ObjectTilt=1.5)
    result = ct.reconstruct(path, method="fbp", correct=False)
    assert isinstance(result.scan, ct.VectorBeam) and result.metrics["offset"] < -1.4
    y = torch.from_numpy(scanners.radiographs(DEGREES + 30, 1.5, lean=1.5)).flip(1).transpose(0, 1)
    body = ct.phantoms.VolumePhantom([ct.phantoms.Ellipsoid(*part) for part in scanners.BODY])
    assert (body.projections(result.scan) - y).square().mean().sqrt() < 0.004


def test_nikons_list_and_further_settings(tmp_path):
    path = nikon(tmp_path, OffsetZ=-2.0)
    titles = "Projections\tFrames\n60\t1\nProjection\tAngle(deg)\tTime(s)\n"
    listed = "".join(f"{n + 1}\t{0.03 + 6.01 * n}\t{n}\n" for n in range(61))
    (tmp_path / "_ctdata.txt").write_text(titles + listed)
    text = path.read_text()
    for end, more in ("01", ""), ("recon", "ObjectOffsetX=1\n"):
        (tmp_path / f"s 1_{end}.xtekct").write_text(text.replace("Units", more + "Units"))
    contents = ct.io.read(tmp_path)
    assert contents.scan.offset == 1 and contents.grid.center == (0, 0, -2)
    assert contents.scan.angles[[0, 1]].rad2deg() == pytest.approx([30.03, 36.04])
    path.write_text(text + "[CTPro]\nAngleFile_Use=False\n")
    assert ct.io.read(path).scan.angles[1].rad2deg() == pytest.approx(36)


def test_skyscans_count_of_files_and_parts(tmp_path):
    short = {"Rotation Step (deg)": 3.3}
    path = skyscan(tmp_path, **short)
    assert ct.io.read(path).shape[1] == 60
    path.write_text(path.read_text().replace("1172", "1272"))
    with pytest.warns(UserWarning, match="the last is missing"):
        ct.io.read(path)
    part = skyscan(tmp_path, **{"Number of connected scans": 3, "Current scan number": 2})
    assert ct.io.read(part).shape == (24, 60, 56)
    joined = {"Number Of Horizontal Offset Positions": 2, "Number of Columns": 30}
    assert ct.io.read(skyscan(tmp_path, **joined)).scan.channels == 56
    joined |= {"Number of Columns": 56, "Intermediate Dat File Width": 30}
    assert ct.io.read(skyscan(tmp_path, **joined)).scan.channels == 56


@pytest.mark.parametrize("level", [8, -8])
@pytest.mark.filterwarnings("ignore:.*roll:UserWarning")
def test_the_data_settle_which_way_skyscans_optical_axis_counts(level, tmp_path):
    rng = np.random.default_rng(0)
    body = [(0.05, (*rng.uniform(-16, 16, 2), level + z), (2,) * 3) for z in rng.uniform(-7, 7, 20)]
    path = skyscan(tmp_path, {"level": level, "body": body}, **{"Optical Axis (line)": 19.5})
    result = ct.reconstruct(path, method="fbp", correct=False, slices="3:4")
    assert result.scan.row_offset == level and says(result, "which way the file counts")


def test_helsinkis_project_in_3d_and_its_binning(tmp_path):
    about = {"distanceSourceOrigin": 200, "distanceSourceDetector": 400, "pixelSizePost": 2}
    views = scanners.radiographs(DEGREES).transpose(2, 0, 1)
    project = {"type": "3D", "sinogram": views, "parameters": about | {"angles": DEGREES}}
    savemat(path := tmp_path / "a.mat", {"CtData": project})
    result = ct.reconstruct(path, method="fbp", correct=False)
    assert ball_of(result, tmp_path) == pytest.approx(BALL, abs=0.2)
    with pytest.warns(UserWarning, match="cells are 4 mm"):
        ct.io.read(helsinki(tmp_path, Binning="2x2"))


@pytest.mark.parametrize(("system", "turns"), [("McStas", ("rx", "ry")), (None, ("ry", "rz"))])
def test_esrfs_flips_pixel_and_centre(system, turns, tmp_path):
    plain = ct.io.read(path := nxtomo(tmp_path)).values()
    with h5py.File(path, "a") as file:
        file["entry1/tomo_entry"].attrs.update(
            {"NeXus_Coordinate_System": system} if system else {}
        )
        file[f"{DETECTOR}/image_key_control"] = file[f"{DETECTOR}/image_key"][...]
        file[f"{DETECTOR}/x_rotation_axis_pixel_position"] = 5.0
        file[pixel := "entry1/tomo_entry/sample/x_pixel_size"] = 20.0
        file[pixel].attrs["units"] = "um"
    for axes, turn in zip([(0,), (0, 2)], turns, strict=True):
        with h5py.File(path, "a") as file:
            file[f"{DETECTOR}/transformations/{turn}"] = 180
        assert torch.equal((contents := ct.io.read(path)).values(), plain.flip(axes))
    assert (contents.scan.offset, contents.scan.channel_pitch) == (5, 0.02)


def test_data_exchanges_rotation_and_stated_levels(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = np.full((12, 4, 8), 9.0)
        file.update({f"exchange/data_{name}": np.zeros((1, 4, 8)) for name in ("white", "dark")})
        own = {"rotation/rotation_start": 10, "rotation/rotation_step": 30}
        own |= {"flat_fields/flat_field_value": 11, "dark_fields/dark_field_value": 2}
        file.update({f"process/acquisition/{name}": [value] for name, value in own.items()})
    contents = ct.io.read(path)
    assert contents.angles[[0, -1]].tolist() == [10, 340]
    assert contents.flats.mean() == 11 and contents.darks.mean() == 2


@pytest.fixture(scope="module")
def whole_files(tmp_path_factory):
    paths = zeiss(tmp_path_factory.mktemp("z")), waygate(tmp_path_factory.mktemp("w"))
    damaged = paths[0], paths[1].with_suffix(".pcp")
    return [(path, file, file.read_bytes()) for path, file in zip(paths, damaged, strict=True)]


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(-20000, 99), st.binary(max_size=4)), max_size=4), st.data())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_bytes_are_read_or_refused(whole_files, edits, data):
    for path, file, raw in whole_files:
        raw = bytearray(raw)
        for place, junk in edits:
            raw[place % len(raw) : place % len(raw) + len(junk)] = junk
        file.write_bytes(raw[: data.draw(st.none() | st.integers(0, len(raw)))])
        try:
            contents = ct.io.read(path)
            assert contents.values(0, 1).shape[1:] == contents.scan.shape[1:]
        except ValueError as error:
            assert str(error).startswith(f"Cannot read {path.parent}")


def with_frames(source, folder, pattern, numbers, shape):
    """Copy a folder of real settings, and give it blank frames that take the room of one."""
    shutil.copytree(source, folder, copy_function=shutil.copyfile, dirs_exist_ok=True)
    folder.chmod(0o755)
    tifffile.imwrite(blank := folder / "blank", shape=shape, dtype="u2")
    for n in numbers:
        os.link(blank, folder / pattern.format(n))
    blank.unlink()
    return folder


def test_nikons_real_folder(data, tmp_path):
    name = "Lego_alignment test_1_{:04}.tif"
    with_frames(data / "headers/nikon", tmp_path, name, range(1, 1571), (1000, 1000))
    contents = ct.io.read(tmp_path)
    assert contents.shape == (1000, 1570, 1000) and contents.grid.shape == (814, 1000, 1000)
    assert contents.scan.row_width == pytest.approx(contents.grid.spacing, rel=1e-5)
    assert contents.scan.angles[0].rad2deg() == pytest.approx(40.2063)
    with pytest.raises(ValueError, match=r"Nikon's list of angles. Give the \.xtekct"):
        ct.io.read(tmp_path / "_ctdata.txt")


@pytest.mark.parametrize(("log", "part"), [("1272_connected.log", 0), ("1272_part.log", 1)])
def test_skyscans_real_logs(log, part, data, tmp_path):
    name = f"DRP_P21_3~0{part}{{:08}}.tif"
    with_frames(data / "headers/skyscan", tmp_path, name, range(471), (896, 1075))
    scan = ct.io.read(tmp_path / log).scan
    fan = 2 * np.degrees(
        np.arctan(scan.channels * scan.channel_pitch / 2 / scan.source_to_detector)
    )
    assert scan.shape == (896, 471, 1075) and fan == pytest.approx(6.069781, rel=1e-3)  # NRecon's


def test_waygates_real_folder_is_opened_though_it_is_not_held(data, tmp_path):
    with_frames(
        data / "headers/waygate", tmp_path, "scan_412{:05}.tif", range(1, 902), (2024, 2014)
    )
    contents = ct.io.read(tmp_path, max_gigabytes=1)
    assert contents.shape == (2024, 900, 2014) and contents.scan.full_circle
    assert contents.scan.channel_pitch == pytest.approx(0.2)  # its [Detector] PixelsizeX
    assert contents.values(5, 6).shape == (1, 900, 2014)
    with pytest.raises(ValueError, match="Read fewer slices at a time"):
        contents.values()
    for ending in ".pcp", ".pcr":
        with pytest.raises(ValueError, match=r"Give the \.pca"):
            ct.io.read(tmp_path / f"scan_412{ending}")


def test_zeisss_real_file(data):
    contents = ct.io.read(data / "headers/zeiss")
    assert contents.shape == contents.scan.shape == (256, 7, 256) and contents.flats is None
    assert contents.scan.source is None and contents.values()[0, 0, :2].tolist() == [10, 11]
    assert contents.scan.channel_step.norm(dim=-1) == pytest.approx([156e-6] * 7, rel=2e-3)
