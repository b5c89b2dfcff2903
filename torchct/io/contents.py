"""What a file can hold."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan


@dataclass(frozen=True)
class Sinogram:
    """Line integrals (..., views, channels), with whatever geometry the file gives."""

    values: Tensor
    scan: Scan | None = None
    grid: Grid | None = None


@dataclass(frozen=True)
class Image:
    """Hounsfield units (..., rows, columns) on a grid."""

    hounsfield: Tensor
    grid: Grid


def as_float32(array: np.ndarray) -> Tensor:
    """Real numbers of any type, byte order and layout, as a contiguous tensor."""
    if array.dtype.kind not in "fiu":
        raise ValueError(f"it holds {array.dtype} values, not real numbers")
    return torch.from_numpy(np.array(array, dtype=np.float32, order="C"))
