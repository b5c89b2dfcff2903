"""The command and the methods on measured scans and a patient's slice."""

import json
from pathlib import Path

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


@pytest.mark.parametrize(
    ("restore", "expected"),
    [
        (lambda noise: ct.ICMPWLS(noise, 320), 60),
        (ct.WienerFilter, 61),
        (lambda noise: ct.WienerFilter(noise, 0), 98),
    ],
)
def test_the_other_sinogram_methods_reach_the_reference_errors(pelvis, restore, expected):
    truth, A, y, noise = pelvis
    assert tissue_rmse(ct.FBP(A.scan, A.grid)(restore(noise)(y)), truth) == pytest.approx(
        expected, rel=0.03
    )


@pytest.mark.parametrize(
    ("penalty", "beta", "expected"),
    [(ct.Quadratic(), 1.5e5, 55), (ct.Hyperbola(0.02 * ct.WATER), 4e5, 51)],
)
def test_image_pwls_reaches_the_reference_errors(pelvis, penalty, beta, expected):
    truth, A, y, noise = pelvis
    image = ct.ImagePWLS(A, noise, beta, penalty, max_weight=3000)(y)
    assert tissue_rmse(image, truth) == pytest.approx(expected, rel=0.03)


def test_the_noise_and_beta_come_from_the_scan_alone(pelvis):
    truth, A, *_ = pelvis
    y, simulated = ct.simulate_dose(truth, A, 1e5, bowtie_edge=0.2)
    noise, fbp = ct.noise.estimate_noise(y), ct.FBP(A.scan, A.grid)
    assert (noise.f / simulated.f - 1).abs().max() < 0.15

    def reconstruct(y, beta):
        return fbp(ct.KLPWLS(noise, beta)(y))

    choice = ct.choose_beta(reconstruct, y, noise, fbp, start=100.0)
    errors = [
        tissue_rmse(reconstruct(y, choice.beta * factor), truth) for factor in (1, 0.5, 0.7, 1.4, 2)
    ]
    assert errors[0] < 1.05 * min(errors) and 2 * len(choice.risks) + 1 <= 15


@pytest.mark.filterwarnings("ignore:.*no pixel size")
@pytest.mark.slow
def test_the_tooth_needs_no_option(command, data):
    assert command(f"input={data}/tooth/tooth.h5", "output=out")[0] == 0
    image, offset = (
        np.load("out/image.npy"),
        json.loads(Path("out/metrics.json").read_text())["offset"],
    )
    scan = ct.io.read(data / "tooth/tooth.h5")
    y = -(
        (scan.values() - scan.darks.mean(0)[:, None]) / (scan.flats - scan.darks).mean(0)[:, None]
    ).log()[0]
    # Independently: each view's centre of mass runs on a sinusoid about the axis.
    angles, centres = np.radians(scan.angles), (y @ torch.arange(640.0) / y.sum(1)).numpy()
    axis = np.linalg.lstsq(np.c_[np.cos(angles), np.sin(angles), 1 + 0 * angles], centres)[0][2]
    assert offset == pytest.approx(319.5 - axis, abs=0.6)
    assert image[0].sum() == pytest.approx(y.sum(1).mean().item(), rel=0.02)


@pytest.mark.filterwarnings("ignore:With no read.flats")
def test_the_neutron_scan_is_a_whole_turn_and_loses_its_rings(data):
    keys = {"geometry": {"beam": "parallel", "channel_pitch": 0.1}, "read": {"kind": "counts"}}
    path = data / "neutron/sinogram_360_neutron_image.tif"
    mended, raw = (ct.reconstruct(path, method="fbp", correct=c, **keys) for c in ("auto", False))
    ring = (torch.hypot(*mended.grid.coordinates()) / mended.grid.spacing).round().long().flatten()

    def ringing(image):
        return (ring.bincount(image.flatten()) / ring.bincount())[20:240].diff(n=2).abs().max()

    assert mended.scan.full_circle and ringing(mended.image) < 0.1 * ringing(raw.image)


@pytest.mark.filterwarnings("ignore:With no read.flats")
def test_two_turns_are_recognised_in_a_noisy_scan(data):
    keys = {"geometry": {"beam": "parallel", "channel_pitch": 0.1}, "read": {"kind": "counts"}}
    result = ct.reconstruct(data / "rings/two_turns.tif", grid=64, method="fbp", **keys)
    step = np.degrees(np.median(np.diff(result.scan.angles.numpy())))
    assert step == pytest.approx(1, rel=0.005)  # Its rod comes back after 360 views.


@pytest.mark.filterwarnings("ignore:With no read.flats", "ignore:The detector is saturated")
@pytest.mark.slow
def test_the_air_around_the_fuse_is_empty_in_every_slice(data):
    geometry = {"beam": "cone", "source_to_center": 70, "source_to_detector": 112}
    geometry |= {"channel_pitch": 0.088, "row_pitch": 0.088}
    read = {"kind": "counts", "axes": ["views", "slices", "channels"]}
    result = ct.reconstruct(data / "cones/fuse.tif", geometry=geometry, read=read, method="fbp")
    radius = torch.hypot(*ct.Grid((256, 256)).coordinates())
    air = result.image[30:215, (radius > 35) & (radius < 100)]
    assert result.scan.full_circle and air.mean(1).abs().max() < 0.003 * result.image.max()
