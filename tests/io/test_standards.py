"""Files as their standards allow them."""

import shutil
import subprocess
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from pydicom import Dataset
from scipy import sparse
from scipy.io import savemat
from support import CONE, EGG, disc, within

import torchct as ct
from torchct.io.angles import read_angles
from torchct.io.contents import Options

GRID, SCAN = ct.Grid((8, 8), 1.0), ct.ParallelBeam(30, 24)
VOLUME = ct.WATER * (1 + torch.arange(4 * 64).view(4, 8, 8) / 1000)
DISC = disc(8).sinogram(SCAN).numpy()


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def series(change=lambda n: {}, volume=VOLUME):
    ct.io.write_image("a", volume, GRID)
    for n, path in enumerate(sorted(Path("a").iterdir())):
        dataset = pydicom.dcmread(path)
        dataset.update(change(n))
        dataset.save_as(path)
    return "a"


def rewritten(source, name="b"):
    ct.io.write_image(name, ct.from_hounsfield(source.values()), source.grid, source.placement)


@pytest.mark.parametrize("apart", [False, True])
def test_flats_and_darks_have_their_own_axes_and_places(apart):
    air = np.array([1e4, 2e4, 4e4, 8e4])[:, None] * np.ones((4, 4, 24))
    with h5py.File("a.h5", "w") as file, h5py.File("flats.h5", "w") as other:
        file["exchange/data"] = air[0, :, None] * np.exp(-DISC) + 3000
        file["exchange/data"].attrs["axes"] = "y:theta:x"
        file["exchange/theta"], file["exchange/data_dark"] = np.arange(30) * 6.0, 0 * air + 3000
        (home := other if apart else file)["exchange/data_white"] = air + 3000
        home["exchange/data_white"].attrs["axes"] = "theta_white:y:x"
    read, geometry = {"flats": "flats.h5"} if apart else {}, {"channel_pitch": 1, "offset": 0}
    result = ct.reconstruct("a.h5", method="fbp", read=read, geometry=geometry, correct=False)
    assert result.image[:, within(result.grid, 5)].mean(1) == pytest.approx(0.02, rel=0.01)


def test_each_matlab_struct_keeps_its_geometry_and_sparse_matrices_stay_small():
    def scan(pitch):
        keys = {
            "DetectorWidth": pitch,
            "DetectorCount": 24,
            "ProjectionAngles": SCAN.angles.numpy(),
        }
        return {"y": DISC, "proj_geom": keys | {"type": "parallel"}}

    savemat("a.mat", {"fine": scan(0.5), "wide": scan(2.0), "bare": {"y": DISC}})
    scans = [ct.io.read("a.mat", key=f"{name}.y").scan for name in ("fine", "wide", "bare")]
    assert [scan and scan.channel_pitch for scan in scans] == [0.5, 2.0, None]
    with pytest.raises(ValueError, match="several geometries"):
        ct.reconstruct(DISC, geometry={"file": "a.mat"})
    savemat("b.mat", {"m": DISC, "A": sparse.eye(10**5, format="csc")})
    assert ct.io.read("b.mat").shape == DISC.shape
    with pytest.raises(ValueError, match="max_gigabytes"):
        ct.io.read("b.mat", key="A")


def test_imagejs_calibration_and_spacing():
    about = {"axes": "ZYX", "unit": "micron", "spacing": 2500, "cf": 0, "c0": -32768.0, "c1": 1.0}
    stored = np.full((3, 8, 8), 32768 - 1000, np.uint16)
    tifffile.imwrite("a.tif", stored, imagej=True, resolution=(0.002, 0.002), metadata=about)
    contents = ct.io.read("a.tif")
    assert contents.values().unique().tolist() == [-1000]
    assert (contents.grid.spacing, contents.placement.slice_spacing) == pytest.approx((0.5, 2.5))
    tifffile.imwrite("b.tif", stored, imagej=True, metadata=about | {"cf": 4})
    with pytest.raises(ValueError, match="calibration is function 4"):
        ct.io.read("b.tif")


def test_tiff_thumbnails_compression_and_channels():
    values = np.arange(3 * 64, dtype="u2").reshape(3, 8, 8)
    with tifffile.TiffWriter("a.tif") as file:
        file.write(np.zeros((2, 2, 3), "u1"), subfiletype=1, metadata=None)
        for page in values:
            file.write(page, compression="lzw", metadata=None)
    assert np.array_equal(ct.io.read("a.tif").values(), values)
    tifffile.imwrite("a.ome.tif", np.zeros((5, 2, 8, 8), "f4"), metadata={"axes": "ZCYX"})
    with pytest.raises(ValueError, match="several channels"):
        ct.io.read("a.ome.tif")


