"""The moments of parallel projections, which are low harmonics of the angle."""

from typing import NamedTuple

import numpy as np

_END = 0.03  # of the channels, which must see air
_MOST_AT_ENDS = 0.1  # of the line integrals' range


class Moments(NamedTuple):
    """The first and second moments of each view about the detector's middle, in channels."""

    first: np.ndarray
    second: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray) -> "Moments | None":
        """Return the moments of a sinogram, or None if the object leaves the detector."""
        count = max(2, round(_END * y.shape[1]))
        left, right, top = y[:, :count].mean(), y[:, -count:].mean(), y.mean(0).max()
        if not max(left, right) - min(left, right, 0) < _MOST_AT_ENDS * top:
            return None
        place = np.arange(y.shape[1]) - (y.shape[1] - 1) / 2
        mass = y - np.interp(place, place[[count // 2, -1 - count // 2]], [left, right])
        total = mass.sum(1).mean()
        return cls(mass @ place / total, mass @ place**2 / total) if total > 0 else None

    def offset(self, angles: np.ndarray) -> tuple[float, float]:
        """Return the offset about which the centre of mass swings, and its standard error."""
        basis = _harmonics(angles, 1)
        fit = np.linalg.lstsq(basis, self.first, rcond=None)[0]
        variance = np.sum((basis @ fit - self.first) ** 2) / max(len(angles) - 3, 1)
        return -float(fit[0]), float(np.sqrt(variance * np.linalg.pinv(basis.T @ basis)[0, 0]))

    def misfit(self, angles: np.ndarray) -> float:
        """Return the product of the moments' mean square residuals from their harmonics."""
        left = 1.0
        for order, moment in enumerate(self, 1):
            basis = _harmonics(angles, order)
            fit = basis @ np.linalg.lstsq(basis, moment, rcond=None)[0]
            left *= float(np.mean((fit - moment) ** 2)) + 1e-6
        return left


def _harmonics(angles: np.ndarray, order: int) -> np.ndarray:
    waves = [wave(k * angles) for k in range(1, order + 1) for wave in (np.cos, np.sin)]
    return np.stack([np.ones_like(angles), *waves], 1)
