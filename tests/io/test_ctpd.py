"""DICOM-CT-PD, a flying focal spot, and lower doses."""

import shutil
import struct
from dataclasses import replace

import numpy as np
import pydicom
import pytest
import torch
from helpers.ctpd import Series
from scanners import ball_in
from support import rand, relative_error, says, within

import torchct as ct
from torchct.phantoms import Ellipsoid, VolumePhantom

SPOTS = [(turn, *rest) for rest in ((0, 0), (-1.2, 9)) for turn in (2e-3, -2e-3)]
SERIES = Series(330, 96, 8, 48, 2.2, 2.2, feed=-7, spots=SPOTS)
BALL = 9.0, -5.0, SERIES.middle + 1.5
BODY = [(0.02, (1, 2, SERIES.middle), (22, 17, 300)), (0.04, BALL, (4, 4, 4))]
PHANTOM = VolumePhantom([Ellipsoid(m, (x, y, z - SERIES.middle), r) for m, (x, y, z), r in BODY])


def photons(view):
    return 2e4 * (1.5 + np.sin(view / 15)) * np.linspace(0.5, 1, SERIES.channels)


def written(folder, series=SERIES, is_noisy=False):
    folder.mkdir(exist_ok=True)
    random = np.random.default_rng(0)
    for view in range(series.views):
        y = series.integrals(BODY, view)
        y += is_noisy * random.normal(0, np.sqrt(np.exp(y) / photons(view)[:, None]))
        series.write(folder, view, y, photons(view))
    return folder


@pytest.fixture(scope="module")
def exact(tmp_path_factory):
    return written(tmp_path_factory.mktemp("exact"))


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    return written(tmp_path_factory.mktemp("noisy"), is_noisy=True)


@pytest.mark.parametrize(
    "series", [SERIES, replace(SERIES, turning=1, feed=7, first_z=-788.3, row_offset=0.5)]
)
def test_the_scan_that_is_read_has_the_files_rays(series, tmp_path):
    contents = ct.io.read(written(tmp_path, series))
    moved = series.middle + series.row_offset * series.row_pitch - SERIES.middle
    body = [replace(e, center=(*e.center[:2], e.center[2] - moved)) for e in PHANTOM.ellipsoids]
    assert relative_error(VolumePhantom(body).projections(contents.scan), contents.values()) < 3e-4
    first = photons(0 if series.turning > 0 else series.views - 1)[::-1].copy()
    assert relative_error(1 / contents.noise().f[0], first) < 1e-6
    assert torch.equal(contents.values(2, 5, views=slice(7, 9)), contents.values()[2:5, 7:9])


def test_the_projector_models_the_spot(exact):
    contents, grid = ct.io.read(exact), ct.VolumeGrid((80, 100, 100), 0.5)
    scan, y, x = contents.scan, contents.values(), PHANTOM.volume(grid, oversample=2)
    steady = replace(scan, spot_shifts=())
    modelled, ignored = (relative_error(ct.Projector(s, grid)(x), y) for s in (scan, steady))
    assert modelled < 0.01 and ignored > 4 * modelled


def test_adjoints_references_and_gradients_hold_with_a_flying_spot():
    scan = ct.HelicalBeam(31, 10, 12, 9.0, 18, 2.0, 400.0, 800.0, 9.0, 0.3, 0.2, SPOTS[1:])
    grid, y = ct.VolumeGrid((9, 5, 6), 6.0), rand(*scan.shape).requires_grad_()
    A, plain = (ct.Projector(scan, grid, backend=name) for name in ("auto", "torch"))
    x = rand(*grid.shape)
    assert relative_error(A(x), plain(x)) < 1e-12
    assert (A(x) * y).sum().item() == pytest.approx((x * A.T(y)).sum().item(), rel=1e-12)
    fast, plain = (ct.WedgeFBP(scan, grid.plane(), backend=name) for name in ("auto", "torch"))
    assert relative_error(fast(y).detach(), plain(y).detach()) < 1e-11
    for module in fast, ct.SliceRebinning(scan, [0.1]):
        assert torch.autograd.gradcheck(module, y, fast_mode=True)


