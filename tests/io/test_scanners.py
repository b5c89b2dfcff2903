"""Files that bring their own geometry."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scanners
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from scanners import BALL, DEGREES, ball_in, helsinki, nikon, nxtomo, rtk, skyscan, waygate, zeiss
from support import says

import torchct as ct
from torchct.io.formats.table import FORMATS
from torchct.io.scanners.ini import Ini
from torchct.io.scanners.nexus import Entry, layouts_in
from torchct.io.scanners.nikon import grid_of, scan_of
from torchct.io.scanners.rtk import elements_of
from torchct.pipeline.config.sections import Read

TEXTS = nikon, skyscan, waygate, helsinki, rtk


@pytest.mark.parametrize("write", [*TEXTS, nxtomo, zeiss])
def test_a_folder_gives_the_body_in_place_unmirrored_and_to_scale(write, tmp_path):
    write(tmp_path)
    result = ct.reconstruct(tmp_path, method="fbp")
    result.save(tmp_path / "out", formats="nifti")
    x, y, z = BALL
    # A stack's first slice is at 0. Its z points down, which turns the body half round.
    expected = {rtk: (x, z, -y), nxtomo: (-x, -y, z - 11.5)}.get(write, BALL)
    assert ball_in(tmp_path / "out/image.nii.gz") == pytest.approx(expected, abs=0.2)
    assert not says(result, "turned")


def test_nikons_list_of_angles_wins_and_the_data_settle_the_direction(tmp_path):
    degrees = -DEGREES + np.sin(DEGREES)
    path = nikon(tmp_path, degrees, InitialAngle=0)
    lines = "".join(f"{n}:\t{angle:07.3f}\n" for n, angle in enumerate(degrees, 1))
    (tmp_path / "s 1.ang").write_text("Proj\tAngle\n" + lines)
    result = ct.reconstruct(path, method="fbp")
    assert says(result, "turned clockwise") and result.grid.shape == (20, 50, 52)
    assert result.scan.angles.numpy() == pytest.approx(np.radians(degrees), abs=1e-4)
    (tmp_path / "s 1.ang").write_text("Proj\tAngle\n1:\t\n" + lines.split("\n", 1)[1])
    with pytest.raises(ValueError, match="angle of view 1 is missing"):
        ct.io.read(path)
    (tmp_path / "s 1.ang").write_text("Projection\tAngle(deg)\tTime(s)\n" + lines)
    with pytest.raises(ValueError, match="an angle and a time"):
        ct.io.read(path)


def test_flats_that_are_given_are_turned_as_the_frames_are(tmp_path):
    path, gain = nikon(tmp_path), np.linspace(0.5, 1, scanners.ROWS)[:, None]
    for file in tmp_path.glob("*.tif"):
        tifffile.imwrite(file, (tifffile.imread(file) * gain).astype("u2"))
    flat = np.tile(6e4 * gain, scanners.CHANNELS)
    result = ct.reconstruct(path, method="fbp", read={"flats": flat}, correct=False)
    assert result.image[2:-2, 22:28, 14:22].mean((1, 2)) == pytest.approx(0.02, rel=0.02)


@pytest.mark.parametrize(
    ("write", "changes", "words"),
    [
        (nikon, {"DetectorTilt": 2}, "DetectorTilt"),
        (nikon, {"Units": "cubits"}, "Units is 'cubits'"),
        (nikon, {"SrcToObject": None}, "no SrcToObject"),
        (nikon, {"SrcToDetector": "1,127"}, "no plain number"),
        (nikon, {"DetectorPixelsX": 57}, "rows and columns are"),
        (nikon, {"Projections": 10**15}, "s 1_0061.tif is missing"),
        (nikon, {"InputFolderName": ".."}, "allow_links"),
        (skyscan, {"Scanning Trajectory": "SPIRAL"}, "Trajectory is SPIRAL"),
        (skyscan, {"Number of connected scans": 3}, "connected scans is 3"),
        (skyscan, {"Number Of Horizontal Offset Positions": 2}, "no joined view"),
        (waygate, {"Tilt": 30}, "Tilt is 30"),
        (waygate, {"FOD": 0}, "FOD is 0"),
        (zeiss, {"ImageInfo_AcquisitionMode": np.uint32(10)}, "a volume or a picture"),
        (zeiss, {"ImageInfo_NoOfImages": np.uint32(4e9)}, "max_gigabytes"),
        (zeiss, {"ImageInfo_DataType": np.uint32(10)}, "Image1 has 2688 bytes"),
        (zeiss, {"ImageData1_Image7": None}, "no ImageData1/Image7"),
        (zeiss, {"ImageInfo_StoRADistance": np.arange(150, 210, dtype="f4")}, "distances change"),
        (helsinki, {"AngleLast": 180}, "AngleLast is 180"),
        (rtk, {"CollimationUInf": 10}, "CollimationUInf"),
    ],
)
def test_what_cannot_be_represented_is_refused_by_name(write, changes, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        ct.io.read(write(tmp_path, **changes))


@pytest.mark.parametrize("write", [*TEXTS, nxtomo, zeiss])
def test_the_size_limit_holds(write, tmp_path):
    with pytest.raises(ValueError, match=r"read\.max_gigabytes"):
        ct.io.read(write(tmp_path), max_gigabytes=1e-4)


@pytest.fixture(scope="module", params=TEXTS)
def settings_file(request, tmp_path_factory):
    path = request.param(tmp_path_factory.mktemp("scan"))
    return path, path.read_text(), ct.io.read(path).scan


JUNK = st.sampled_from(["", "0", "-1", "1e999", "1e300", "nan", "1,5", "9" * 30]) | st.text(
    max_size=6
)


@given(st.lists(st.tuples(st.integers(0, 999), JUNK), min_size=1, max_size=3), st.integers(0, 999))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_damaged_settings_file_is_read_or_refused_in_plain_words(settings_file, edits, cut):
    path, text, _ = settings_file
    parts = re.split(r"((?<=[=>])[^<\n]+)", text)
    for place, junk in edits:
        parts[place % min(len(parts), 50)] = junk
    path.write_text("".join(parts)[: None if cut % 4 else cut], errors="replace")
    try:
        assert ct.io.read(path).values(0, 1).isfinite().all()
    except ValueError as error:
        assert isinstance(error.__cause__, ValueError | SyntaxError), repr(error.__cause__)


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.sampled_from(["\n", "\r\n"]), st.data()
)
def test_encoding_case_and_locale_do_not_change_the_scan(settings_file, encoding, end, data):
    path, text, scan = settings_file
    if path.suffix != ".xml":
        text = data.draw(st.sampled_from([text, text.upper(), text.replace(".", ",")]))
        text = text.replace("=", data.draw(st.sampled_from(["=", " = ", "=\t"])))
    path.write_text(text, encoding, newline=end)
    assert ct.io.read(path).scan == scan


def test_links_stay_within_the_folder_unless_allowed(tmp_path):
    (inner := tmp_path / "inner").mkdir()
    expected = ct.io.read(nxtomo(tmp_path)).values()
    path = nxtomo(inner, link="../raw/frames.h5")
    with pytest.raises(ValueError, match=r"outside its own folder.*read\.allow_links"):
        ct.io.read(path)
    assert torch.equal(ct.io.read(path, allow_links=True).values(), expected)

    for source, words in ("../raw/frames.h5", "outside its own"), ("gone.h5", "gone.h5, which is"):
        with h5py.File(path, "a") as file:
            layout = h5py.VirtualLayout((70, 24, 56), "u2")
            layout[:] = h5py.VirtualSource(source, "frames", layout.shape)
            del (detector := file["entry1/tomo_entry/instrument/detector"])["data"]
            detector.create_virtual_dataset("data", layout)
        with pytest.raises(ValueError, match=words):
            ct.io.read(path)


def test_a_nexus_sample_that_moves_is_refused(tmp_path):
    with h5py.File(path := nxtomo(tmp_path), "a") as file:
        file["entry1/tomo_entry/sample/y_translation"] = np.arange(70) * 0.1
        file["entry1/tomo_entry/sample/y_translation"].attrs["units"] = "mm"
    with pytest.raises(ValueError, match="y_translation moves the sample"):
        ct.io.read(path)


@pytest.mark.parametrize("write", [nikon, nxtomo])
def test_a_result_in_the_scans_folder_does_not_hide_the_scan(write, tmp_path):
    (folder := tmp_path / "scan").mkdir()
    shape = ct.io.read(write(folder)).shape
    for name in "a.tif", "dicom":
        ct.io.write_image(folder / name, torch.rand(2, 8, 8), ct.Grid((8, 8), 1.0))
    assert ct.io.read(folder).shape == shape
    shutil.rmtree(folder / "dicom")
    with pytest.raises(ValueError, match="further down"):
        ct.io.read(tmp_path)


def test_skyscans_first_frame_may_not_be_missing(tmp_path):
    path = skyscan(tmp_path)
    (tmp_path / "bone_0000.tif").rename(tmp_path / "bone_0060.tif")
    with pytest.raises(ValueError, match=r"bone_0000\.tif is missing"):
        ct.io.read(path)


def test_flats_come_from_a_nexus_file_of_nothing_else_as_they_are_stored(tmp_path):
    path, other = nxtomo(tmp_path), tmp_path / "flats.nxs"
    with h5py.File(path, "r+") as file:
        file["entry1/tomo_entry/instrument/detector/y_flipped"] = True
    with h5py.File(shutil.copy(path, other), "r+") as file:
        keys = file["entry1/tomo_entry/instrument/detector/image_key"]
        keys[...] = np.where(keys[...] == 0, 3, keys)
    own, given = (
        ct.reconstruct(path, method="fbp", correct=False, read=read).image
        for read in ({}, {"flats": other, "darks": other})
    )
    assert torch.equal(own, given)


def test_a_nexus_file_says_what_it_lacks_and_yields_to_a_stated_unit(tmp_path):
    path, angles = nxtomo(tmp_path), "entry1/tomo_entry/sample/rotation_angle"
    with h5py.File(path, "r+") as file:
        file[angles].attrs["units"] = "degree"
    result = ct.reconstruct(path, method="fbp", correct=False, geometry={"angle_unit": "radians"})
    assert result.scan.angles.numpy() == pytest.approx(np.radians(DEGREES / 2))
    with h5py.File(path, "r+") as file:
        file.move("entry1/tomo_entry/instrument/detector/image_key", "aside")
    with pytest.raises(ValueError, match="no image_key"):
        ct.io.read(path)
    with h5py.File(path, "r+") as file:
        del file[angles]
        file[angles] = h5py.ExternalLink("motor.h5", "/a")
    with pytest.warns(UserWarning, match=r"motor\.h5, which is missing"):
        ct.io.read(path)


def test_a_changed_frame_is_another_run(tmp_path):
    from torchct.pipeline.config.settings import settings_from
    from torchct.pipeline.output.fingerprint import fingerprint

    settings = settings_from({"input": skyscan(tmp_path)})
    before = fingerprint(settings)
    tifffile.imwrite(tmp_path / "bone_0007.tif", np.ones((24, 56), "u2"))
    assert fingerprint(settings) != before


@pytest.mark.parametrize(
    "content", [b"[Scan]\nVoltage=90\nViews=360\n", b"<a>1</a>", bytes(range(99))]
)
def test_an_unknown_file_is_called_so(content, tmp_path):
    (path := tmp_path / "scan.pca").write_bytes(content)
    with pytest.raises(ValueError, match="format is unknown") as error:
        ct.io.read(path)
    assert all(known.name in str(error.value) for known in FORMATS)


def test_the_docs_hold_the_table_of_formats():
    table = "\n".join(f"| {known.name} | {known.gives} | {known.met} |" for known in FORMATS)
    assert table in (Path(__file__).parents[2] / "docs/files.md").read_text()


def test_a_real_nexus_scan(data):
    contents = ct.io.read(data / "nexus")
    assert contents.shape == (22, 3001, 26) and contents.kind == "counts"
    assert contents.flats.shape == contents.darks.shape == (100, 22, 26)
    assert contents.angles[[0, -1]] == pytest.approx((90, 270), abs=0.05)
    assert contents.darks.mean() < contents.values().mean() < contents.flats.mean()


def test_real_headers_give_their_values_and_name_the_missing_frames(data):
    names = "24888.nxs", "radiogram.xtekct", "rtk_geometry.xml"
    nexus, xtekct, xml = paths = [data / "headers" / name for name in names]
    missing = "pco1-24888.hdf, which is missing", "025Cu_0001.tif is missing", "no .mha or .mhd"
    for path, words in zip(paths, missing, strict=True):
        with pytest.raises(ValueError, match=words):
            ct.io.read(path)

    entry = Entry(nexus, *layouts_in(nexus, Read()), Read())
    assert np.bincount(entry.keys(111).astype(int)).tolist() == [91, 10, 10]
    angles, unit = entry.angles(np.flatnonzero(entry.keys(111) == 0), 111)
    assert np.ptp(angles) == pytest.approx(180, abs=0.1) and unit is None
    assert entry.geometry() == {"offset": "auto"}

    scan, grid = scan_of(settings := Ini(xtekct, ["XTekCT"])), grid_of(settings)
    assert scan.shape == (2000, 3142, 1500) and scan.full_circle and grid.shape == (2000,) * 3
    assert scan.angles[0].rad2deg() == pytest.approx(3.365)
    assert scan.row_width == pytest.approx(grid.spacing, rel=1e-6)

    values = {name: each.tolist() for name, each in elements_of(xml).items() if each.any()}
    assert list(values.values()) == [[0, 90], [400] * 2, [600] * 2, [1] * 2, [2] * 2]
