import dataclasses
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchct as ct
from torchct.geometry.coverage import Coverage, order_around


def fan(**changes):
    return dataclasses.replace(ct.FanBeam(8, 10, 1.0, 100.0, 200.0), **changes)


def test_geometries_are_frozen_values():
    assert fan() == fan(angles=np.arange(8) * math.tau / 8) == pickle.loads(pickle.dumps(fan()))
    assert len({fan(), fan(), fan(offset=0.25), ct.ParallelBeam(8, 10)}) == 3
    assert ct.Grid([4, 5], 1) == ct.Grid((4, 5), 1.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fan().offset = 1.0


def test_a_scan_keeps_its_own_copy_of_the_angles():
    angles = torch.linspace(0, 6, 8, dtype=torch.float64)
    scan = fan(angles=angles)
    angles += 1
    assert scan.angles[0] == 0


def test_a_helix_that_was_read_off_a_projector_stays_as_it_was():
    feed, offset = (torch.nn.Parameter(torch.tensor(v).double()) for v in (2.0, 0.25))
    helix = ct.HelicalBeam(24, 12, 9, 2.3, 3, 1.7, 30.0, 55.0, feed, offset)
    before = ct.Projector(helix, ct.VolumeGrid((4, 5, 6))).scan
    feed.data += 1
    offset.data += 1
    assert (before.feed, before.offset) == (2.0, 0.25)


@pytest.mark.parametrize("detector", ["arc", "flat"])
def test_rays_join_the_source_to_each_channel(detector):
    scan = fan(detector=detector, offset=1.5, channel_pitch=9.0)
    b, u = scan.angles[:, None], (torch.arange(10.0).double() - 4.5 + 1.5) * 9
    across, depth = (
        (u, 200.0) if detector == "flat" else (200 * (u / 200).sin(), 200 * (u / 200).cos())
    )
    source = 100 * b.sin(), -100 * b.cos()
    channel = (
        source[0] + across * b.cos() - depth * b.sin(),
        source[1] + across * b.sin() + depth * b.cos(),
    )
    theta, s = scan.rays()
    for x, y in source, channel:
        torch.testing.assert_close(x * theta.cos() + y * theta.sin(), s)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fan(angles=torch.arange(360.0)), "degrees"),
        (lambda: fan(angles=[0, math.nan]), "finite"),
        (lambda: fan(angles=[]), "angles"),
        (lambda: fan(angles=0), "angles"),
        (lambda: fan(channels=2.5), "channels"),
        (lambda: fan(channel_pitch=-1), "channel_pitch"),
        (lambda: fan(channel_pitch=100), "mm"),
        (lambda: fan(source_to_detector=50), "from the source"),
        (lambda: fan(detector="curved"), "'arc', 'flat'"),
        (lambda: fan(offset=7), "offset"),
        (lambda: ct.Grid(64, 1.0), "rows, columns"),
        (lambda: ct.Grid((64, 64), 0), "spacing"),
        (lambda: ct.Projector(fan(), ct.Grid((200, 200), 1.0)), "source"),
    ],
)
def test_impossible_geometry_is_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@given(st.integers(6, 200), st.floats(-6, 6), st.booleans())
def test_a_circle_is_closed_and_half_of_it_is_not(views, start, repeat):
    angles = start + torch.arange(views + repeat, dtype=torch.float64) * math.tau / views
    whole, half = Coverage.of(angles, math.tau), Coverage.of(angles[: views // 2], math.tau)
    assert whole.closed and whole.arc == pytest.approx(math.tau)
    assert not half.closed and half.arc == pytest.approx(views // 2 * math.tau / views)


def test_a_short_scan_across_zero_is_ordered_along_its_arc():
    assert order_around(torch.tensor([0.2, 6.0, 0.6, 5.6, 1.0])).tolist() == [3, 1, 0, 2, 4]
