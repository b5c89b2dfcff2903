"""Folders of views with no scanner's settings, and ranges of views."""

import re
import shlex

import h5py
import numpy as np
import pytest
import scanners
import tifffile
import torch
from PIL import Image
from scanners import BALL, DEGREES, ball_in, counted, radiographs
from support import HEAD_SCAN, head_sinograms, says

import torchct as ct

CONE = {"beam": "cone", "source_to_center": 200, "source_to_detector": 400, "channel_pitch": 2}
PLAIN = {"method": "fbp", "correct": False}
GAIN = np.outer(np.linspace(1e4, 3e4, scanners.ROWS), np.linspace(1, 1.5, scanners.CHANNELS))


def with_fields(folder, flat="flat_{}.tif", dark="dark_{}.tif"):
    folder.mkdir(exist_ok=True)
    scanners.frames(folder, "proj_", counted(radiographs(DEGREES), GAIN) + 900)
    for n in range(2):
        for name, values in (flat, GAIN + 900), (dark, 0 * GAIN + 900):
            (path := folder / name.format(n)).parent.mkdir(exist_ok=True)
            tifffile.imwrite(path, values.astype("u2"))
    return folder


def test_the_first_message_gives_the_command_that_works(command, tmp_path):
    with_fields(tmp_path / "my scan")
    status, message = command("input=my scan")
    lengths = iter(["200", "400", "2"])
    line = next(line for line in message.splitlines() if "beam=cone" in line)
    words = shlex.split(re.sub(r"\?\?\?", lambda _: next(lengths), line))[1:]
    assert status == 1 and command(*words, "method=fbp", "output=o", "write.formats=nifti")[0] == 0
    assert ball_in("o/image.nii.gz") == pytest.approx(BALL, abs=0.2)


@pytest.mark.parametrize(
    "names",
    [
        ("io00000{}.tif", "di00000{}.tif"),
        ("Flats/{}.tif", "Darks/{}.tif"),
        ("FF{}.tif", "DF{}.tif"),
    ],
)
def test_flats_and_darks_are_found_by_their_names(names, tmp_path):
    paths = [with_fields(tmp_path, *names), tmp_path / "proj_*.tif"]
    for path in paths[: 1 if "/" in names[0] else 2]:
        contents = ct.io.read(path)
        assert contents.shape == (24, 60, 56) and contents.kind == "counts"
        assert contents.flats.shape == (2, 24, 56) and (contents.darks == 900).all()


def test_what_only_looks_like_flats_is_left_out_with_a_warning(tmp_path):
    with_fields(tmp_path)
    scanners.frames(tmp_path, "norm_", np.exp(-radiographs(DEGREES)).astype("f4"))
    with pytest.raises(ValueError, match="several sets"):
        ct.io.read(tmp_path)
    with pytest.warns(UserWarning, match="name them with read.flats"):
        assert ct.io.read(tmp_path / "norm_*").flats is None
    assert ct.io.read(tmp_path / "proj_*", kind="sinogram").flats is None


def test_two_scans_with_the_same_names_are_not_mixed(tmp_path):
    for name in "scan1", "scan2":
        with_fields(tmp_path / name)
    with pytest.raises(ValueError, match="several sets"):
        ct.io.read(tmp_path)


@pytest.mark.parametrize(("ending", "mode"), [("png", "I;16"), ("png", "RGB"), ("jpg", "RGB")])
@pytest.mark.filterwarnings("ignore:With no read.flats:UserWarning")
def test_png_and_jpeg_views(ending, mode, tmp_path):
    views = counted(radiographs(DEGREES), 6e4)
    views = views if mode == "I;16" else (views / 256).astype("u1")
    for n, view in enumerate(views):
        Image.fromarray(view).convert(mode).save(tmp_path / f"{n}.{ending}", quality=98)
    result = ct.reconstruct(tmp_path, geometry=CONE, read={"flip": "rows"}, **PLAIN)
    result.save(tmp_path / "out", formats="nifti")
    assert ball_in(tmp_path / "out/image.nii.gz") == pytest.approx(BALL, abs=0.2)
    assert says(result, "taken as its top") and says(result, "taken for counts")
    with pytest.raises(ValueError, match="max_gigabytes"):
        ct.io.read(tmp_path / f"*.{ending}", max_gigabytes=1e-4)
    Image.new("RGB", (56, 24), "red").save(tmp_path / f"7.{ending}")
    with pytest.raises(ValueError, match=rf"7\.{ending}: it is a colour picture"):
        ct.io.read(tmp_path / f"*.{ending}").values()


