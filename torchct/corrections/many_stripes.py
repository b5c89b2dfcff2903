"""Stripes all over the detector, which are measured at each width by the two sides of the axis.

A profile's odd part about the axis is no object's, so it gives the stripes' power. A filter like
Wiener's then takes out what is not well above that.
"""

import numpy as np

from torchct.corrections.mirror import blurred, has_opposite, mirrored, mirrored_envelope
from torchct.noise.filters import median, running_mean

_WIDTHS = 0.7, 1.4, 2.8, 5.6, 11.2, 22.4  # of the blurs between which the bands lie, in channels
_WIDEST = 20  # The detector spans at least so many of the widest.
_LEAST = 2e-4  # in line integral
_GROUPS, _FEWEST_PAIRS = 6, 16  # of views, and of opposite channels
_CLEAR = 1.2  # deviations, by which even the least alike of the groups must agree
_WAVES, _OF_CHANCE = 4, 5  # The slowest cosines over the views may be stripes; the next are not.
_SAMPLING = 0.15  # of a round edge's power, which its place between two channels may make odd
_HALF_TURN = 5.0  # times the power of its slowest change, which an object's odd part may keep
_MARGIN = 7.0  # times the stripes' power, at which half of a band is taken out
_GROWTH = 3.0  # the most by which their power may grow from one band to the next
_WIDEST_DRIFT, _OF_STEADY = 2.0, 0.25  # Stripes that change are narrow, and have less power.
_WARY = 0.25  # of what chance and the object may add to a band


