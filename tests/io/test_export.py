"""Volumes for viewers, read back by other libraries."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import ome_zarr_models
import pydicom
import pytest
import tifffile
import torch
import zarr
from skimage.measure import block_reduce
from support import HEAD, head_sinograms, metrics

import torchct as ct

GRID = ct.VolumeGrid((5, 131, 260), 0.02, 0.05)
STEEL = 1.5 * torch.rand(GRID.shape, generator=torch.Generator().manual_seed(0)) - 0.01


def read_back(path):
    """Return the values in the file's own units, and the type that it stores."""
    if path.suffix == ".tif":
        with tifffile.TiffFile(path) as file:
            stored, about = file.asarray(), file.imagej_metadata
        return stored * about.get("c1", 1) + about.get("c0", 0), stored.dtype
    if path.suffix == ".zarr":
        group = zarr.open_group(path, mode="r")
        stored, about = group["0"][...], group.attrs["torchct"]
        return stored * about["slope"] + about["intercept"], stored.dtype
    image = nib.load(path)
    return image.get_fdata().T, image.get_data_dtype()


@pytest.mark.parametrize("name", ["a.tif", "a.nii.gz", "a.zarr"])
@pytest.mark.parametrize("units", ["hu", "attenuation"])
@pytest.mark.parametrize("dtype", [None, "uint16"])
def test_values_come_back_to_half_a_level(name, units, dtype, tmp_path):
    ct.io.write_image(path := tmp_path / name, STEEL, GRID, units=units, dtype=dtype)
    expected = (ct.to_hounsfield(STEEL) if units == "hu" else STEEL).numpy()
    values, stored = read_back(path)
    assert stored == (dtype or "float32")
    assert np.abs(values - expected).max() < np.ptp(expected) * (0.52 / 65535 if dtype else 1e-6)
    if name != "a.zarr":
        contents = ct.io.read(path)
        assert contents.units == units and contents.placement.slice_spacing == pytest.approx(0.05)
        assert contents.values(2, 3)[0].numpy() == pytest.approx(values[2], rel=1e-5, abs=1e-2)


def test_a_stated_window_clips_with_a_warning(tmp_path):
    window = {"units": "attenuation", "dtype": "uint16", "window": (0, 1)}
    with pytest.warns(UserWarning, match="clipped"):
        ct.io.write_image(tmp_path / "a.tif", STEEL, GRID, **window)
    assert (
        np.abs(tifffile.imread(tmp_path / "a.tif") - 65535 * STEEL.clip(0, 1).numpy()).max() < 0.51
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"dtype": "uint16", "window": (1, 0)}, r"\[low,high\] in HU"),
        ({"window": (0, 1)}, "is for dtype"),
        ({"units": "mu"}, "units"),
        ({"dtype": "uint8"}, "dtype"),
        ({"dtype": "uint16", "water": float("nan")}, "water"),
    ],
)
def test_a_wrong_setting_writes_nothing(settings, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        ct.io.write_image(tmp_path / "a.tif", STEEL, GRID, **settings)
    assert not any(tmp_path.iterdir())


def test_the_pyramid_is_valid_and_holds_means_at_their_places(tmp_path):
    ct.io.write_image(path := tmp_path / "a.zarr", STEEL, GRID, units="attenuation")
    group = zarr.open_group(path, mode="r")
    (pyramid,) = ome_zarr_models.open_ome_zarr(group).ome_attributes.multiscales
    scale, translation = pyramid.datasets[1].coordinateTransformations
    assert scale.scale == pytest.approx([0.1, 0.04, 0.04]) and pyramid.axes[0].unit == "millimeter"
    assert translation.translation == pytest.approx([0.025, 0.01, 0.01])
    assert [group[level.path].shape for level in pyramid.datasets][1:] == [
        (3, 66, 130),
        (2, 33, 65),
    ]
    means = block_reduce(STEEL.numpy(), 2, np.nanmean, cval=np.nan)
    assert np.abs(group["1"][...] - means).max() < 1e-6


def test_dicom_holds_attenuation(tmp_path):
    ct.io.write_image(tmp_path / "d", STEEL, GRID, units="attenuation")
    header = pydicom.dcmread(file := tmp_path / "d/00002.dcm")
    assert np.abs(header.pixel_array * float(header.RescaleSlope) - STEEL[1].numpy()).max() < 3e-5
    assert ct.io.read(tmp_path / "d").units == "attenuation"
    if not shutil.which("dciodvfy"):
        pytest.skip("dciodvfy, of dicom3tools, is not installed.")
    report = subprocess.run(["dciodvfy", file], capture_output=True, text=True).stderr
    assert "Error" not in report


def test_the_command_exports_and_replaces_its_own_zarr(command, tmp_path):
    np.save("y.npy", head_sinograms(3))
    run = "input=y.npy", *HEAD, "method=fbp", "output=out", "overwrite=true"
    export = "write.formats=[zarr,tiff]", "write.units=attenuation", "write.dtype=uint16"
    for _ in range(2):
        assert command(*run, *export)[0] == 0
    image = np.load("out/image.npy")
    assert metrics("out")["window"] == pytest.approx([image.min(), image.max()])
    assert np.abs(read_back(tmp_path / "out/image.zarr")[0] - image).max() < 1e-6
    assert command(*run)[0] == 0 and not (tmp_path / "out/image.zarr").exists()
    (tmp_path / "out/image.zarr").mkdir()
    assert "no run of torchct wrote it" in command(*run, *export)[1]
