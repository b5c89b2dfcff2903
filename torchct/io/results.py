"""Opening a run's arrays, which are mapped from their files if they are large."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchct._findings import doubt

_LARGEST_COPIED = 1 << 28  # bytes


def open_image(path: Path, device: str | None) -> Tensor:
    """Copy a small array, which leaves its file free to be replaced, and map a large one."""
    if path.stat().st_size > _LARGEST_COPIED:
        return _mapped(lambda mode: np.load(path, mmap_mode=mode), path)
    return torch.from_numpy(np.load(path)).to(device)


def open_sinogram(path: Path, device: str | None) -> Tensor:
    import h5py

    with h5py.File(path) as file:
        data = file["data"]
        if data.nbytes <= _LARGEST_COPIED:
            return torch.from_numpy(data[...]).to(device)
        layout = data.id.get_offset(), data.shape
        return _mapped(lambda mode: np.memmap(path, data.dtype, mode, *layout), path)


def _mapped(mapping: Callable[[Any], np.ndarray], path: Path) -> Tensor:
    """Map privately, or else shared, which does not count against a limit on memory."""
    try:
        return torch.from_numpy(mapping("c"))
    except OSError:
        doubt(f"{path} is larger than this process may hold, so changing the result changes it.")
        return torch.from_numpy(mapping("r+"))
