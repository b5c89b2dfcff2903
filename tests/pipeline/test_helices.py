"""A helix gets all that a cone has, and its geometry is checked against its data."""

from dataclasses import replace

import pytest
import torch
from support import relative_error, says

import torchct as ct
from torchct.phantoms import Ellipsoid, VolumePhantom
from torchct.pipeline.solve import close_views, memory
from torchct.pipeline.solve.route import Route

HELIX = ct.HelicalBeam(288, 72, 48, 9.0, 6, 4.0, 400.0, 700.0, 12.0, 0.25)
GRID, NOISE = ct.Grid((36, 36), 6.0), ct.ExponentialNoise(1 / 2e4)
BALLS = [
    Ellipsoid(0.015 * (-1) ** n, (45 * (-1) ** (n // 2), 12 * n - 30, 8 * n - 20), (20, 18, 5))
    for n in range(6)
]
BODY = VolumePhantom([Ellipsoid(0.02, (4, -3, 0), (95, 75, 1e4)), *BALLS])


def measured(phantom=BODY, scan=HELIX):
    return NOISE.sample(phantom.projections(scan), torch.Generator().manual_seed(0))


def error(result, phantom=BODY):
    truth = phantom.volume(result.grid, HELIX.slice_positions(), oversample=2)
    return relative_error(result.image[truth > 0.01], truth[truth > 0.01])


def wedge(y, scan=HELIX, grid=GRID, **settings):
    return ct.reconstruct(y, scan, grid, method="fbp", **settings)


def test_the_default_solves_in_3d_and_beats_the_wedge_method():
    result = ct.reconstruct(y := measured(), HELIX, GRID)
    assert result.method in ("edge_pwls", "learned_pwls")
    assert error(result) < 0.85 * error(wedge(y))


def test_a_sound_helix_is_left_alone_though_a_thin_plate_passes_each_row():
    y = measured(VolumePhantom([*BODY.ellipsoids, Ellipsoid(0.06, (0, 0, 3), (40, 40, 0.6))]))
    result = wedge(y)
    assert {finding.kind for finding in result.findings} <= {"found"}
    assert relative_error(result.image, ct.WedgeFBP(HELIX, GRID)(y)) < 1e-5


@pytest.mark.parametrize("way", ["wedge", "rebin"])
@pytest.mark.parametrize("where", [(..., 17), (2,), (slice(None), 150, slice(20))])
def test_a_dead_column_a_dead_row_and_a_blocked_view_are_mended(way, where):
    keys, broken = {"helical": {"reconstruction": way}}, (y := measured()).clone()
    broken[where] = 9.0
    assert error(wedge(broken, **keys)) < 1.5 * error(wedge(y, **keys))
    assert (broken[where] == 9).all()


def test_slices_are_the_same_whichever_are_asked_for():
    scan, keys = replace(HELIX, feed=-12.0), {"method": "kl_pwls", "beta": 30.0, "noise": NOISE}
    y = measured(scan=scan)
    y[..., 17] = 9.0
    whole, part = (ct.reconstruct(y, scan, GRID, slices=s, **keys) for s in (None, "3:6"))
    assert relative_error(part.image, whole.image[3:6]) < 1e-5


def test_a_solve_in_a_region_of_interest_gets_a_wider_grid_and_keeps_its_budget():
    y, keys = measured(), {"method": "edge_pwls", "beta": 1e6, "noise": NOISE}
    whole = ct.reconstruct(y, HELIX, GRID, **keys)
    part = ct.reconstruct(y, HELIX, ct.Grid((12, 12), 6.0), slab_gigabytes=0.108, **keys)
    assert error(part) < 1.1 * error(replace(part, image=whole.image[:, 12:24, 12:24]))
    with pytest.raises(ValueError, match="thinnest slab takes"):
        ct.reconstruct(y, HELIX, GRID, slab_gigabytes=0.1, **keys)


def test_a_helix_with_little_memory_streams_in_thin_slabs_to_the_same_image(monkeypatch):
    y, slabs, make = measured().requires_grad_(), [], Route.__call__
    monkeypatch.setattr(Route, "__call__", lambda *given: slabs.append(given[1]) or make(*given))
    keys = {"method": "kl_pwls", "beta": 30.0, "noise": NOISE, "correct": False}
    monkeypatch.setattr(memory, "_WORKING", 0)
    with pytest.raises(ValueError, match="To go on, pass slab_gigabytes=") as refusal:
        ct.reconstruct(y, HELIX, GRID, slab_gigabytes=1e-4, **keys)
    keys["slab_gigabytes"] = float(str(refusal.value).rpartition("=")[2].rstrip("."))
    thin = ct.reconstruct(y, HELIX, GRID, **keys).image
    whole = ct.WedgeFBP(HELIX, GRID)(ct.KLPWLS(NOISE, 30.0, wrap=False)(y))
    assert len(slabs) > 1 and relative_error(thin, whole) < 1e-5
    found, expected = (torch.autograd.grad(x.square().sum(), y)[0] for x in (thin, whole))
    assert relative_error(found, expected) < 1e-4
    in_place = ct.reconstruct(y.detach(), HELIX, GRID, **keys).image
    assert relative_error(in_place, whole) < 1e-5


def test_a_solve_averages_views_that_its_grid_cannot_tell_apart(monkeypatch):
    spots = (2e-3, 0.3, 0), (-2e-3, 0.3, 0), (2e-3, -1, 3), (-2e-3, -1, 3)
    scan = replace(HELIX, views=601, views_per_turn=200, spot_shifts=spots)
    grid = ct.Grid((24, 24), 9.0)
    y, solver, views = measured(scan=scan), {"stop_after": 12}, []
    forward, keys = ct.ImagePWLS.forward, {"beta": 1e6, "noise": NOISE, "correct": False}

    def spy(self, *given, **more):
        views.append(self.projector.scan.views_per_turn)
        return forward(self, *given, **more)

    monkeypatch.setattr(ct.ImagePWLS, "forward", spy)
    keys |= {"method": {"name": "edge_pwls", "solver": solver}, "slices": "3:7"}
    few = (result := ct.reconstruct(y, scan, grid, **keys)).image
    assert says(result, "averages each 2 views")
    monkeypatch.setattr(close_views, "_WIDEST_STEP", 1e-3)
    every = ct.reconstruct(y, scan, grid, **keys).image
    truth = BODY.volume(grid, scan.slice_positions()[3:7], oversample=2)
    assert views == [100, 200] and relative_error(few, every) < 0.02
    assert relative_error(few, truth) < 1.01 * relative_error(every, truth)


@pytest.mark.parametrize("is_scattered", [False, True])
def test_a_masked_sample_does_not_take_its_group_of_views_with_it(is_scattered):
    scan, grid = replace(HELIX, views=600, views_per_turn=200), ct.Grid((24, 24), 9.0)
    y, method = measured(scan=scan), {"name": "edge_pwls", "solver": {"stop_after": 12}}
    lost = torch.rand(y.shape) < 0.4 if is_scattered else (torch.arange(600) % 2 == 0)[:, None]
    keys = {"noise": NOISE, "correct": False, "slices": "3:7", "mask": {"non_finite": True}}
    whole, masked = (
        ct.reconstruct(data, scan, grid, method=method, beta=1e6, **keys)
        for data in (y, y.masked_fill(lost, torch.nan))
    )
    assert says(masked, "averages each 2 views")
    truth = BODY.volume(grid, scan.slice_positions()[3:7], oversample=2)
    assert relative_error(masked.image, truth) < 1.3 * relative_error(whole.image, truth)


def test_views_that_end_in_the_object_are_extended():
    y = measured(VolumePhantom([Ellipsoid(0.02, (0, 0, 0), (150, 150, 1e4))]))
    extended, cut = (wedge(y, grid=ct.Grid((24, 24), 6.0), correct=c) for c in ("auto", False))
    assert says(extended, "wider than the detector")
    as_fans = ct.reconstruct(y[:, :72], HELIX.fan(), extended.grid, method="fbp").image
    assert extended.image.mean().item() == pytest.approx(as_fans.mean().item(), rel=0.01)
    assert abs(extended.image.mean() - 0.02) < abs(cut.image.mean() - 0.02) / 2


@pytest.mark.parametrize(
    ("flipped", "stated", "words"),
    [
        ([0], {}, "against the table's direction"),
        ([2], {"offset": -0.25}, "turned the other way"),
        ([], {"feed": HELIX.pitch}, "pitch, state geometry.feed=12"),
        ([], {"views_per_turn": 76}, "views_per_turn near 72"),
        ([], {"views_per_turn": 36}, "Check geometry.views_per_turn"),
        ([], {"offset": 3.0}, "offset near 0.3"),
    ],
)
def test_a_wrong_geometry_is_named(flipped, stated, words):
    with pytest.warns(UserWarning, match=words):
        wedge(measured().flip(flipped), replace(HELIX, **stated), slices=0, correct=False)


def test_a_bead_on_the_axis_is_not_taken_for_a_bad_cell():
    scan = ct.HelicalBeam(720, 180, 96, 1.4, 8, 1.14, 570.0, 1040.0, 4.0, 0.25)
    bead = Ellipsoid(0.8, (0, 0, 0), (0.5, 0.5, 0.5))
    y = measured(VolumePhantom([Ellipsoid(0.02, (0, 0, 0), (30, 30, 300)), bead]), scan)
    mended, raw = (wedge(y, scan, 96, correct=c).image.max().item() for c in ("auto", False))
    assert mended == pytest.approx(raw, rel=0.01)


def test_a_noisy_cell_is_found_in_every_turn():
    y = measured()
    y[3, :, 20] += 0.5 * torch.randn(288)
    assert says(result := wedge(y), "intermittent cells")
    assert error(result) < 1.05 * error(wedge(measured()))


class Doubled(ct.FBP):
    def forward(self, y):
        return 2 * super().forward(y)


class AfterFBP(torch.nn.Sequential):
    def __init__(self, scan, grid):
        super().__init__(ct.FBP(scan, grid))


@pytest.mark.parametrize("method", [Doubled, AfterFBP])
def test_a_module_that_needs_a_fan_is_sent_to_rebinning(method):
    with pytest.raises(ValueError, match=r"helical\.reconstruction=rebin"):
        ct.reconstruct(measured(), HELIX, GRID, method=method)


def test_a_users_least_squares_gets_the_slices_that_its_rays_cross():
    class LeastSquares(torch.nn.Module):
        needs = ct.Needs("image", explains_rays=True)

        def __init__(self, projector):
            super().__init__()
            self.objective = ct.PWLS(projector, ct.Quadratic(26), 30.0)

        def forward(self, y):
            return ct.ConjugateGradient(stop_after=20).solve(self.objective, y).value

    y = VolumePhantom(BODY.ellipsoids[:1]).projections(HELIX)
    image = ct.reconstruct(y, HELIX, GRID, method=LeastSquares, slices="0:2", correct=False).image
    assert image[:, 14:22, 14:22].mean((1, 2)).tolist() == pytest.approx([0.02] * 2, rel=0.01)


def test_gradients_reach_the_data():
    y = measured().requires_grad_()
    found, expected = (
        torch.autograd.grad(image.square().sum(), y)[0]
        for image in (wedge(y).image, ct.WedgeFBP(HELIX, GRID)(y))
    )
    assert relative_error(found, expected) < 1e-5
