import dataclasses

import pytest
import torch
from support import SCANS, disc, rand, relative_error
from torch.nn.functional import pad
from torch.testing import assert_close

import torchct as ct

MODELS = ["joseph", "siddon", "strip"]
BEAMS = {
    "arc": ct.FanBeam(36, 150, 1.7, 300.0, 500.0, "arc", offset=1.25),
    "flat": ct.FanBeam(36, 151, 1.7, 300.0, 500.0, "flat"),
    "parallel": ct.ParallelBeam(36, 150, 1.0, offset=-2.0),
}


@pytest.mark.parametrize("beam", ["flat", "parallel"])
def test_siddon_agrees_with_astra(beam):
    astra = pytest.importorskip("astra")
    scan = dataclasses.replace(BEAMS[beam], offset=0.0, angles=BEAMS[beam].angles + 0.01)
    grid = ct.Grid((96, 120), 0.8)
    detector = scan.channel_pitch, scan.channels, scan.angles.numpy()
    if beam == "flat":
        kind, views = "line_fanflat", astra.create_proj_geom("fanflat", *detector, 300.0, 200.0)
    else:
        kind, views = "line", astra.create_proj_geom("parallel", *detector)
    volume = astra.create_vol_geom(96, 120, -48.0, 48.0, -38.4, 38.4)
    peer, A = astra.create_projector(kind, views, volume), ct.Projector(scan, grid, "siddon")
    x, y = torch.rand(grid.shape), torch.rand(scan.shape)
    assert relative_error(A(x), astra.create_sino(x.numpy(), peer)[1]) < 1e-3
    assert relative_error(A.T(y), astra.create_backprojection(y.numpy(), peer)[1]) < 1e-3


@pytest.mark.parametrize("model", ["joseph", "siddon"])
@pytest.mark.parametrize("beam", BEAMS)
def test_finer_grids_approach_the_analytic_sinogram(beam, model):
    phantom, scan = ct.phantoms.shepp_logan(128.0), BEAMS[beam]
    grids = [ct.Grid((n, n), 128 / n) for n in (64, 128, 256)]
    projections = [ct.Projector(scan, grid, model)(phantom.image(grid)) for grid in grids]
    coarse, medium, fine = (relative_error(p, phantom.sinogram(scan)) for p in projections)
    assert fine < 0.65 * medium < 0.65**2 * coarse and fine < 0.015


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("channels", [128, 129])
@pytest.mark.parametrize("size", [64, 65])
def test_a_dot_lands_on_its_channel_and_returns_in_place(size, channels, backend):
    scan, grid = ct.FanBeam(120, channels, 1.0, 200.0, 380.0, "flat"), ct.Grid((size, size), 1.0)
    x, y = grid.coordinates()
    dot = torch.exp(-((x - 12.3) ** 2 + (y + 7.6) ** 2) / 4)
    sinogram = ct.Projector(scan, grid, backend=backend)(dot)

    cos, sin = scan.angles.cos(), scan.angles.sin()
    channel = 380 * (12.3 * cos - 7.6 * sin) / (200 - 12.3 * sin - 7.6 * cos) + (channels - 1) / 2
    assert (
        sinogram @ torch.arange(channels).double() / sinogram.sum(1) - channel
    ).abs().max() < 0.05

    image = ct.FBP(scan, grid, backend=backend)(sinogram) * (dot > 1e-4)
    for coordinate, expected in (x, 12.3), (y, -7.6):
        assert (image * coordinate).sum() / image.sum() == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("model", MODELS)
def test_an_oblong_image_projects_like_its_zero_padding(model):
    image = rand(63, 96)
    oblong = ct.Projector(BEAMS["arc"], ct.Grid((63, 96), 0.9), model)(image)
    padded = ct.Projector(BEAMS["arc"], ct.Grid((101, 100), 0.9), model)(pad(image, (2, 2, 19, 19)))
    assert_close(oblong, padded)


def test_siddon_shares_a_ray_that_runs_between_two_columns():
    A = ct.Projector(ct.ParallelBeam([0.0], 1), ct.Grid((3, 2), 2.0), "siddon")
    assert A(torch.tensor([[1.0, 3.0]] * 3)).item() == pytest.approx(12.0)


def test_a_disc_projects_to_its_chords():
    theta, s = SCANS["parallel"].rays()
    chords = 2 * (64 - (s - 3 * theta.cos() + 2 * theta.sin()) ** 2).clamp(min=0).sqrt()
    assert_close(disc(8.0, (3.0, -2.0), 1.0).sinogram(SCANS["parallel"], torch.float64), chords)


@pytest.mark.parametrize("name", ["shepp_logan", "shoulder", "qa_cylinder"])
def test_phantoms_are_physical_and_keep_their_mass_in_every_view(name):
    phantom, grid = getattr(ct.phantoms, name)(), ct.Grid((128, 128), 3.4)
    image = phantom.image(grid)
    mass = phantom.sinogram(ct.ParallelBeam(5, 2000, 0.25)).sum(1) * 0.25
    assert image.min() > -1e-9
    assert_close(mass, (image.sum() * 3.4**2).expand(5), rtol=5e-3, atol=0)


@pytest.mark.parametrize("beam", BEAMS)
def test_a_strip_is_the_mean_of_the_lines_across_it(beam):
    scan, grid, x = BEAMS[beam], ct.Grid((40, 50), 0.6), rand(40, 50)
    finer = {"channels": 64 * scan.channels, "channel_pitch": scan.channel_pitch / 64}
    lines = ct.Projector(
        dataclasses.replace(scan, offset=64 * scan.offset, **finer), grid, "siddon"
    )
    mean = lines(x).unflatten(-1, (-1, 64)).mean(-1)
    assert relative_error(ct.Projector(scan, grid, "strip")(x), mean) < 3e-4


@pytest.mark.parametrize("beam", BEAMS)
def test_area_weighting_is_the_mean_over_each_pixel(beam):
    scan = dataclasses.replace(BEAMS[beam], angles=180)
    y = ct.phantoms.shepp_logan(100.0).sinogram(scan)
    coarse = ct.FBP(scan, ct.Grid((20, 20), 4.0), interpolation="area")(y)
    fine = ct.FBP(scan, ct.Grid((320, 320), 0.25), interpolation="area")(y)
    assert relative_error(coarse, fine.view(20, 16, 20, 16).mean((1, 3))) < 2e-3
