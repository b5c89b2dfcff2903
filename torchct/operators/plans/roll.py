"""A rolled detector, as two shears of an upright one."""

import math
from dataclasses import replace
from typing import TypeGuard

import torch
from torch import Tensor

from torchct.geometry.cone import ConeBeam
from torchct.geometry.values import with_fields
from torchct.geometry.volumetric import RowBeam

_TAPS = -1, 0, 1, 2


class Unroll:
    """Interpolates data (rows, views, channels) onto the detector of `upright`, which has no roll.

    Shears keep areas, so the adjoint, `back`, interpolates the other way.

    Args:
        covers: whether the upright detector has margins that take in the rolled one's corners.
    """

    def __init__(self, scan: ConeBeam, covers: bool) -> None:
        roll = torch.as_tensor(scan.roll, dtype=torch.float64, device="cpu")
        cos = roll.cos()
        self._along_rows = -scan.row_positions() * roll.tan() / scan.channel_pitch
        self._rows, self._channels = scan.rows, scan.channels
        pitches = {"row_pitch": scan.row_pitch / cos, "channel_pitch": scan.channel_pitch * cos}
        upright = replace(with_fields(scan, pitches), roll=0.0)
        upright = replace(upright, channels=scan.channels + covers * 2 * _reach(self._along_rows))
        self._along_columns = upright.fan().channel_positions() * roll.sin() / scan.row_pitch
        self.upright = replace(upright, rows=scan.rows + covers * 2 * _reach(self._along_columns))

    def __call__(self, y: Tensor) -> Tensor:
        y = _sheared(y, -self._along_rows, self.upright.channels)
        return _sheared(y.permute(2, 1, 0), -self._along_columns, self.upright.rows).permute(
            2, 1, 0
        )

    def back(self, y: Tensor) -> Tensor:
        y = _sheared(y.permute(2, 1, 0), self._along_columns, self._rows).permute(2, 1, 0)
        return _sheared(y, self._along_rows, self._channels)


def is_rolled(scan: RowBeam) -> TypeGuard[ConeBeam]:
    """Return whether the detector is rolled. A learnable roll counts at 0, for its gradient."""
    roll = getattr(scan, "roll", 0.0)
    return isinstance(roll, Tensor) or roll != 0


def _reach(shifts: Tensor) -> int:
    return math.ceil(shifts.abs().max().item()) + _TAPS[-1]


def _sheared(y: Tensor, shifts: Tensor, size: int) -> Tensor:
    """Line n of the result is y[n] moved by -shifts[n] about their middles, by Keys's cubic."""
    places = shifts + (y.shape[-1] - size) / 2
    is_turned = y.stride(0) < y.stride(-1)
    shape = *y.shape[:-1], size
    result = y.new_zeros(shape[::-1]).permute(2, 1, 0) if is_turned else y.new_zeros(shape)
    wholes, counts = places.detach().floor().long().unique_consecutive(return_counts=True)
    for whole, count, end in zip(
        *(t.tolist() for t in (wholes, counts, counts.cumsum(0))), strict=True
    ):
        lines = slice(end - count, end)
        for tap in (whole + n for n in _TAPS):
            first, last = max(0, -tap), min(size, y.shape[-1] - tap)
            if first < last:
                weight = _cubic((places[lines] - tap).abs()).to(y)[:, None, None]
                result[lines, :, first:last].addcmul_(y[lines, :, first + tap : last + tap], weight)
    return result


def _cubic(t: Tensor) -> Tensor:
    return torch.where(t < 1, (1.5 * t - 2.5) * t * t + 1, -0.5 * (t - 1) * (t - 2) ** 2)
