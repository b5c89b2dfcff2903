"""The geometry of the LoDoPaB-CT benchmark."""

import math

import torch

from torchct.geometry.grid import Grid
from torchct.geometry.scans import ParallelBeam


def lodopab_geometry() -> tuple[ParallelBeam, Grid]:
    """The scan and the grid of LoDoPaB-CT (Leuschner et al. 2021), for its arrays as stored.

    They are 1000 views of 513 channels, and 362 x 362 pixels over 260 mm. Its observations times
    81.35858 are line integrals, and its ground truth times 0.08135858 is in 1/mm. Its noise is
    that of `ExponentialNoise(1 / 4096)`.
    """
    # Its images have x down the rows and y along them, which is ours turned by a right angle.
    angles = (torch.arange(1000, dtype=torch.float64, device="cpu") + 0.5) * math.pi / 1000
    scan = ParallelBeam(angles - math.pi / 2, 513, 260 * math.sqrt(2) / 513)
    return scan, Grid((362, 362), 260 / 362)
