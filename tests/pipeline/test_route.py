"""What the one route gives to every scan and every method."""

import math
import pickle
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import BODY, CONE, EGG, disc, says

import torchct as ct
from torchct.pipeline.solve import route
from torchct.pipeline.stream import ROWS, VIEWS, Block, SlidingBuffer, overlap

NOISE = ct.ExponentialNoise(1e-5)
FAN, REGION = ct.FanBeam(96, 64, 9.0, 541.0, 949.0), ct.Grid((20, 20), 6.0)


class Subclass(ct.ImagePWLS):
    pass


class Wrapper(torch.nn.Module):
    def __init__(self, projector, noise, beta):
        super().__init__()
        self.inner = ct.ImagePWLS(projector, noise, beta)

    def forward(self, y, weights=None):
        return self.inner(y, weights)


class Silent(torch.nn.Module):
    """It solves by itself, so no part of it says what it needs."""

    def __init__(self, projector, noise, beta):
        super().__init__()
        self.solve = ct.ImagePWLS(projector, noise, beta).forward

    def forward(self, y, weights=None):
        return self.solve(y, weights)


class Stating(Silent):
    needs = ct.Needs("image", "weights", explains_rays=True)


@pytest.mark.parametrize("radius", [120, 180])
@pytest.mark.parametrize("method", [Subclass, Wrapper, Stating])
def test_a_users_solve_gets_the_wider_grid_and_views_that_ours_does(method, radius):
    y = NOISE.sample(disc(radius).sinogram(FAN))
    ours, theirs = (
        ct.reconstruct(y, FAN, REGION, method=m, beta=1e6, noise=NOISE).image
        for m in (ct.ImagePWLS, method)
    )
    assert torch.equal(ours, theirs) and ours.mean() == pytest.approx(0.02, rel=0.05)


def test_a_solve_that_does_not_say_what_it_needs_is_doubted():
    y = NOISE.sample(disc(120).sinogram(FAN))
    with pytest.warns(UserWarning, match="explains_rays"):
        ct.reconstruct(y, FAN, REGION, method=Silent, beta=1e6, noise=NOISE)


@pytest.mark.parametrize(("largest", "expected"), [(128**3, None), (8 * 12 * 12 - 1, 0.5)])
def test_the_accuracy_follows_the_whole_volume_and_not_the_slab(monkeypatch, largest, expected):
    seen, forward = set(), ct.ImagePWLS.forward

    def watched(self, *data, **more):
        seen.add(self.solver.accuracy)
        return forward(self, *data, **more)

    monkeypatch.setattr(route, "_LARGE_VOLUME", largest)
    monkeypatch.setattr(ct.ImagePWLS, "forward", watched)
    scan, grid = ct.ConeBeam(16, 10, 16, 16.0, 16.0, 300.0, 600.0), ct.VolumeGrid((8, 12, 12), 10.0)
    keys = {"method": "edge_pwls", "beta": 1e6, "noise": NOISE, "correct": False}
    for slices in None, 3:
        ct.reconstruct(EGG.projections(scan), scan, grid, slices=slices, **keys)
    assert seen == {expected}


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize("beam", ["fan", "cone", "parallel"])
def test_a_last_view_that_repeats_the_first_is_noticed(beam, repeats):
    angles = torch.arange(90 + repeats, dtype=torch.float64) * math.tau / 90
    keys = {"beam": beam, "channel_pitch": 4.0, "source_to_center": 300, "source_to_detector": 600}
    if beam == "cone":
        y, keys["row_pitch"] = EGG.projections(replace(CONE, angles=angles, row_offset=0.0)), 4.0
    elif beam == "fan":
        y, keys["detector"] = BODY.sinogram(ct.FanBeam(angles, 64, 4.0, 300.0, 600.0)), "arc"
    else:
        y, keys = BODY.sinogram(ct.ParallelBeam(angles, 64, 2.0)), {"beam": beam}
        keys["channel_pitch"] = 2.0
    result = ct.reconstruct(NOISE.sample(y), grid=16, geometry=keys, method="fbp")
    torch.testing.assert_close(result.scan.angles, angles)
    assert says(result, "4 degrees apart") and says(result, "repeats the first") == repeats


def test_a_stated_whole_turn_that_repeats_its_first_view_is_doubted():
    y = NOISE.sample(BODY.sinogram(ct.ParallelBeam(torch.arange(91) * math.tau / 90, 64, 2.0)))
    keys = {"beam": "parallel", "channel_pitch": 2.0, "arc_degrees": 360}
    with pytest.warns(UserWarning, match="arc_degrees=364"):
        ct.reconstruct(y, grid=16, geometry=keys, method="fbp")


RUNS = st.builds(
    lambda first, size: range(first, first + size), st.integers(0, 9), st.integers(1, 6)
)


@given(
    st.sampled_from([(ROWS, 0), (VIEWS, 0), (VIEWS, 4)]),
    st.integers(1, 4),
    st.lists(RUNS, min_size=1, max_size=5),
)
def test_a_window_gives_each_run_and_never_remakes_what_it_holds(way, size, runs):
    (axis, room), y, made = way, torch.arange(18.0 * 18).view(18, 18, 1), []
    whole = Block(y, mask=y % 131 != 5)

    def split(span):
        return [range(n, n + size) for n in range(span.start // size * size, span.stop, size)]

    def work(piece):
        made.extend(piece)
        block = whole.cut(axis, piece)
        yield replace(block, mask=None) if block.mask.all() else block

    window, before = SlidingBuffer(axis, split, work), range(0)
    if room:
        window.slide_in_place(room)
    for run in runs:
        made.clear()
        block, true = window.load(run), whole.cut(axis, run)
        assert torch.equal(block.y, y.narrow(axis, run.start, len(run)))
        assert true.mask.all() if block.mask is None else torch.equal(block.mask, true.mask)
        assert block.span(axis) == run
        # It may have to make again the pieces in which the last run began and ended.
        first = before.start + (size - 1) * (run.start < before.start)
        assert not {*made} & {*range(first, before.stop - (size - 1) * bool(room))}
        before = run


@given(RUNS, st.integers(1, 4), RUNS)
def test_the_overlap_of_ranges_is_that_of_sets(some, step, run):
    assert list(overlap(some[::step], run)) == [n for n in some[::step] if n in run]


@pytest.mark.parametrize(
    ("module", "name", "now"),
    [
        ("torchct.corrections.outliers", "Zingers", ct.corrections.Zingers),
        ("torchct.methods.search", "BetaChoice", ct.BetaChoice),
        ("torchct.pipeline.entry", "reconstruct", ct.reconstruct),
    ],
)
def test_a_pickle_finds_a_name_where_it_used_to_be(module, name, now):
    assert pickle.loads(f"c{module}\n{name}\n.".encode()) is now