def test_a_nifti_that_holds_no_patient_stays_as_stored():
    y = disc(3, (4, 2)).sinogram(SCAN)
    nib.Nifti1Image(y.numpy().T, np.diag([0.2, 1, 1, 1])).to_filename("y.nii")
    assert torch.equal(ct.io.read("y.nii", kind="sinogram").values(), y)
    nib.Nifti1Image(VOLUME.numpy().T, None).to_filename("x.nii")
    assert torch.equal(ct.io.read("x.nii").values(), VOLUME)


def test_enhanced_dicom_is_its_frames_in_their_places():
    def item(**values):
        (dataset := Dataset()).update(values)
        return [dataset]

    source, order = ct.io.read(series()), [2, 0, 3, 1]
    whole = pydicom.dcmread("a/00001.dcm")
    stored = np.stack([(source.values()[n].numpy() + 10 * n) * 2 for n in order])
    whole.set_pixel_data(stored.astype("i2"), "MONOCHROME2", 16)
    for keyword in "PixelSpacing", "ImagePositionPatient", "RescaleSlope", "SliceThickness":
        del whole[keyword]
    whole.SharedFunctionalGroupsSequence = item(
        PixelMeasuresSequence=item(PixelSpacing=[1, 1], SliceThickness=3)
    )
    whole.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[-3.5, -3.5, n]),
            PixelValueTransformationSequence=item(RescaleSlope=0.5, RescaleIntercept=-10 * n),
        )[0]
        for n in order
    ]
    whole.save_as("whole.dcm")
    contents = ct.io.read("whole.dcm")
    assert torch.equal(contents.values(), source.values()) and contents.placement._thickness == 3
    assert np.allclose(contents.placement.affine, source.placement.affine)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda n: {"RescaleType": "MGML"}, "MGML, not HU"),
        (lambda n: {"ImageType": ["DERIVED", "SECONDARY", "MIP"]}, "no CT slices"),
        (lambda n: {"ImagePositionPatient": [0, 20 * (n > 4), n]}, "beside the line"),
        (lambda n: {"ImagePositionPatient": [0, 0, n + max(0, n - 5) / 16]}, "spacing changes"),
    ],
)
def test_dicom_that_is_no_even_stack_of_hu_is_refused(change, words):
    with pytest.raises(ValueError, match=words):
        ct.reconstruct(series(change, torch.zeros(12, 8, 8)))


def test_what_a_format_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="1 NaN"):
        ct.io.write_image("b", torch.where(VOLUME.max() == VOLUME, torch.nan, VOLUME), GRID)
    gaps = series(lambda n: {"ImagePositionPatient": [0, 0, (0, 1, 2, 9)[n]]})
    with pytest.raises(ValueError, match="TIFF cannot hold slices with gaps"):
        rewritten(ct.io.read(gaps, allow_gaps=True), "b.tif")
    assert not list(Path().glob("*b*"))


KEPT = {"IssuerOfPatientID": "Hôpital", "PatientIdentityRemoved": "YES", "SliceThickness": 2.5}


@pytest.mark.parametrize("part", ["", "COLON", "KNEE"])
def test_dicom_output_is_valid_and_keeps_who_and_how(part):
    kept = KEPT | {"BodyPartExamined": part} if part else KEPT
    rewritten(ct.io.read(series(lambda n: kept | {"LossyImageCompression": f"0{int(n == 2)}"})))
    dataset = pydicom.dcmread("b/00001.dcm")
    assert {key: dataset.get(key) for key in kept} == kept and dataset.LossyImageCompression == "01"
    if not shutil.which("dciodvfy"):
        pytest.skip("dciodvfy, of dicom3tools, is not installed.")
    said = subprocess.run(["dciodvfy", "b/00001.dcm"], capture_output=True, text=True)
    assert "CTImage" in said.stderr and "Error" not in said.stderr, said.stderr


def test_thin_slices_far_apart_say_that_they_are_thin():
    grid = ct.VolumeGrid((3, 16, 16), 8.0, 10.0)
    ct.reconstruct(EGG.projections(CONE), CONE, grid, method="fbp").save("out", formats="dicom")
    assert pydicom.dcmread("out/dicom/00002.dcm").SliceThickness == CONE.row_width


@pytest.mark.parametrize("first", ["NA\n", "angle\n#DIV/0!\n", '""\n', "-\n", "0.O\n", ","])
def test_a_list_of_angles_does_not_lose_a_missing_first_value(first):
    Path("a.txt").write_text(first + first[-1].join(["45", "90", "135"]))
    with pytest.raises(ValueError, match=r"missing|not a number"):
        read_angles(Path("a.txt"), Options())
