"""The quarter turns and mirrors that carry a scan's views onto each other.

View T(b) of an image is view b of the image turned back by T. So kernels trace only one view of
each such family, and read the turned copies side by side as SIMD lanes.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan
from torchct.geometry.vector import VectorBeam
from torchct.kernels.tables import Layout


class Symmetry(NamedTuple):
    """Mirror x if `mirrored`, then turn anticlockwise."""

    quarter_turns: int
    mirrored: bool


@dataclass(frozen=True)
class ViewFamilies:
    """views[n, k] is the view onto which symmetry k carries views[n, 0], or -1."""

    symmetries: list[Symmetry]
    views: np.ndarray

    @classmethod
    def none(cls, scan: Scan | VectorBeam) -> "ViewFamilies":
        return cls([Symmetry(0, False)], np.arange(scan.shape[0])[:, None])

    @classmethod
    def find(
        cls, scan: Scan | VectorBeam, grid: Grid, dtype: torch.dtype, mirror: bool = True
    ) -> "ViewFamilies":
        """Return the cheapest grouping whose angles agree to the precision of `dtype`."""
        if isinstance(scan, VectorBeam):
            return cls.none(scan)
        turns = range(4) if grid.shape[0] == grid.shape[1] else (0, 2)
        mirrors = (False, True) if mirror and scan.offset == 0 else (False,)
        symmetries = [Symmetry(turn, mirror) for mirror in mirrors for turn in turns]
        tolerance = 2 * math.tau * torch.finfo(dtype).eps
        partners = np.stack([_partners(scan.angles.numpy(), s, tolerance) for s in symmetries], 1)
        partners[:, 0] = np.arange(len(partners))

        most_used = np.argsort(-(_group(partners) >= 0).sum(0), kind="stable")
        choices = [most_used[:lanes] for lanes in (1, 2, 4, 8) if lanes <= len(symmetries)]
        groupings = [cls([symmetries[k] for k in ks], _group(partners[:, ks])) for ks in choices]
        # Sixteen lanes cost about as much again as tracing the view.
        return min(groupings, key=lambda g: len(g.views) * (16 + len(g.symmetries)))

    @property
    def traced(self) -> torch.Tensor:
        """The views that stand for their families."""
        return torch.from_numpy(self.views[:, 0].copy())

    def sinogram_layout(self, channels: int) -> Layout:
        mirrored = np.array([symmetry.mirrored for symmetry in self.symmetries])
        starts = np.where(self.views >= 0, self.views * channels + mirrored * (channels - 1), -1)
        return Layout(starts, np.where(mirrored, -1, 1), channels)

    def image_layout(self, grid: Grid, transposed: bool = False) -> Layout:
        indices = np.arange(math.prod(grid.shape)).reshape(grid.shape)
        copies = [np.rot90(indices, -turns)[:, :: 1 - 2 * flip] for turns, flip in self.symmetries]
        copies = [copy.T if transposed else copy for copy in copies]
        steps = np.array([copy.strides[1] // copy.itemsize for copy in copies])
        return Layout(np.stack([copy[:, 0] for copy in copies], 1), steps, copies[0].shape[1])


def _partners(angles: np.ndarray, symmetry: Symmetry, tolerance: float) -> np.ndarray:
    """Return, for each view, a view at the angle to which the symmetry carries it, or -1."""
    wanted = (-angles if symmetry.mirrored else angles) + symmetry.quarter_turns * math.pi / 2
    folded = (angles + tolerance) % math.tau
    order = np.argsort(folded, kind="stable")
    nearest = order[np.searchsorted(folded[order], wanted % math.tau) % len(angles)]
    error = (angles[nearest] - wanted + math.pi) % math.tau - math.pi
    return np.where(np.abs(error) <= tolerance, nearest, -1)


def _group(partners: np.ndarray) -> np.ndarray:
    """Return as many rows of `partners` as it takes to name every view once."""
    taken, families = {-1}, []
    for row in partners.tolist():
        if row[0] not in taken:
            family = []
            for view in row:
                family.append(-1 if view in taken else view)
                taken.add(view)
            families.append(family)
    return np.array(families)
