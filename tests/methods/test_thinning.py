"""Views that lie far closer than the pixels are interpolated."""

import math
from dataclasses import replace

import pytest
import torch
from support import BODY, CONE, EGG, rand, relative_error

import torchct as ct
from torchct.methods.thinning import thinned

GRID, FAN = ct.Grid((48, 48), 8 / 3), ct.FanBeam(700, 56, 5.0, 300.0, 600.0, "flat", 0.25)
VIEWS = torch.arange(700.0).double()
SCANS = {
    "a turn": FAN,
    "clockwise, across 0": replace(FAN, angles=1 - VIEWS * math.radians(230 / 700)),
    "golden angles": replace(FAN, angles=VIEWS * math.pi * (3 - math.sqrt(5)) % math.tau),
    "two turns": replace(FAN, angles=VIEWS * (2 * math.tau / 700)),
    "parallel": ct.ParallelBeam(400, 56, 2.5),
    "cone": replace(CONE, angles=VIEWS * (math.tau / 700), rows=6),
}


@pytest.mark.parametrize("name", SCANS)
def test_they_are_as_true_as_traced_views_and_have_an_exact_adjoint(name):
    scan, grid = SCANS[name], ct.VolumeGrid((8, 48, 48), 8 / 3) if name == "cone" else GRID
    x, exact = (
        (EGG.volume(grid, oversample=3), EGG.projections(scan))
        if name == "cone"
        else (BODY.image(grid, 4), BODY.sinogram(scan))
    )
    B = thinned(A := ct.Projector(scan, grid))
    assert len(B._traced.scan.angles) < len(scan.angles) / 3
    assert relative_error(B(x), exact) < 1.03 * relative_error(A(x), exact)
    x, y = rand(2, *grid.shape), rand(2, *scan.shape)
    assert (B(x) * y).sum().item() == pytest.approx((x * B.T(y)).sum().item(), rel=1e-12)


def test_usual_views_and_a_geometry_that_is_learned_are_all_traced():
    learned = replace(FAN, offset=torch.tensor(0.25, requires_grad=True))
    for scan in ct.FanBeam(200, 56, 5.0, 300.0, 600.0), learned:
        assert thinned(A := ct.Projector(scan, GRID)) is A


def test_a_solve_loses_nothing_by_it(monkeypatch):
    noise, truth = ct.ExponentialNoise(1e-4), BODY.image(GRID, 4)
    y, A = noise.sample(BODY.sinogram(FAN)), ct.Projector(FAN, GRID)
    solve = ct.ImagePWLS(A, noise, 3e5, ct.Hyperbola(4e-4), model_error="auto")
    error = relative_error(solve(y), truth)
    monkeypatch.setattr("torchct.methods.image_solve.thinned", lambda A: A)
    assert error < 1.02 * relative_error(solve(y), truth)
