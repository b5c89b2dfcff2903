"""FBP's weight for each ray, such that every line through the field counts once."""

import math

import torch
from torch import Tensor

from torchct.geometry.coverage import Coverage
from torchct.geometry.scans import FanBeam, Scan, detector_edges, detector_reach, fan_angles
from torchct.geometry.values import plain

_MOST_MISSING_ARC = 0.2  # radians


def ray_weights(scan: Scan) -> Tensor:
    """Return each view's angle, shared among the rays of one line, as (views, channels)."""
    coverage = _coverage(scan)
    if scan.full_circle:
        return coverage.widths[:, None] * _share_across_detector(scan)
    if isinstance(scan, FanBeam):
        return coverage.widths[:, None] * _parker(coverage, fan_angles(scan))
    return coverage.widths[:, None].expand(scan.shape)


def field_radius(scan: Scan) -> float:
    """Return the radius in mm within which a complete scan has measured every line."""
    reach = detector_reach(scan)
    return (reach.max() if scan.full_circle else reach.min()).item()


def missing_arc(scan: Scan) -> float:
    """Return the radians by which the arc is short of pi plus the fan, or 0 if within a view."""
    coverage = _coverage(scan)
    fan = 2 * fan_angles(scan).abs().max().item()
    shortfall = math.pi + fan - coverage.arc
    return shortfall if shortfall > coverage.widths.median() else 0.0


def is_short_arc(scan: Scan) -> bool:
    """Return whether lines of some directions were not measured at all."""
    return missing_arc(scan) > _MOST_MISSING_ARC


def _coverage(scan: Scan) -> Coverage:
    # Opposite parallel views hold the same lines.
    folds = not scan.full_circle and not isinstance(scan, FanBeam)
    return Coverage.of(scan.angles, math.pi if folds else math.tau)


def _rise(t: Tensor) -> Tensor:
    """Rise smoothly from 0 at t <= 0 to 1 at t >= 1, with rise(t) + rise(1 - t) = 1."""
    return torch.sin(t.clamp(0, 1) * math.pi / 2) ** 2


def _share_across_detector(scan: Scan) -> Tensor:
    """Return each channel's share of its line, which is one half on a centred detector.

    Towards the ends of an offset detector it goes to 0 and 1, since the long side is seen once.
    """
    position = scan.channel_positions() * math.copysign(1, plain(scan.offset))
    short, long = detector_edges(scan).abs().sort().values
    transition = short.minimum(long - short)
    if transition == 0:
        return torch.full_like(position, 0.5)
    return 0.5 + 0.5 * position.sign() * _rise((position.abs() - short) / transition + 1)


def _parker(coverage: Coverage, fan_angle: Tensor) -> Tensor:
    """Return Parker's weights over the whole arc. Ray (b, g) recurs as (b + pi - 2 g, -g)."""
    position, excess = coverage.positions[:, None], coverage.widths.sum() - math.pi
    seen_again = (excess + 2 * fan_angle).clamp(min=1e-12)
    seen_before = (excess - 2 * fan_angle).clamp(min=1e-12)
    return _rise(position / seen_again) * _rise((excess + math.pi - position) / seen_before)