@pytest.mark.parametrize(
    ("route", "method", "position"),
    [("wedge", "fbp", "HFS"), ("rebin", "fbp", "FFS"), ("direct", "edge_pwls", "HFS")],
)
@pytest.mark.slow
def test_the_body_comes_back_at_the_tables_position(route, method, position, tmp_path):
    folder = written(tmp_path / "in", replace(SERIES, changes={0x00185100: position.encode()}))
    ct.reconstruct(
        folder,
        grid=48,
        method=method,
        beta=1e6 if route == "direct" else None,
        helical={"reconstruction": route, "slice_spacing": 0.9},
        write={"formats": ["nifti", "dicom"]},
        output=tmp_path / "out",
    )
    x, y, z = BALL
    expected = (x, -y, z) if position == "HFS" else (-x, -y, -z)
    assert ball_in(tmp_path / "out/image.nii.gz") == pytest.approx(expected, abs=0.15)
    first = pydicom.dcmread(tmp_path / "out/dicom/00001.dcm")
    assert first.PatientID == "PHANTOM" and first.SliceThickness == pytest.approx(1.206, abs=1e-3)


def test_windows_of_views_give_what_the_whole_does(noisy, tmp_path):
    contents, grid = ct.io.read(noisy), ct.Grid((32, 32), 1.6)
    whole = ct.WedgeFBP(contents.scan, grid)(contents.values())
    ct.io.write_scan(tmp_path / "s.h5", contents.values(), contents.scan)
    for given in noisy, tmp_path / "s.h5":
        some = ct.reconstruct(given, grid=grid, method="fbp", slices="1:3")
        assert some.scan == contents.scan and relative_error(some.image, whole[1:3]) < 1e-4
    rebinned = ct.FBP(contents.scan.fan(), grid)(
        ct.SliceRebinning(contents.scan)(contents.values())
    )
    result = ct.reconstruct(
        noisy, grid=grid, method="fbp", slices="0:1", helical={"reconstruction": "rebin"}
    )
    assert relative_error(result.image, rebinned[:1]) < 1e-4


def test_each_views_photons_weigh_it_and_a_lower_dose_counts_the_noise_it_has(exact, noisy):
    def run(folder, **settings):
        return ct.reconstruct(folder, grid=48, method="fbp", **settings)

    truth, full, quarter = run(exact), run(noisy), run(noisy, dose={"fraction": 0.25})
    inside = within(truth.grid, 15)
    ratio = (quarter.image - truth.image)[:, inside].std() / (full.image - truth.image)[
        :, inside
    ].std()
    assert ratio == pytest.approx(2, rel=0.05) and says(quarter, "25% of its dose")
    assert torch.allclose(quarter.noise.f, 4 * ct.io.read(noisy).noise().f)
    again = run(noisy, dose={"fraction": 0.25}, slices="9:11")
    assert relative_error(again.image, quarter.image[9:11]) < 1e-4

    class Weights(torch.nn.Module):
        needs = ct.Needs("sinogram", takes="weights")

        def forward(self, y, weights):
            seen.append(weights[0, :, 0])
            return y

    seen = []
    ct.reconstruct(noisy, grid=16, method=Weights(), slices="0:1")
    expected = [photons(view)[-1] for view in range(SERIES.views)][::-1]
    assert relative_error(seen[0], expected) < 0.02


@pytest.mark.parametrize("sigma", [0.0, 30.0])
def test_a_lower_dose_has_the_variance_of_its_model(sigma):
    noise, p = ct.ElectronicNoise(1e-5, sigma=sigma), torch.tensor([0.0, 2, 4]).expand(40000, 3)
    y, lower = ct.lower_dose(noise.sample(p), noise, 0.2)
    counts = 2e4 * torch.exp(-p[0])
    assert y.var(0) == pytest.approx((counts + sigma**2) / counts**2, rel=0.03)
    assert torch.allclose(lower.variance(p[0]), (counts + sigma**2) / counts**2)
    with pytest.raises(ValueError, match="at most 1"):
        ct.lower_dose(y, noise, 2)


