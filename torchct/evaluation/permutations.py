"""Exact two-sided p-values for ROC areas, by counting every permutation."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def by_relabelling(present: Tensor, absent: Tensor) -> float:
    """Return the chance of an area as far from a half, if the classes were dealt at random."""
    fewer, ranks = min(len(present), len(absent)), _doubled_ranks(present, absent)
    own = ranks[:fewer] if fewer == len(present) else ranks[-fewer:]
    # The ways to take so many ranks, by their sum.
    ways = np.zeros((fewer + 1, fewer * ranks.max() + 1))
    ways[0, 0] = 1
    for rank in ranks:
        ways[1:, rank:] += ways[:-1, :-rank].copy()
    mean = fewer * (len(ranks) + 1)
    is_as_far = np.abs(np.arange(ways.shape[1]) - mean) >= abs(own.sum() - mean)
    return min(float(ways[-1, is_as_far].sum() / ways[-1].sum()), 1.0)


def by_swapping(first: Sequence[Tensor], second: Sequence[Tensor]) -> float:
    """Return the chance of so large a difference in area, if each case's two ranks might swap.

    A swap negates that case's own part of the difference, whatever the other cases do.
    """
    (a, b), (c, d) = (np.split(_doubled_ranks(*own), [len(own[0])]) for own in (first, second))
    within = np.sign(a[:, None] - b) - np.sign(c[:, None] - d)
    across = np.sign(a[:, None] - d) - np.sign(c[:, None] - b)
    parts = np.r_[(within + across).sum(1), (within - across).sum(0)]
    chances = np.ones(1)
    for part in np.abs(parts):
        chances = (np.pad(chances, (0, part)) + np.pad(chances, (part, 0))) / 2
    sums = 2 * np.arange(len(chances)) - np.abs(parts).sum()
    return min(float(chances[np.abs(sums) >= abs(parts.sum())].sum()), 1.0)


def _doubled_ranks(present: Tensor, absent: Tensor) -> np.ndarray:
    """Return twice the ranks, which are whole numbers even where ratings tie."""
    from scipy.stats import rankdata

    return (2 * rankdata(torch.cat([present, absent]).numpy())).astype(int)
