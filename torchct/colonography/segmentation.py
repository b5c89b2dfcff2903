"""Partial-volume segmentation by MAP-EM."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchct._checks import one_of
from torchct.colonography.lumen import enclosed_gas
from torchct.colonography.mixture import CLASSES, Class, Film, fit_mixture
from torchct.colonography.pools import BRIGHT, edge_blur, open_surface, pools
from torchct.colonography.voxels import WALL, Spacing, as_hounsfield, grown, quietened
from torchct.units import to_hounsfield

_LIKE_TISSUE = 120.0  # HU either side of water
_BENEATH_A_COAT = 0.45  # the most tissue in a bright voxel that faces the gas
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
        upright: the axis that is normal to the fluid's level, or None if nothing is tagged.
    """

    first: Tensor
    second: Tensor
    share: Tensor
    affected: Tensor
    means: dict[str, float]
    deviations: dict[str, float]
    upright: int | None = None

    def fraction(self, name: str) -> Tensor:
        """Return the fraction of "air", "soft", "tagged" or "bone" in each voxel."""
        one_of("The class", name, CLASSES)
        n = CLASSES.index(name)
        return torch.where(self.first == n, self.share, (1 - self.share) * (self.second == n))


def segment(volume: Tensor, spacing: Spacing) -> Segmentation:
    """Model each voxel as a mixture of at most two classes, with a Markov prior on their shares.

    Tagged material and bone look alike: a bright region is tagged if it lies open to the colon's
    gas. Where gas meets it, values pass through those of soft tissue, and only bound its share;
    within that bound it comes from the prior. Such rules settle which two classes a voxel may
    hold; EM then finds its share, and the classes' means and deviations.

    Args:
        volume: attenuation (slices, rows, columns) in 1/mm.
        spacing: mm along those axes.
    """
    smooth = quietened(as_hounsfield(volume, spacing))
    second, region, film, surface, means, deviations, upright = _by_rules(smooth, spacing)
    share = _plain_shares(smooth, second, means, np.empty_like(smooth))
    values = volume.detach().cpu().numpy()
    seen = region & ~film
    most = _most_tissue(smooth[film], means).clip(max=np.where(surface, _BENEATH_A_COAT, 1))
    y = _hounsfield(values[seen])
    fit_mixture(y, share, second, seen, Film(film, most, upright), spacing, means, deviations)
    _plain_shares(smooth, second, means, share, kept=region)
    del smooth, region, seen

    first, clear = np.full_like(second, Class.SOFT), film & (share < 1 - _PURE)
    first[clear], second[clear] = Class.AIR, Class.TAGGED
    air, _, tagged, _ = means
    share[clear] = np.clip((tagged - _hounsfield(values[clear])) / (tagged - air), 0, 1)
    affected = film | ((second == Class.TAGGED) & (share < _PURE))
    named = [dict(zip(CLASSES, s.tolist(), strict=True)) for s in (means, deviations)]
    a, b, c, d = map(torch.from_numpy, (first, second, share, affected))
    return Segmentation(a, b, c, d, named[0], named[1], upright if film.any() else None)


class _Rules(NamedTuple):
    other: np.ndarray  # the class that each voxel mixes with soft tissue
    region: np.ndarray  # where EM runs
    film: np.ndarray
    surface: np.ndarray  # of each of the film's voxels, whether it is tagged and faces the gas
    means: np.ndarray
    deviations: np.ndarray
    upright: int


def _by_rules(smooth: np.ndarray, spacing: Spacing) -> _Rules:
    gas = grown(enclosed_gas(smooth, spacing, 0.3)[0] > 0, spacing, _NEAR) & (smooth < WALL)
    upright, level_surface, surface, slope = open_surface(smooth, gas, spacing)
    tagged = pools(smooth, level_surface)
    surface &= tagged
    level = float(np.median(smooth[tagged])) if tagged.any() else 600.0
    means, deviations = np.array([-1000.0, 0.0, level, 700.0]), np.full(4, 50.0)

    # One class fades into the next over this many mm either side.
    reach = max(_NEAR, 2.01 * max(spacing[1:]), 2 * edge_blur(level, slope))
    near_gas, by_tagged = grown(gas, spacing, reach), grown(tagged, spacing, reach)
    between = grown(surface, spacing, reach) & near_gas & ~gas & ~tagged
    del gas, tagged, level_surface  # Each mask is a quarter of the volume.
    bone = (smooth > BRIGHT) & ~by_tagged
    if bone.any():
        means[Class.BONE], deviations[Class.BONE] = smooth[bone].mean(), smooth[bone].std()
    near_tagged = grown(by_tagged, spacing, 0) & ~grown(bone, spacing, 0)
    film = grown(between | surface, spacing, reach) & ~bone
    del by_tagged, between, bone
    # A wall stays level over a few voxels, where a film only passes through its values.
    film &= grown((smooth > BRIGHT) | (smooth < -BRIGHT), spacing, 0)

    other = np.where(smooth > 0, np.uint8(Class.BONE), np.uint8(Class.AIR))
    other[near_tagged & (smooth > -BRIGHT)] = Class.TAGGED
    return _Rules(
        other, near_gas | near_tagged | film, film, surface[film], means, deviations, upright
    )


def _most_tissue(values: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return the largest share of tissue that a mixture with gas and tagging could hold."""
    return np.interp(
        values, [means[Class.AIR], -_LIKE_TISSUE, _LIKE_TISSUE, means[Class.TAGGED]], [0, 1, 1, 0]
    )


def _plain_shares(
    values: np.ndarray,
    other: np.ndarray,
    means: np.ndarray,
    shares: np.ndarray,
    kept: np.ndarray | None = None,
) -> np.ndarray:
    """Fill in each voxel's share of soft tissue from its value alone, unless it is `kept`."""
    for n, share in enumerate(shares):
        levels = means.astype(np.float32)[other[n]]
        plain = np.clip((values[n] - levels) / (np.float32(means[Class.SOFT]) - levels), 0, 1)
        np.copyto(share, plain, where=True if kept is None else ~kept[n])
    return shares


def _hounsfield(attenuation: np.ndarray) -> np.ndarray:
    return to_hounsfield(torch.from_numpy(attenuation).float()).numpy()
