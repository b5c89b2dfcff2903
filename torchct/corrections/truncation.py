"""An object that is wider than the detector."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchct._checks import count, result_dtype
from torchct._eager import eagerly
from torchct._findings import note
from torchct._parameters import measurement
from torchct.corrections.filling import filled
from torchct.corrections.sinogram import deviation
from torchct.geometry.scans import FanBeam, Scan
from torchct.geometry.values import plain
from torchct.noise.filters import percentile, running_mean

_END = 3  # channels whose mean is the value at an end
_FITTED = 0.1  # of the channels, which show how the object falls off
_CLEAR, _FAINT = 0.08, 0.01  # the value at an end, over the largest
_FAINTEST_RIM = 2  # how many times less dense than the whole object its rim may be
_DEVIATIONS = 5
_VIEWS_SMOOTHED = 9
_FEWEST = 16  # channels
_WIDEST_ARC = 1.4  # radians from the central ray


class Truncation(nn.Module):
    """Extends the views that end inside the object.

    Beyond an end at u0 from the axis, with the value v, a view goes on as that of a centred
    cylinder, whose radius R fits the outer channels:

        y(u) = v sqrt((R^2 - u^2) / (R^2 - u0^2))

    Ends that see air go on as 0. Gradients pass through v.

    Args:
        scan: of the data, whose views are in order.
        margin: the channels to add at an end. The default is half of the detector's.
        force: whether to act on faint signs too, not only where the defect is clear.

    Attributes:
        scan: that of the extended views. On a whole turn, the end near an offset axis is not
            extended, since the opposite views hold what it misses.
    """

    def __init__(self, scan: Scan, margin: int | None = None, force: bool = False) -> None:
        super().__init__()
        self.force, self._channels, offset = force, scan.channels, plain(scan.offset)
        margin = scan.channels // 2 if margin is None else count("margin", margin, least=0)
        if isinstance(scan, FanBeam) and scan.detector == "arc":
            room = _WIDEST_ARC * plain(scan.source_to_detector) / plain(scan.channel_pitch)
            margin = max(0, min(margin, int(room - scan.channels / 2 - abs(offset))))
        is_seen_opposite = scan.full_circle and abs(offset) > scan.channels / 8
        self._margins = before, after = tuple(
            0 if is_seen_opposite and side * offset < 0 else margin for side in (-1, 1)
        )
        self._reaches = [(scan.channels - 1) / 2 + side * offset for side in (-1, 1)]
        channels = before + scan.channels + after
        self.scan = replace(scan, channels=channels, offset=scan.offset + (after - before) / 2)

    @eagerly
    def forward(self, y: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Extend each slice by itself.

        Args:
            y: line integrals (..., views, channels).
            mask: False where a sample is unusable; it broadcasts to y.

        Returns:
            y and its mask, each (..., views, `scan.channels`). The mask is False on the extension.
        """
        data = measurement("The sinogram", y, finite=False)
        if data.shape[-1] != self._channels:
            raise ValueError(f"The scan has {self._channels} channels, not {data.shape[-1]}.")
        data, trust = filled(data, None if mask is None else mask != 0)
        overhangs = self._overhangs(data)
        if overhangs.any():
            note(
                "mended",
                "The object is wider than the detector, so the views were extended. Values beyond"
                " the detector's field are only estimates.",
            )
        ends = data[..., :_END].mean(-1), data[..., -_END:].mean(-1)
        before, after = (
            end[..., None] * _cylinder(reach, overhang, margin).to(data)
            for end, reach, overhang, margin in zip(
                ends, self._reaches, overhangs, self._margins, strict=True
            )
        )
        extended = torch.cat([before.flip(-1), data, after], -1)
        return extended.to(result_dtype(y)), pad(trust > 0, self._margins)

    def _overhangs(self, y: Tensor) -> Tensor:
        """Return by how many channels the object passes each end, as (2, ..., views)."""
        planes = y.detach().cpu()[None].flatten(0, -3).numpy()
        found = np.zeros((2, *planes.shape[:2]))
        for n, plane in enumerate(planes if self._channels >= _FEWEST else ()):
            peak = float(percentile(plane[::4].ravel(), 99))
            for end, inwards in enumerate((plane, plane[:, ::-1])):
                if self._margins[end]:
                    found[end, n] = self._overhang(inwards, peak, end)
        return torch.from_numpy(found).view(2, *y.shape[:-1])

    def _overhang(self, inwards: np.ndarray, peak: float, end: int) -> np.ndarray | float:
        reach, margin = self._reaches[end], self._margins[end]
        value = running_mean(inwards[:, :_END].mean(1, np.float64), _VIEWS_SMOOTHED)
        if value.max() <= (_FAINT if self.force else _CLEAR) * peak:
            return 0.0
        outer = inwards[:, : max(2 * _END, int(_FITTED * self._channels))].astype(np.float64)
        smooth = running_mean(outer, _VIEWS_SMOOTHED)
        noise = _DEVIATIONS * deviation(outer - smooth) / _VIEWS_SMOOTHED**0.5
        # Air may read above 0, but then it does so evenly.
        is_even = np.ptp(running_mean(smooth, channels=_END)) < 2 * noise + _FAINT * peak
        if value.max() <= noise / _END**0.5 or (is_even and not self.force):
            return 0.0
        squares = (reach - np.arange(outer.shape[1])) ** 2
        # Fit over three lengths, since one may take in a hollow or a bone.
        lengths = (max(2 * _END, len(squares) // n) for n in (1, 2, 4))
        heights = smooth.clip(0).T ** 2
        slope = np.median([np.polyfit(squares[:n], heights[:n], 1)[0] for n in lengths], 0)
        radius = np.sqrt(reach**2 + value.clip(0) ** 2 / np.maximum(-slope, 1e-30))
        # A thin part, such as a table, need not fall off at all. A faint end is near the rim.
        height = np.minimum(_FAINTEST_RIM * value / peak, 1 - 1e-9)
        radius = np.minimum(radius, reach / np.sqrt(1 - height.clip(0) ** 2))
        overhang = np.where(value > noise / _END**0.5, np.minimum(radius - reach, margin), 0)
        return running_mean(overhang, _VIEWS_SMOOTHED).clip(0)


def margins(truncation: Truncation) -> tuple[int, ...]:
    """Return how many channels the truncation adds before and after the detector."""
    return truncation._margins


def overhang(truncation: Truncation, y: Tensor) -> float:
    """Return the most channels by which the object passes the detector."""
    return truncation._overhangs(y).max().item()


def _cylinder(reach: float, overhang: Tensor, margin: int) -> Tensor:
    """Return a cylinder's projection (..., margin) beyond the end, relative to that at the end."""
    u = reach + torch.arange(1, margin + 1, dtype=torch.float64, device="cpu")
    squared_radius = (reach + overhang[..., None]) ** 2
    return ((squared_radius - u**2).relu() / (squared_radius - reach**2).clamp(min=1e-9)).sqrt()