@pytest.mark.parametrize("as_counts", [False, True])
def test_any_measured_scan_can_lose_dose(as_counts):
    scan = ct.ParallelBeam(200, 96, 3.0)
    p = ct.phantoms.shepp_logan().sinogram(scan)
    counts = torch.poisson(1e5 * torch.exp(-p))
    read = {"flats": torch.full((96,), 1e5)} if as_counts else {}
    given = counts if as_counts else (1e5 / counts).log()
    result = ct.reconstruct(
        given, scan, method="fbp", read=read, dose={"fraction": 0.3}, write={"sinogram": True}
    )
    assert ((result.sinogram - p) ** 2 * torch.exp(-p)).mean() == pytest.approx(1 / 3e4, rel=0.1)


def test_an_axial_series_is_a_cone(tmp_path):
    series = Series(96, 96, 12, 48, 2.2, 2.2, 0, SERIES.middle, spots=[(1e-3, 0.3, 0)])
    contents = ct.io.read(written(tmp_path, series))
    body = [replace(e, center=(*e.center[:2], e.center[2] - 0.3)) for e in PHANTOM.ellipsoids]
    assert relative_error(VolumePhantom(body).projections(contents.scan), contents.values()) < 1e-3


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({0x7029100B: b"SPHERICAL"}, "DetectorShape is SPHERICAL"),
        ({0x70391009: b"No"}, "LogFlag is NO"),
        ({0x00281053: None}, "no RescaleSlope"),
        ({0x70311031: None}, r"no ConstantRadialDistance \(7031,1031\)"),
        (dict.fromkeys(range(0x7033100B, 0x7033100E)), "FFSXYZ, but a view has no source shifts"),
        ({0x7FE00010: bytes(100)}, "cut short"),
    ],
)
def test_what_cannot_be_represented_is_refused_by_name(changes, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        ct.io.read(written(tmp_path, replace(SERIES, views=12, changes=changes)))


def test_a_broken_series_is_refused(exact, tmp_path):
    folder, blank = shutil.copytree(exact, tmp_path / "s"), np.zeros((48, 8))
    with pytest.raises(ValueError, match=r"read\.max_gigabytes"):
        ct.io.read(folder, max_gigabytes=1e-4)
    replace(SERIES, first_z=-760).write(folder, 40, blank)
    with pytest.raises(ValueError, match=r"000041\.dcm.*pitch that varies"):
        ct.io.read(folder)
    replace(SERIES, changes={0x70331063: b"\2\0"}).write(folder, 40, blank)
    with pytest.raises(ValueError, match="differ in SpectrumIndex"):
        ct.io.read(folder)
    (folder / "000041.dcm").unlink()
    with pytest.raises(ValueError, match=r"000042\.dcm and 000040\.dcm have views missing"):
        ct.io.read(folder)
    for view in range(20, 20 + SERIES.per_turn):
        (folder / f"{view:06}.dcm").unlink(missing_ok=True)
    with pytest.raises(ValueError, match="whole turns missing"):
        ct.io.read(folder)


def test_the_real_view(data, tmp_path):
    contents = ct.io.read(path := data / "ctpd/batelle.dcm")
    scan, dataset = contents.scan, pydicom.dcmread(path)
    assert contents.shape == (32, 1, 736) and contents.water == 0.0192
    lengths = scan.channel_pitch, scan.row_pitch, scan.source_to_center, scan.source_to_detector
    assert lengths == pytest.approx((1.28584, 2.18945, 595, 1085.6), rel=1e-5)
    assert (scan.offset, scan.angles.item()) == pytest.approx((1.125, np.pi - 1.5217), abs=1e-4)
    expected = dataset.pixel_array * dataset.RescaleSlope + dataset.RescaleIntercept
    assert relative_error(contents.values()[:, 0], expected.T[::-1, ::-1].copy()) < 1e-6
    with pytest.raises(ValueError, match="single view"):
        ct.reconstruct(path)

    for view in range(3):  # its dictionary swaps the shifts in angle and in z
        dataset.InstanceNumber = view + 1
        dataset[0x70311001].value = struct.pack("<f", -1.5217 - view * 2 * np.pi / 1152)
        dataset[0x70311002].value = struct.pack("<f", -764.31 + view * 38.4 / 1152)
        dataset.save_as(tmp_path / f"{view}.dcm")
    helix = ct.io.read(tmp_path).scan
    assert helix.views_per_turn == 1152 and helix.pitch == pytest.approx(1, abs=0.01)
    assert helix.spot_shifts[0] == pytest.approx((3.36e-4, 0, 3.4e-5), abs=1e-6)
