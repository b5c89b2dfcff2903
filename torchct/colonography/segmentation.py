"""Partial-volume segmentation by MAP-EM."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchct._checks import one_of
from torchct.colonography.lumen import enclosed_gas
from torchct.colonography.mixture import CLASSES, Class, fit_mixture
from torchct.colonography.pools import BRIGHT, edge_blur, open_surface, pools
from torchct.colonography.voxels import WALL, Spacing, as_hounsfield, grown, quietened

_NEAR = 1.8  # mm
_PURE = 0.97  # a voxel with this much tissue needs no cleansing


@dataclass(frozen=True)
class Segmentation:
    """Each voxel as a mixture of two classes, of 0 air, 1 soft, 2 tagged and 3 bone.

    Attributes:
        first: one class of each voxel, (slices, rows, columns).
        second: the other.
        share: of the first, from 0 to 1.
        affected: True at the voxels whose values tagged material bears on.
        means: of each class by its name, in HU.
        deviations: likewise.
    """

    first: Tensor
    second: Tensor
    share: Tensor
    affected: Tensor
    means: dict[str, float]
    deviations: dict[str, float]

    def fraction(self, name: str) -> Tensor:
        """Return the fraction of "air", "soft", "tagged" or "bone" in each voxel."""
        one_of("The class", name, CLASSES)
        n = CLASSES.index(name)
        return torch.where(self.first == n, self.share, (1 - self.share) * (self.second == n))


def segment(volume: Tensor, spacing: Spacing) -> Segmentation:
    """Model each voxel as a mixture of at most two classes, with a Markov prior on their shares.

    Tagged material and bone look alike: a bright region is tagged if it lies open to the colon's
    gas. Where gas meets it, values pass through those of soft tissue and say nothing; there the
    share of tissue comes from the prior alone. Such rules settle which two classes a voxel may
    hold; EM then finds its share, and the classes' means and deviations.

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

    second = np.where(smooth > 0, Class.BONE, Class.AIR).astype(np.uint8)
    second[near_tagged & (smooth > -BRIGHT)] = Class.TAGGED
    means = np.array([-1000.0, 0.0, level, 700.0])
    deviations = np.full(4, 50.0)
    if bone.any():
        means[Class.BONE], deviations[Class.BONE] = smooth[bone].mean(), smooth[bone].std()

    share, region = _plain_shares(smooth, second, means), near_gas | near_tagged | film
    fit_mixture(values, share, second, region, film, spacing, means, deviations)
    np.copyto(share, _plain_shares(smooth, second, means), where=~region)

    first, clear = np.full_like(second, Class.SOFT), film & (share < 1 - _PURE)
    first[clear], second[clear] = Class.AIR, Class.TAGGED
    share[clear] = np.clip(
        (means[Class.TAGGED] - values[clear]) / (means[Class.TAGGED] - means[Class.AIR]), 0, 1
    )
    affected = film | ((second == Class.TAGGED) & (share < _PURE))
    statistics = (dict(zip(CLASSES, s.tolist(), strict=True)) for s in (means, deviations))
    a, b, c, d = map(torch.from_numpy, (first, second, share, affected))
    return Segmentation(a, b, c, d, *statistics)


def _plain_shares(values: np.ndarray, other: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return each voxel's share of soft tissue, judged from its value alone."""
    levels = means.astype(np.float32)[other]
    return np.clip((values - levels) / (np.float32(means[Class.SOFT]) - levels), 0, 1)
