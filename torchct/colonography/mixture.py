"""EM for voxels that mix soft tissue with one other class, under a Markov prior on their shares.

A voxel with the share s of tissue has the mean s m_soft + (1 - s) m_other, and the variance in the
same proportion. Before its neighbours are seen, it is as likely to be all tissue, or to have none,
as to be a mixture in any ratio. The neighbours multiply that by exp(-c (s - theirs)^2 / 2) each.
"""

import math
from enum import IntEnum

import numpy as np

from torchct.colonography.voxels import Spacing

Class = IntEnum("Class", "AIR SOFT TAGGED BONE", start=0)
CLASSES = tuple(member.name.lower() for member in Class)

_SMOOTHNESS = 4.0  # c
_SIDEWAYS = 0.05
_ROUNDS, _SWEEPS = 6, 5
# A class is updated only above this many voxels, and keeps at least this deviation in HU.
_LEAST_VOXELS, _LEAST_DEVIATION = 20, 5.0


def fit_mixture(
    values: np.ndarray,
    share: np.ndarray,
    other: np.ndarray,
    region: np.ndarray,
    film: np.ndarray,
    spacing: Spacing,
    means: np.ndarray,
    deviations: np.ndarray,
) -> None:
    """Update `share` in the region, `means` and `deviations`, in place. A film has no data."""
    flat = share.reshape(-1)
    seen, unseen = _Voxels(region & ~film, spacing, 1.0), _Voxels(film, spacing, _SIDEWAYS)
    y, other = values.reshape(-1)[seen.own], other.reshape(-1)[seen.own]
    flat[unseen.own] = 0
    for _ in range(_ROUNDS):
        for _ in range(_SWEEPS):
            flat[unseen.own] = unseen.around(flat)
        levels, spreads = (
            (np.float32(t[Class.SOFT]), t.astype(np.float32)[other]) for t in (means, deviations)
        )
        flat[seen.own], all_soft, no_soft = posterior(
            y, levels, spreads, seen.around(flat), seen.coupling
        )
        for n in Class.AIR, Class.SOFT, Class.TAGGED:
            chance = (all_soft if n == Class.SOFT else no_soft * (other == n)).astype(float)
            if chance.sum() > _LEAST_VOXELS:
                means[n] = np.average(y, weights=chance)
                variance = np.average((y - means[n]) ** 2, weights=chance)
                deviations[n] = max(math.sqrt(variance), _LEAST_DEVIATION)


def posterior(
    y: np.ndarray, means: tuple, deviations: tuple, around: np.ndarray, coupling: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run the E-step, with the neighbours at their expected shares.

    `means` and `deviations` are of tissue and of the other class. Returns the expected share, and
    the chances that it is 1 and 0. A mixture's variance is taken at the share that y suggests.
    """
    from scipy.special import ndtr, softmax

    def log_density(s: np.ndarray | int, deviation: np.ndarray) -> np.ndarray:
        misfit = (y - means[1] - s * contrast) / deviation
        return -(misfit**2 + coupling * (s - around) ** 2) / 2 - np.log(deviation)

    contrast = means[0] - means[1]
    guess = np.clip((y - means[1]) / contrast, 0, 1)
    variance = guess * deviations[0] ** 2 + (1 - guess) * deviations[1] ** 2
    width = (contrast**2 / variance + coupling) ** -0.5
    peak = (contrast * (y - means[1]) / variance + coupling * around) * width**2
    low, high = -peak / width, (1 - peak) / width
    inside = np.maximum(ndtr(np.minimum(high, -low)) - ndtr(np.minimum(low, -high)), 1e-30)
    edges = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / math.sqrt(math.tau)
    mixed = log_density(peak, np.sqrt(variance)) + np.log(math.sqrt(math.tau) * width * inside)
    chances = softmax([log_density(1, deviations[0]), log_density(0, deviations[1]), mixed], 0)
    expected = chances[0] + chances[2] * np.clip(peak + width * edges / inside, 0, 1)
    return expected, chances[0], chances[1]


class _Voxels:
    """A set of voxels, and their coupling to their neighbours.

    Fluid lies level, so a small `sideways` carries the wall across a film from above and below.
    """

    def __init__(self, mask: np.ndarray, spacing: Spacing, sideways: float) -> None:
        places, steps = np.array(mask.nonzero()), np.eye(3, dtype=int)[..., None]
        self.own = np.ravel_multi_index(tuple(places), mask.shape)
        self._neighbours = [
            np.ravel_multi_index(tuple(places + step), mask.shape, mode="clip")
            for step in (*steps, *-steps)
        ]
        by_axis = _SMOOTHNESS * (min(spacing) / np.array(spacing)) ** 2 * [sideways, 1, sideways]
        self._couplings = 2 * by_axis.tolist()
        self.coupling = sum(self._couplings)

    def around(self, shares: np.ndarray) -> np.ndarray:
        """Return the weighted mean of the shares of each voxel's neighbours."""
        pulls = zip(self._couplings, self._neighbours, strict=True)
        return np.asarray(sum(c * shares[n] for c, n in pulls)) / self.coupling
