"""How well a helical scan agrees with itself, where it measures a line from both sides."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchct.geometry.helical import HelicalBeam

_LINES = 3000
_VIEWS_KEPT, _CHANNELS_KEPT = 96, 64  # Finer data are averaged, which lowers their noise.
_STEEPEST_PITCH = 1.5


@dataclass(frozen=True)
class Guess:
    """The values that decide which rays are opposite. `turning` is -1 if reversed."""

    feed: float
    views_per_turn: float
    offset: float
    turning: int = 1


class HelicalOpposites:
    """Compares rays with those that cross them at their middle, about half a turn later.

    Args:
        turns: some runs of views, each (rows, views, channels).

    Attributes:
        stated: what the scan says.
        jitter: the typical squared difference of neighbouring views, from noise and fine detail.
        variance: that of all samples.
    """

    def __init__(self, turns: Iterable[Tensor], scan: HelicalBeam) -> None:
        self._scan, self.stated = scan, Guess(scan.feed, scan.views_per_turn, scan.offset)
        views = max(1, scan.views_per_turn // _VIEWS_KEPT)
        self._cell = views, max(1, scan.channels // _CHANNELS_KEPT)
        self._turns = [avg_pool2d(y.detach().cpu().float(), self._cell).numpy() for y in turns]
        self._places = np.random.default_rng(0).random((3, _LINES))
        self.jitter = float(np.mean([_typical_square(np.diff(y, axis=1)) for y in self._turns]))
        self.variance = float(np.mean([y.var() for y in self._turns]))

    def rivals(self) -> dict[str, list[Guess]]:
        """Return other guesses, by the one value in which they differ from the stated one."""
        scan, stated = self._scan, self.stated
        feeds = np.linspace(-_STEEPEST_PITCH, _STEEPEST_PITCH, 61) * scan.rows * scan.row_width
        turns = np.unique((np.geomspace(0.4, 1.5, 200) * scan.views_per_turn).round())
        offsets = np.linspace(-1, 1, 81) * scan.channels / 8
        return {
            "feed": [replace(stated, feed=float(feed)) for feed in feeds],
            "views_per_turn": [replace(stated, views_per_turn=float(n)) for n in turns],
            "offset": [replace(stated, offset=float(offset)) for offset in offsets],
            "turning": [replace(stated, turning=-1)],
        }

    def mismatch(self, guess: Guess) -> float:
        """Return the typical squared difference of opposite rays, if a guess is right."""
        return float(np.mean([self._mismatch(y, guess) for y in self._turns]))

    def _mismatch(self, y: np.ndarray, guess: Guess) -> float:
        from scipy.ndimage import map_coordinates

        scan, (up, along, across) = self._scan, self._places
        middle = (scan.channels - 1) / 2 - guess.offset
        beside = (2 * across - 1) * 0.75 * (scan.channels / 2 - abs(guess.offset))
        fan_angle = beside * scan.channel_pitch / scan.source_to_detector
        turned = 0.5 - guess.turning * fan_angle / math.pi
        later = turned * guess.views_per_turn
        lower = turned * guess.feed / (scan.row_width * np.cos(fan_angle))
        view = along * np.maximum((y.shape[1] - 1) * self._cell[0] - later, 0)
        row = (scan.rows - 1) / 2 + (up - 0.5) * np.maximum(scan.rows - 1 - np.abs(lower), 0)

        def read(rows: np.ndarray, views: np.ndarray, channels: np.ndarray) -> np.ndarray:
            cells = views / self._cell[0], (channels + 0.5) / self._cell[1] - 0.5
            return map_coordinates(y, [rows, *cells], order=1, mode="nearest")

        first = read(row + lower / 2, view, middle + beside)
        return _typical_square(first - read(row - lower / 2, view + later, middle - beside))


def _typical_square(differences: np.ndarray) -> float:
    """Return the squared mean absolute difference, which a few large ones hardly move.

    Opposite rays tilt opposite ways, so a few differ widely at any level face of the object.
    """
    return float(np.abs(differences).mean() ** 2)
