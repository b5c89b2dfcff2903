import dataclasses

import numpy as np
import pytest
import torch
from support import rand, relative_error, within

import torchct as ct
from torchct.phantoms import Ellipsoid, VolumePhantom

GRID, SPHERE = ct.Grid((64, 64), 3.0), (31.0, -22.0, 1.3)
BODY = VolumePhantom([Ellipsoid(ct.WATER, (0, 0, 0), (85, 75, 400))])


def helix(pitch, rows=8, turn=160):
    return ct.HelicalBeam(
        int(turn * (1.2 + 2 / abs(pitch))),
        turn,
        128,
        3.0,
        rows,
        4.0,
        570.0,
        1040.0,
        pitch * rows * 4 * 570 / 1040,
        0.25,
        0.7,
    )


def wedge(scan, y, z):
    return ct.WedgeFBP(scan, GRID, z)(y)


def rebinned(scan, y, z):
    return ct.FBP(scan.fan(), GRID)(ct.SliceRebinning(scan, z)(y))


@pytest.mark.parametrize("reconstruct", [wedge, rebinned])
@pytest.mark.parametrize("pitch", [0.5, -0.5, 1.0, 1.4, -1.4])
def test_water_is_flat_and_a_sphere_is_in_place(pitch, reconstruct):
    scan, z = helix(pitch), torch.arange(-5, 6.0) * 2
    volume = reconstruct(scan, (BODY + Ellipsoid(0.02, SPHERE, (5, 5, 5))).projections(scan, 2), z)
    for center in (0, 0), (-55, 0), (0, 45):
        assert ct.to_hounsfield(volume[:, within(GRID, 12, center)].mean(1)).abs().max() < 5
    excess = (volume - ct.WATER) * within(GRID, 11, SPHERE[:2])
    found = [(excess * at).sum() / excess.sum() for at in (*GRID.coordinates(), z[:, None, None])]
    assert found == pytest.approx(SPHERE, abs=0.5)


@pytest.mark.parametrize("reconstruct", [wedge, rebinned])
def test_the_outermost_slices_are_whole_and_gaps_are_refused(reconstruct):
    for scan in helix(0.5), helix(-1.4):
        volume = reconstruct(scan, BODY.projections(scan), None)
        assert ct.to_hounsfield(volume[:, within(GRID, 60)].mean(1)).abs().max() < 5
    with pytest.raises(ValueError, match=r"pitch of 2\.20 leaves gaps"):
        reconstruct(helix(2.2), None, None)
    with pytest.raises(ValueError, match="z must"):
        reconstruct(helix(1.0), None, [500.0])


def test_projections_are_the_chords_of_a_sphere():
    scan = helix(1.0, turn=12)
    y = VolumePhantom([Ellipsoid(1.0, SPHERE, (40, 40, 40))]).projections(scan, dtype=torch.float64)
    angle, fan = 0.7 + 17 * np.pi / 6, (70 - 63.5 + 0.25) * 3 / 1040
    source = np.array(
        [570 * np.sin(angle), -570 * np.cos(angle), scan.feed * (17 - (scan.views - 1) / 2) / 12]
    )
    way = np.array([-np.sin(angle - fan), np.cos(angle - fan), (6 - 3.5) * 4 / 1040])
    miss = np.linalg.norm(np.cross(source - SPHERE, way)) / np.linalg.norm(way)
    assert y[6, 17, 70].item() == pytest.approx(2 * np.sqrt(1600 - miss**2), rel=1e-10)


@pytest.mark.parametrize("rows", [1, 5, 35])
def test_the_kernels_equal_the_reference_and_gradients_check(rows):
    scan = dataclasses.replace(helix(-0.9, rows, 10), channels=12, channel_pitch=20.0)
    y, grid = rand(*scan.shape).requires_grad_(), ct.Grid((4, 5), 20.0)
    fast, plain = (ct.WedgeFBP(scan, grid, backend=name) for name in ("auto", "torch"))
    assert relative_error(fast(y).detach(), plain(y).detach()) < 1e-11
    for module in fast, plain, ct.SliceRebinning(scan, [0.1]):
        assert torch.autograd.gradcheck(module, y, fast_mode=True)


@pytest.mark.parametrize("spots", [(), ((0, 0, 0), (0.02, 0, 0), (0, -2, 5), (0.02, -2, 5))])
@pytest.mark.parametrize(("rows", "apart"), [(1, 0.1), (9, 0.7), (35, 1.5), (35, 3), (90, 11)])
def test_the_kernels_equal_the_reference_however_far_apart_the_slices_are(spots, rows, apart):
    scan = dataclasses.replace(helix(0.9, rows, 12), channels=70, spot_shifts=spots)
    z, y = scan.slice_positions(apart * scan.row_width), rand(2, *scan.shape)
    fast, plain = (
        ct.WedgeFBP(scan, ct.Grid((5, 7), 12.0), z, backend=name) for name in ("auto", "torch")
    )
    expected = plain(y.clone().requires_grad_()).detach()
    assert relative_error(fast(y), expected) < 1e-11
    assert relative_error(fast(y.float()), expected) < 1e-4


@pytest.mark.parametrize("pitch", [0.5, 1.3])
def test_rebinning_propagates_the_variance(pitch):
    scan = dataclasses.replace(helix(pitch, 4, 12), channels=10)
    rebin, variance = ct.SliceRebinning(scan, [0.4]), 0.5 + rand(*scan.shape)
    spread = rebin(variance.sqrt() * torch.randn(4000, *scan.shape)).var(0)
    assert relative_error(rebin.variance(variance), spread) < 0.03


def test_a_local_stage_gives_the_same_streamed():
    y, weights = rand(3, 50, 8), ct.ExponentialNoise(1.0).weights
    torch.testing.assert_close(
        ct.stream_views(lambda y: weights(y, False), y, views=9, overlap=1), weights(y, False)
    )


@pytest.mark.parametrize(
    "arguments",
    [
        "input=scan.h5 counts=[clip] method=slice_kl_pwls",
        "input=y.npy geometry.file=scan.yaml helical.reconstruction=rebin method.beta=30",
    ],
)
@pytest.mark.slow
def test_the_command_reads_a_helical_scan(command, tmp_path, arguments):
    scan, detector = helix(0.9), ct.Detector(1e5)
    counts = detector.sample(BODY.projections(scan))
    ct.io.write_scan("scan.h5", counts, scan, flats=torch.full((1, 8, 128), 1e5))
    np.save("y.npy", detector.line_integrals(counts).transpose(0, 1))
    (tmp_path / "scan.yaml").write_text("".join(f"{k}: {v}\n" for k, v in vars(scan).items()))
    status, text = command(*arguments.split(), "grid.shape=64", "grid.spacing=3", "output=out")
    assert status == 0, text
    volume = torch.from_numpy(np.load("out/image.npy"))
    assert len(volume) == len(scan.slice_positions())
    assert ct.to_hounsfield(volume[:, within(GRID, 50)].mean(1)).abs().max() < 5
