"""The command and the methods on measured scans and a patient's slice."""

import numpy as np
import pydicom
import pytest
import torch
from scipy.io import loadmat

import torchct as ct
from torchct.evaluation.errors import tissue_rmse
from torchct.io.reading import read

SLICE = "colonography/singles/1-331.dcm"


@pytest.fixture(scope="module")
def pelvis(data):
    image = read(data / SLICE)
    truth, A = ct.from_hounsfield(image.values()), ct.Projector(ct.ge_scanner(), image.grid)
    return truth, A, *ct.simulate_dose(truth, A, 5e4, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("method", ["fbp", "kl_pwls"])
def test_the_helsinki_disc_matches_the_organisers(command, data, method):
    stem = data / "htc2022" / "htc2022_ta_full"
    assert command(f"input={stem}.mat", f"method={method}", "output=out")[0] == 0
    ours = np.load("out/image.npy")
    theirs = loadmat(f"{stem}_recon_fbp.mat")["reconFullFbp"] / 0.148322
    acrylic = loadmat(f"{stem}_recon_fbp_seg.mat")["reconFullFbpSeg"] > 0
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] >= 0.99
    assert ours[acrylic].mean() == pytest.approx(theirs[acrylic].mean(), rel=0.02)


def test_fbp_reaches_the_reference_errors(pelvis):
    truth, A, y, _ = pelvis
    filters = ("ramp", 1.0, A(truth)), ("ramp", 1.0, y), ("hann", 0.8, y), ("hann", 0.6, y)
    errors = [tissue_rmse(ct.FBP(A.scan, A.grid, w, c)(y), truth) for w, c, y in filters]
    assert errors == pytest.approx([21, 166, 63, 62], rel=0.03)


@pytest.mark.parametrize(("beta", "expected"), [(400, 73), (3000, 59), (10000, 65)])
def test_kl_pwls_reaches_the_reference_errors(pelvis, beta, expected):
    truth, A, y, noise = pelvis
    image = ct.FBP(A.scan, A.grid)(ct.KLPWLS(noise, beta)(y))
    assert tissue_rmse(image, truth) == pytest.approx(expected, rel=0.03)


def test_rescale_and_padding_give_hounsfield_units(data, tmp_path):
    dataset = pydicom.dcmread(data / SLICE)
    stored = np.full((512, 512), 512, np.int16)
    stored[0] = dataset.PixelPaddingValue = 3000
    stored[1] = -1024
    dataset.PixelData, dataset.RescaleSlope = stored.tobytes(), 2
    dataset.save_as(tmp_path / "slice")
    hounsfield = read(tmp_path / "slice").values()
    assert (hounsfield[2:] == 0).all() and (ct.from_hounsfield(hounsfield[:2]) == 0).all()
