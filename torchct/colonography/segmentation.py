"""Partial-volume segmentation by MAP-EM."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchct._checks import one_of
from torchct.colonography.lumen import enclosed_gas
from torchct.colonography.pools import BRIGHT, edge_blur, open_surface, pools
from torchct.colonography.voxels import WALL, Spacing, as_hounsfield, grown, quietened

CLASSES = "air", "soft", "tagged", "bone"
_AIR, _SOFT, _TAGGED, _BONE = range(4)

_NEAR = 1.8  # mm
_SMOOTHNESS = 4.0  # of the Markov prior
_SIDEWAYS = 0.05
_ROUNDS, _SWEEPS = 4, 8
_PURE = 0.97


@dataclass(frozen=True)
class Segmentation:
    """Each voxel holds a `share` of its `first` class, and the rest of its `second`.

    The classes are numbered as air, soft, tagged, bone. `means` and `deviations` are theirs, in HU.
    `affected` marks the voxels whose values tagged material bears on.
    """

    first: Tensor
    second: Tensor
    share: Tensor
    affected: Tensor
    means: dict[str, float]
    deviations: dict[str, float]

    def fraction(self, name: str) -> Tensor:
        """Of "air", "soft", "tagged" or "bone" in each voxel."""
        one_of("The class", name, CLASSES)
        n = CLASSES.index(name)
        return torch.where(self.first == n, self.share, (1 - self.share) * (self.second == n))


def segment(volume: Tensor, spacing: Spacing) -> Segmentation:
    """Model each voxel as a mixture of at most two classes, with a Markov prior on their shares.

    Tagged material and bone look alike: a bright region is tagged if it lies open to the colon's
    gas. Where gas meets it, values pass through those of soft tissue and say nothing; there the
    share of tissue comes from the prior alone.

    Args:
        volume: attenuation (slices, rows, columns) in 1/mm.
        spacing: mm along those axes.
    """
    values = as_hounsfield(volume, spacing)
    smooth = quietened(values)
    gas = grown(enclosed_gas(smooth, spacing, 0.3)[0] > 0, spacing, _NEAR) & (smooth < WALL)
    surface, slope = open_surface(smooth, gas, spacing)
    tagged = pools(smooth, surface)
    level = float(np.median(smooth[tagged])) if tagged.any() else 600.0

    # One class fades into the next over this many mm either side.
    reach = max(_NEAR, 2.01 * max(spacing[1:]), 2 * edge_blur(level, slope))
    near_gas, by_tagged = grown(gas, spacing, reach), grown(tagged, spacing, reach)
    bone = (smooth > BRIGHT) & ~by_tagged
    near_tagged = grown(by_tagged, spacing, 0) & ~grown(bone, spacing, 0)
    # A wall stays level over a few voxels, where a film only passes through its values.
    steep = grown(np.abs(smooth) > BRIGHT, spacing, 0)
    between = grown(surface & tagged, spacing, reach) & near_gas & ~gas & ~tagged
    film = grown(between | (surface & tagged), spacing, reach) & steep & ~bone

    second = np.where(smooth > 0, _BONE, _AIR).astype(np.uint8)
    second[near_tagged & (smooth > -BRIGHT)] = _TAGGED
    means = np.array([-1000.0, 0.0, level, 700.0])
    deviations = np.full(4, 50.0)
    if bone.any():
        means[_BONE], deviations[_BONE] = smooth[bone].mean(), smooth[bone].std()

    share = np.clip(1 - smooth / means.astype(np.float32)[second], 0, 1)
    _fit(values, share, second, near_gas | near_tagged | film, film, spacing, means, deviations)

    first, clear = np.full_like(second, _SOFT), film & (share < 1 - _PURE)
    first[clear], second[clear] = _AIR, _TAGGED
    share[clear] = np.clip((means[_TAGGED] - values[clear]) / (means[_TAGGED] - means[_AIR]), 0, 1)
    affected = film | ((second == _TAGGED) & (share < _PURE))
    statistics = (dict(zip(CLASSES, s.tolist(), strict=True)) for s in (means, deviations))
    a, b, c, d = map(torch.from_numpy, (first, second, share, affected))
    return Segmentation(a, b, c, d, *statistics)


def _fit(
    values: np.ndarray,
    share: np.ndarray,
    second: np.ndarray,
    region: np.ndarray,
    film: np.ndarray,
    spacing: Spacing,
    means: np.ndarray,
    deviations: np.ndarray,
) -> None:
    """In place: ICM on the shares of soft tissue, in turn with the classes' means and variances."""
    places = np.array(region.nonzero())
    own, flat = np.ravel_multi_index(tuple(places), region.shape), share.reshape(-1)
    steps = [
        sign * np.eye(3, dtype=int)[:, axis : axis + 1] for axis in range(3) for sign in (-1, 1)
    ]
    neighbours = [
        np.ravel_multi_index(tuple(places + step), region.shape, mode="clip") for step in steps
    ]
    y, other, known = values[region], second[region], ~film[region]
    # Fluid lies level, so the wall is carried straight across a film, from above and below.
    sideways = np.where(known, 1, _SIDEWAYS).astype(np.float32)
    by_axis = (_SMOOTHNESS * (min(spacing) / np.array(spacing)) ** 2).tolist()
    couplings = [c if axis == 1 else c * sideways for axis, c in enumerate(by_axis) for _ in "-+"]
    flat[own[~known]] = 0

    for _ in range(_ROUNDS):
        contrast = (means[_SOFT] - means[other]).astype(np.float32)
        seen = (y - means[other].astype(np.float32)) / contrast
        soft = flat[own]
        variance = soft * deviations[_SOFT] ** 2 + (1 - soft) * deviations[other] ** 2
        precision = (known * contrast**2 / variance).astype(np.float32)
        for _ in range(_SWEEPS):
            around = sum(c * flat[n] for c, n in zip(couplings, neighbours, strict=True))
            flat[own] = np.clip((precision * seen + around) / (precision + sum(couplings)), 0, 1)

        # A voxel is pure by its neighbours' shares, which its own noise does not sway.
        around = around / sum(couplings)
        pure = {
            _SOFT: around > 0.9,
            _AIR: (around < 0.1) & (other == _AIR),
            _TAGGED: (around < 0.1) & (other == _TAGGED),
        }
        for n, members in pure.items():
            if len(sample := y[members & known]) > 20:
                means[n], deviations[n] = sample.mean(), max(sample.std(), 5.0)