def test_a_flip_turns_the_flats_too_and_is_reported(tmp_path):
    with_fields(tmp_path / "a")
    stored = ct.reconstruct(tmp_path / "a", geometry=CONE, **PLAIN)
    assert says(stored, "add read.flip=[rows]")
    read = {"flip": ["rows"], "flats": GAIN + 900}
    flipped = ct.reconstruct(tmp_path / "a", geometry=CONE, read=read, **PLAIN)
    assert (stored.image.flip(0) - flipped.image).abs().max() < 1e-4
    y = head_sinograms()
    mirrored = ct.reconstruct(y.flip(-1), HEAD_SCAN, read={"flip": "channels"}, **PLAIN)
    assert torch.equal(mirrored.image, ct.reconstruct(y, HEAD_SCAN, **PLAIN).image)


@pytest.mark.parametrize(
    "geometry",
    [{}, {"arc_degrees": 180}, {"arc_degrees": 900}, {"angles": 60}, {"angles": "file"}, "file"],
)
def test_one_sweep_of_a_time_series(geometry, tmp_path):
    halves = [head_sinograms().flip(-1) if n % 2 else head_sinograms() for n in range(5)]
    y = torch.cat([half * (1 + n / 10) for n, half in enumerate(halves)])
    degrees, given = np.arange(300) * 3.0, y
    if geometry == "file":
        with h5py.File(given := tmp_path / "a.h5", "w") as file:
            file["sinogram"], file["theta"], geometry = y, degrees, {}
    elif geometry.get("angles") == "file":
        np.savetxt(path := tmp_path / "a.txt", degrees, header="degrees")
        geometry = {"angles": path}
    geometry = geometry | {"beam": "parallel", "channel_pitch": 6, "offset": 0}
    result = ct.reconstruct(given, geometry=geometry, views=slice(120, 180), **PLAIN)
    expected = ct.reconstruct(y[120:180], HEAD_SCAN, **PLAIN).image
    assert (result.image - expected).abs().max() < 1e-5 and says(result, "120:180 of 300")


def test_a_range_of_views_must_hold_some():
    for views, words in ("70:80", "within 0:60"), (5, "first:last"):
        with pytest.raises(ValueError, match=words):
            ct.reconstruct(head_sinograms(), HEAD_SCAN, views=views)


def test_a_long_file_streams_within_a_small_limit_and_an_absurd_one_is_refused(tmp_path):
    np.save(path := tmp_path / "y.npy", head_sinograms(100))
    read = {"max_gigabytes": 1e-3, "axes": ["slices", "views", "channels"]}
    result = ct.reconstruct(path, HEAD_SCAN, read=read, output=tmp_path / "o", **PLAIN)
    assert result.image.shape == (100, 48, 48) and path.stat().st_size > 1e6
    for shape in (10**4,) * 3, (10**9, 4, 4), (10**5, 2 * 10**4, 2 * 10**4):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.create_dataset("y", shape, "u2", chunks=(1, 4, 4))
        with pytest.raises(ValueError, match="max_gigabytes"):
            ct.io.read(tmp_path / "a.h5")


def test_another_scans_flats_are_left_to_it(tmp_path):
    for name, level in ("s1", 1), ("s2", 0.5):
        scanners.frames(tmp_path, f"{name}_", counted(radiographs(DEGREES), level * GAIN))
        tifffile.imwrite(tmp_path / f"{name}_flat.tif", (level * GAIN).astype("u2"))
    with pytest.raises(ValueError, match="several sets"):
        ct.io.read(tmp_path)
    assert np.allclose(ct.io.read(tmp_path / "s2_0*.tif").flats, GAIN / 2, atol=1)


def test_flats_of_another_format_or_with_the_samples_own_word(tmp_path):
    for n, view in enumerate(counted(radiographs(DEGREES), GAIN)):
        Image.fromarray(view).save(tmp_path / f"white_slice_{n}.png")
    for n in range(3):
        tifffile.imwrite(tmp_path / f"white_slice_white{n}.tif", GAIN.astype("u2"))
    contents = ct.io.read(tmp_path)
    assert contents.shape == (24, 60, 56) and len(contents.flats) == 3


@pytest.mark.parametrize("name", ["p_{0:03}deg", "p_{1}_{0}.5"])
def test_a_gap_shows_in_numbers_that_step_by_more_than_one(name, tmp_path):
    paths = [tmp_path / f"{name.format(3 * n, n)}.tif" for n in range(8)]
    for path in paths:
        tifffile.imwrite(path, GAIN.astype("u2"))
    assert 8 in ct.io.read(tmp_path).shape
    paths[4].unlink()
    with pytest.raises(ValueError, match=f"missing after {paths[3].name}"):
        ct.io.read(tmp_path)
