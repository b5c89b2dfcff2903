"""EM for voxels that mix soft tissue with one other class, under a Markov prior on their shares.

A voxel with the share s of tissue has the mean s m_soft + (1 - s) m_other, and the variance in the
same proportion. Before its neighbours are seen, it is as likely to be all tissue, or to have none,
as to be a mixture in any ratio. The neighbours multiply that by exp(-c (s - theirs)^2 / 2) each.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from torchct.colonography.voxels import Spacing

Class = IntEnum("Class", "AIR SOFT TAGGED BONE", start=0)
CLASSES = tuple(member.name.lower() for member in Class)

_SMOOTHNESS = 4.0  # c
_SIDEWAYS = 0.05
_ROUNDS, _SWEEPS = 6, 5
_AT_ONCE = 1 << 16  # voxels, in the E-step
# A class is updated only above this many voxels, and keeps at least this deviation in HU.
_LEAST_VOXELS, _LEAST_DEVIATION = 20, 5.0


class Film(NamedTuple):
    """Where gas meets tagging. Its values only set the `most` tissue that each voxel can hold."""

    mask: np.ndarray
    most: np.ndarray
    upright: int  # the axis across the fluid's level


def fit_mixture(
    y: np.ndarray,
    share: np.ndarray,
    other: np.ndarray,
    region: np.ndarray,
    film: Film,
    spacing: Spacing,
    means: np.ndarray,
    deviations: np.ndarray,
) -> None:
    """Update `share`, `means` and `deviations` in place, from the region's values y."""
    flat, sideways = share.reshape(-1), np.where(np.arange(3) == film.upright, 1, _SIDEWAYS)
    seen, unseen = _Voxels(region, spacing, np.ones(3)), _Voxels(film.mask, spacing, sideways)
    other, flat[unseen.own] = other[region], 0
    for _ in range(_ROUNDS):
        for _ in range(_SWEEPS):
            flat[unseen.own] = np.minimum(unseen.around(flat), film.most)
        around, moments = seen.around(flat), np.zeros((3, 3))
        for part in (slice(n, n + _AT_ONCE) for n in range(0, len(y), _AT_ONCE)):
            levels, spreads = ((t[Class.SOFT], t[other[part]]) for t in (means, deviations))
            flat[seen.own[part]], all_soft, no_soft = posterior(
                y[part], levels, spreads, around[part], seen.coupling
            )
            powers = np.vander(y[part].astype(float), 3, increasing=True)
            for n in Class.AIR, Class.SOFT, Class.TAGGED:
                moments[n] += (
                    all_soft if n == Class.SOFT else no_soft * (other[part] == n)
                ) @ powers
        for k, (voxels, total, squares) in enumerate(moments):
            if voxels > _LEAST_VOXELS:
                means[k] = total / voxels
                deviations[k] = math.sqrt(
                    max(squares / voxels - means[k] ** 2, _LEAST_DEVIATION**2)
                )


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

    Fluid lies level, so a weak coupling sideways lets the wall above and below bridge a film.
    """

    def __init__(self, mask: np.ndarray, spacing: Spacing, by_axis: np.ndarray) -> None:
        self.own, self._steps = np.flatnonzero(mask), []
        couplings = _SMOOTHNESS * (min(spacing) / np.array(spacing)) ** 2 * by_axis
        for axis, coupling in enumerate(couplings.tolist()):
            stride = math.prod(mask.shape[axis + 1 :])
            place = self.own // stride % mask.shape[axis]
            # At the volume's edge a voxel is its own neighbour.
            self._steps += [(coupling, stride, place < mask.shape[axis] - 1)]
            self._steps += [(coupling, -stride, place > 0)]
        self.coupling = 2 * couplings.sum().item()

    def around(self, shares: np.ndarray) -> np.ndarray:
        """Return the weighted mean of the shares of each voxel's neighbours."""
        pulls = (c * shares[self.own + stride * has] for c, stride, has in self._steps)
        return np.asarray(sum(pulls)) / self.coupling
