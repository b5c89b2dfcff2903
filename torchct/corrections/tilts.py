"""The tilts of the axis, from how well pairs of views agree on the planes through both sources.

Each view gives the slope of the object's integral over any plane through its source (Grangeat
1991). That is exact at any cone angle, so no reconstruction is needed, and none can bias it. It
needs views that hold the object from side to side.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.linalg import cross
from torch.nn.functional import grid_sample, max_pool1d, normalize, pad

from torchct.corrections.view_matching import BinnedViews, blurred
from torchct.geometry.nearest_circle import nearest_circle
from torchct.geometry.vector import Poses, VectorBeam, poses_of

_APART = 1.2, 2.0  # radians between the views, in two kinds of pair
_MOST_VIEWS = 48  # that lead a pair
_BLUR, _STRIDE, _BORDER = 1.2, 2, 3  # cells
_WIDE_EDGE = 2.0  # times the object's own stronger edges
_MOST_TILT, _LEAST_TILT = 0.35, 0.4  # radians; and cells, at the field's rim
_CLEAR_GAIN = 0.1  # of the disagreement


@dataclass(frozen=True)
class Tilts:
    """How the axis leans, in radians.

    Attributes:
        tilt: with its top towards the source.
        roll: with its top towards higher channels.
        pivot: the row about which it does, from the detector's middle.
    """

    tilt: float = 0.0
    roll: float = 0.0
    pivot: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.tilt or self.roll)

    def applied(self, scan: VectorBeam, size: int = 1) -> VectorBeam:
        """Return the scan with that axis. Its cells may have been binned."""
        if not self:
            return scan
        poses = poses_of(scan)
        up = poses.up.new_tensor([0, 0, 1]).expand_as(poses.up)
        right, ahead = (normalize(t * (1 - up), dim=-1) for t in (poses.across, poses.sight))
        point, way = (t[:, 0] for t in poses.rays_to([0.0], [self.pivot / size]))
        along = -(point * ahead).sum(-1) / (way * ahead).sum(-1)
        middle = up * (point[:, 2] + along * way[:, 2]).mean()
        turn = self.tilt * cross(ahead, up) + self.roll * cross(up, right)
        return scan.moved(middle).moved(rotation=turn).moved(-middle)


def sees_one_side(scan: VectorBeam) -> bool:
    return abs(nearest_circle(scan).cone.offset) > scan.channels / 8


@torch.no_grad()
def tilts_in(
    views: BinnedViews, names: tuple[str, ...] = ("tilt", "roll"), is_shaken: bool = False
) -> Tilts:
    """Return those of the tilts that the views clearly show.

    If the scan `is_shaken`, what a slight shift along the axis would explain does not count.
    """
    if views.scan.rows is None or nearest_circle(views.scan).fault or sees_one_side(views.scan):
        return Tilts()
    detail = views.y[:, ::4].diff().square().sum((1, 2)).double()
    rows = torch.arange(len(detail)).to(detail) - (len(detail) - 1) / 2
    found = Tilts(pivot=views.size * (detail @ rows / detail.sum()).nan_to_num(0).item())
    disagreement, step = _Disagreement(views, is_shaken), 2 / views.scan.channels

    def with_one(name: str, angle: float) -> Tensor:
        return disagreement(replace(found, **{name: angle}))

    def is_clear(name: str) -> bool:
        """Both kinds of pair must find it better than none, and than twice as much."""
        if abs(angle := getattr(found, name)) * views.size <= _LEAST_TILT * step:
            return False
        others = with_one(name, 0.0).minimum(with_one(name, 2 * angle))
        return bool((others > (1 + _CLEAR_GAIN) * disagreement(found)).all())

    # Either tilt can hide the other, so both are found before each is judged.
    for name in names * len(names):
        angle = _least(partial(with_one, name), getattr(found, name), step)
        found = replace(found, **{name: angle})
    return replace(found, **{name: 0.0 for name in names if not is_clear(name)})


class _Disagreement:
    """The share of the planes' slopes, by power, on which pairs of views differ, by kind."""

    def __init__(self, views: BinnedViews, is_shaken: bool) -> None:
        circle, self._views, self._is_shaken = nearest_circle(views.scan), views, is_shaken
        cone, angles = circle.cone, circle.cone.angles
        first = torch.arange(0, len(angles), -(-len(angles) // _MOST_VIEWS), device="cpu")
        wanted = angles[first] + angles.new_tensor(_APART)[:, None]
        nearness, second = (wanted[..., None] - angles).cos().max(-1)
        is_there = nearness > math.cos(_APART[0] / 2)
        self._kinds = is_there.nonzero()[:, 0]
        self._pairs = first.expand_as(second)[is_there], second[is_there]
        y = blurred(views.y, _BLUR, has_rows=True).transpose(0, 1)[:, None]
        self._images = [y[own] for own in self._pairs]
        # The planes pass through these points of the axis. Each is sampled along a line.
        scale = cone.source_to_center / cone.source_to_detector
        self._points = pad(
            (cone.row_positions()[::_STRIDE] * scale + circle.height)[:, None], (2, 0)
        )
        self._along = cone.fan().channel_positions()[::_STRIDE] * scale
        self._beside = cone.row_width
        rows = poses_of(views.scan).shadows(self._points)[..., 1].mean(0) + (cone.rows - 1) / 2
        self._is_held = _is_held(views)[rows.round().long().clamp(0, cone.rows - 1)]

    def __call__(self, tilts: Tilts) -> Tensor:
        poses = poses_of(tilts.applied(self._views.scan, self._views.size))
        sides = [poses.picked(own) for own in self._pairs]
        ways = [
            side.sight[:, None] if side.is_parallel else self._points - side.source[:, None]
            for side in sides
        ]
        normals = normalize(cross(*ways), dim=-1)
        slopes = map(partial(self._slopes, normals), sides, ways, self._images)
        (one, one_bend, room), (other, other_bend, rest) = slopes
        weights = room.minimum(rest).clamp(0, 2) * self._is_held
        gap = one - other
        if self._is_shaken:
            bend = one_bend + other_bend
            shift = (weights * gap * bend).sum(1) / (weights * bend.square()).sum(1)
            gap -= shift.nan_to_num(0)[:, None] * bend
        gaps, power = (
            self._kinds.bincount((weights * squares).sum(1))
            for squares in (gap.square(), one.square() + other.square())
        )
        return (gaps / power).nan_to_num(1)

    def _slopes(
        self, normals: Tensor, poses: Poses, ways: Tensor, images: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each plane's slope, its bend if that is needed, and its line's spare rows."""
        start = poses.detector if poses.is_parallel else poses.source
        vectors = self._points - start[:, None], normalize(cross(normals, ways), dim=-1), normals
        middle, along, beside = (
            (t @ poses.basis.inverse().mT).float()[:, :, None] for t in vectors
        )
        line, (rows, channels) = middle + along * self._along.float()[:, None], images.shape[2:]
        weights = (
            1 if poses.is_parallel else (self._along / ways.norm(dim=-1)[..., None]).atan().cos()
        )

        def cells(side: float) -> Tensor:
            places = line + side * self._beside * beside
            return places[..., :2] if poses.is_parallel else places[..., :2] / places[..., 2:]

        def integral(side: float) -> Tensor:
            shares = cells(side) * line.new_tensor([2 / channels, 2 / rows])
            values = grid_sample(images, shares, "bilinear", "border", False)[:, 0]
            return values.mul_(weights).sum(-1).double()

        above, below = integral(1), integral(-1)
        bend = integral(2) + integral(-2) - 2 * integral(0) if self._is_shaken else above
        return above - below, bend, rows / 2 - _BORDER - cells(0)[..., [0, -1], 1].abs().amax(-1)


def _is_held(views: BinnedViews) -> Tensor:
    """Return which rows lie away from any edge that spans the detector, as a table's does."""
    own = views.levelled().y
    held, wide = (t.mean(2).diff(dim=0).square().mean(1).sqrt() for t in (own, views.y - own))
    is_cut = pad(wide > _WIDE_EDGE * held.quantile(0.9), (0, 1)).float()
    return max_pool1d(is_cut[None], 2 * _BORDER + 1, 1, _BORDER)[0] == 0


def _least(function: Callable[[float], Tensor], start: float, step: float) -> float:
    """Walk downhill, and return the foot of a parabola through the lowest three points."""
    tried = {n: function(start + n * step).sum().item() for n in (0, -1, 1)}
    while (least := min(tried, key=tried.__getitem__)) in (min(tried), max(tried)):
        further = least + (1 if least > 0 else -1)
        if abs(start + further * step) > _MOST_TILT:
            return start
        tried[further] = function(start + further * step).sum().item()
    before, middle, after = (tried[least + n] for n in (-1, 0, 1))
    bend = before - 2 * middle + after
    return start + (least + (before - after) / (2 * bend)) * step if bend > 0 else start