def is_striped(profiles: np.ndarray, axis: float, strength: float) -> bool:
    """Return whether the two sides differ in the same way throughout the scan.

    An object's odd part changes its sign in half a turn. `profiles` are means of blocks of views.
    """
    count = profiles.shape[1]
    side = np.flatnonzero(has_opposite(count, axis) & (np.arange(count) > axis))
    if len(side) < _FEWEST_PAIRS:
        return False
    blurs = [profiles, *(blurred(profiles, width) for width in _WIDTHS[:3])]
    bands = -np.diff(np.stack(blurs, 1), axis=1)
    unrest = running_mean(median(np.diff(bands, axis=0) ** 2), channels=9)
    groups = median(bands.reshape(_GROUPS, -1, *bands.shape[1:]).swapaxes(0, 1))
    opposite = mirrored(groups, axis)
    odd, even = (part[..., side] for part in (groups - opposite, groups + opposite))
    odds, evens = running_mean(np.stack([median(odd), median(even)]) ** 2, channels=9)
    signs = np.tanh(odd / (np.median(np.abs(odd), (0, 2))[:, None] + _LEAST / 10))
    signs *= odds > np.maximum(_SAMPLING * evens, _LEAST**2)
    first, second = np.triu_indices(_GROUPS, 1)
    for n, width in enumerate(_WIDTHS[:3]):
        order = (unrest[n] + mirrored_envelope(unrest[n], axis, 0))[side].argsort()
        for some in order, order[: len(order) // 4]:  # Faint stripes show only where it is quiet.
            products = (signs[:, n, some] @ signs[:, n, some].T)[first, second]
            by_lag = np.bincount(second - first - 1, products) / np.arange(_GROUPS - 1, 0, -1)
            if strength * by_lag.min() > _CLEAR * (len(some) * max(1, width)) ** 0.5:
                return True
    return False


def many_stripes(
    profiles: np.ndarray, views: int, axis: float, strength: float, force: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the stripes (views, channels), and the channels in which most of them must stay."""
    count = profiles.shape[1]
    stripes, smooth, most, gains = np.zeros((_WAVES, count)), profiles, np.inf, []
    for width in (w for w in _WIDTHS if w * _WIDEST <= max(count * strength, _WIDEST)):
        band = Band(smooth - (smooth := blurred(profiles, width)), width, axis)
        level = min(band.level(), most)
        most = _GROWTH * level
        found, gain = band.stripes(level, strength, force)
        stripes += found
        gains += [gain] * (level > 0)
    stayed = np.mean(gains[:2], 0) < 0.5 if gains else np.zeros(count, bool)
    return np.einsum("wv,wc->vc", _cosines(views)[:_WAVES], stripes), stayed


class Band:
    """The detail of one width in the profiles (blocks, channels).

    Attributes:
        waves: what stays put, and then the amplitudes of ever faster changes.
    """

    def __init__(self, detail: np.ndarray, width: float, axis: float) -> None:
        self._width, self._axis = width, axis
        self._window = 2 * round(4 * max(width, 1)) + 1
        # Blocks in which an edge of the object passes count for less.
        unrest = running_mean((detail - median(detail)) ** 2, 3, 2 * round(3 * width) + 1)
        weights = 1 / (unrest + 5 * median(unrest) + (_LEAST / 100) ** 2)
        weights /= weights.sum(0)
        steady = (weights * detail).sum(0)
        # Not BLAS, which complains of a long product from within OpenMP's threads.
        self.waves = np.einsum("wv,vc->wc", _cosines(len(detail)), weights * (detail - steady))
        self.waves[0] = steady

        self._powers = self._local(self.waves**2)
        self._chance = self._powers[_WAVES:].mean(0) + _LEAST**2
        slow = np.maximum(self._powers[1:3].sum(0) - 3 * self._chance, 0)
        self._paired = has_opposite(len(steady), axis)
        opposite = np.where(self._paired, mirrored(steady, axis), steady)
        self._evens, odds = self._local(np.stack([steady + opposite, steady - opposite]) ** 2 / 2)
        self._is_louder = self._powers[0] > self._local(opposite**2)
        chance, slow = ((p + mirrored_envelope(p, axis, 0)) / 2 for p in (self._chance, slow))
        # The odd part's power beyond noise, and the most that the object may have put there.
        self._excess = odds - chance
        self._doubt = chance + _HALF_TURN * slow + _SAMPLING * np.maximum(self._evens - odds, 0)

    def level(self) -> float:
        """Return the stripes' usual power."""
        excess = self._excess - _WARY * (self._doubt - self._chance) * (self._width > 1)
        return _usual(excess[self._paired], self._doubt[self._paired])

    def stripes(self, level: float, strength: float, force: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the stripes' part of the slowest waves, and their share of the steady one."""
        usual = np.maximum(level, self._chance * force)
        strong = self._excess * (self._excess > 2 * self._doubt) * self._is_louder
        most = _OF_STEADY * level * (self._width < _WIDEST_DRIFT)
        drifts = [min(_usual(p - self._chance, self._chance), most) for p in self._powers[1:_WAVES]]
        least, gains = (
            self._gains(p, drifts, strength) for p in (usual, np.maximum(usual, strong))
        )
        found = gains * self.waves[:_WAVES]
        # Beside a strong stripe, the other side shows what belongs to the object.
        found[0] -= (gains[0] - least[0]) * mirrored((1 - least[0]) * self.waves[0], self._axis)
        return found, gains[0]

    def _gains(self, power: np.ndarray, drifts: list[float], strength: float) -> np.ndarray:
        own = np.maximum(self._powers[:_WAVES], self._chance)
        # What both sides share, far above the stripes, is the more surely a real ring.
        own[0] *= np.maximum(self._evens * self._paired / (3 * power + _LEAST**2), 1)
        powers = np.stack(np.broadcast_arrays(power, *drifts))
        powers *= strength**2
        is_low = 1 - 1 / (1 + (_MARGIN * powers / own) ** 3)
        return is_low * powers / (powers + _WARY * self._chance)

    def _local(self, values: np.ndarray) -> np.ndarray:
        return running_mean(values, channels=self._window)


def _usual(excess: np.ndarray, doubt: np.ndarray) -> float:
    """Return a median of powers, in which those count most that have the least doubt."""
    if not len(excess):
        return 0.0
    order, level = np.argsort(excess), median(doubt)
    for _ in range(3):
        weights = np.cumsum((doubt[order] + level) ** -2.0)
        level = max(excess[order[np.searchsorted(weights, weights[-1] / 2)]], 0)
    return float(level)


def _cosines(count: int) -> np.ndarray:
    """Return the slowest cosines over so many views or blocks, each of mean square 1."""
    orders = np.arange(_WAVES + _OF_CHANCE)[:, None]
    return np.cos(np.pi * orders * (np.arange(count) + 0.5) / count) * np.where(orders, 2**0.5, 1)
