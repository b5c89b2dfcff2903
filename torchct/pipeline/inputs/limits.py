"""The memory that a run's grids, rays and helices are reckoned to take."""

from collections.abc import Sequence

import torch

from torchct._memory import check_memory
from torchct.geometry.helical import HelicalBeam, views_near

# About what the kernels' lanes and tables take, with a method's working copies.
PIXEL_BYTES, RAY_BYTES = 128, 128
SLICE_BYTES = 1000  # far more slices than this admits could never be reconstructed
_WINDOW_BYTES = 24  # a sample of a helix and its weight, a copy of both, and the turn that is read
HELD_BYTES = 16  # a sample, where all rows are held at once and pass through a stage


def check_held(shape: Sequence[int], max_gigabytes: float) -> None:
    cure = "Check geometry.rows, geometry.views and geometry.channels"
    check_memory("The helix", shape, HELD_BYTES, max_gigabytes, cure)


def check_window(helix: HelicalBeam, max_gigabytes: float) -> None:
    shape = helix.rows, len(views_near(helix, torch.zeros(1))), helix.channels
    what, cure = "Rebinning the views that see a slice", "Leave out helical.reconstruction=rebin"
    check_memory(what, shape, _WINDOW_BYTES, max_gigabytes, cure)
