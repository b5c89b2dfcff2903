"""How well a helical scan agrees with itself, where it measures a line from both sides."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchct._findings import doubt
from torchct.geometry.helical import HelicalBeam

_LINES = 3000
_VIEWS_KEPT, _CHANNELS_KEPT = 96, 64  # Finer data are averaged, which lowers their noise.
_STEEPEST_PITCH = 1.5
_CLEARLY = 1.6  # The mismatch of a wrong geometry is at least so many times that of the right one.
# A mismatch within these shares of the jitter and of the variance may be the right geometry's.
_OF_JITTER, _OF_VARIANCE = 0.25, 2e-4
_HOPELESS = 4.0, 0.1  # Beyond these shares, it is not.
_SAME_VALUE = 0.3  # The data give a feed only to within about this share.


@dataclass(frozen=True)
class Guess:
    """The values that decide which rays are opposite. `turning` is -1 if reversed."""

    feed: float
    views_per_turn: float
    offset: float
    turning: int = 1


def coarsened(y: Tensor, scan: HelicalBeam) -> Tensor:
    """Average the views and channels of some rows, as `HelicalOpposites` takes them."""
    return avg_pool2d(y.detach().cpu().float(), _cell(scan))


def _cell(scan: HelicalBeam) -> tuple[int, int]:
    return max(1, scan.views_per_turn // _VIEWS_KEPT), max(1, scan.channels // _CHANNELS_KEPT)


class HelicalOpposites:
    """Compares rays with those that cross them at their middle, about half a turn later.

    Args:
        turns: some runs of views, each (rows, views, channels) and `coarsened`.

    Attributes:
        stated: what the scan says.
        jitter: the typical squared difference of neighbouring views, from noise and fine detail.
        variance: that of all samples.
    """

    def __init__(self, turns: Iterable[Tensor], scan: HelicalBeam) -> None:
        self._scan, self.stated = scan, Guess(scan.feed, scan.views_per_turn, scan.offset)
        self._cell, self._turns = _cell(scan), [y.numpy() for y in turns]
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


def doubt_geometry(rays: HelicalOpposites, scan: HelicalBeam) -> None:
    """Warn if the stated geometry fits badly, and name any value that fits far better."""
    stated = rays.mismatch(rays.stated)
    allowed = _OF_JITTER * rays.jitter + _OF_VARIANCE * rays.variance
    if stated <= allowed:
        return
    rivals = rays.rivals()
    tried = ((rays.mismatch(g), key, g) for key, guesses in rivals.items() for g in guesses)
    least, key, guess = min(tried, key=lambda trial: trial[0])
    is_clear = stated > _CLEARLY * least + allowed
    is_at_an_end = key != "turning" and guess in (rivals[key][0], rivals[key][-1])
    if least > _HOPELESS[0] * rays.jitter + _HOPELESS[1] * rays.variance or (
        is_clear and is_at_an_end
    ):
        doubt(
            "Opposite rays of the helix disagree. Check geometry.views_per_turn, geometry.feed,"
            " geometry.offset and read.axes."
        )
    elif is_clear:
        doubt(
            f"Opposite rays of the helix disagree. They agree far better {_how(key, guess, scan)}"
        )


def _how(key: str, guess: Guess, scan: HelicalBeam) -> str:
    if key == "turning":
        return "if the scan turned the other way, or its channels are stored in reverse. Flip them."
    if key != "feed":
        stated, found = getattr(scan, key), getattr(guess, key)
        return f"with geometry.{key} near {found:.4g} than at {stated:g}. State the true value."
    if abs(guess.feed / scan.feed + 1) < _SAME_VALUE:
        return (
            "if the rows count against the table's direction. Flip the rows, or if the table moved"
            f" the other way, state geometry.feed={-scan.feed:g}."
        )
    text = f"with geometry.feed near {guess.feed:.3g} mm a turn than at {scan.feed:g}."
    from_pitch = scan.feed * scan.rows * scan.row_width
    if abs(abs(guess.feed / from_pitch) - 1) < _SAME_VALUE:
        feed = abs(from_pitch) if guess.feed > 0 else -abs(from_pitch)
        return f"{text} If that is the pitch, state geometry.feed={feed:.4g}."
    return f"{text} State the true value."
