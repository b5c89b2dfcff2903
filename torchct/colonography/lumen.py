"""The gas inside the colon."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchct.colonography.voxels import Spacing, as_hounsfield, quietened

_GAS = -800.0  # HU; a higher level would leak through thin walls
_BODY = -400.0
_LUNG = -925.0  # a region whose median lies above this holds tissue among its air
_LEAST_LUNG = 20.0  # ml; in smaller pockets the wall's blur raises the median too


@dataclass(frozen=True)
class Lumen:
    """The gas in the colon, as separate segments.

    Attributes:
        labels: (slices, rows, columns): 0 outside, and the segments from 1, the largest first.
        millilitres: each segment's volume.
    """

    labels: Tensor
    millilitres: list[float]

    @property
    def mask(self) -> Tensor:
        """True in any segment, (slices, rows, columns)."""
        return self.labels > 0

    @property
    def segments(self) -> int:
        """The number of segments."""
        return len(self.millilitres)


def find_lumen(volume: Tensor, spacing: Spacing, least_millilitres: float = 10.0) -> Lumen:
    """Grow regions of gas, below -800 HU, that lie within the body and are not lung.

    Args:
        volume: attenuation (slices, rows, columns) in 1/mm.
        spacing: mm along those axes.
        least_millilitres: smaller pockets, most of them small bowel, are left out.
    """
    labels, sizes = enclosed_gas(
        quietened(as_hounsfield(volume, spacing)), spacing, least_millilitres
    )
    return Lumen(torch.from_numpy(labels), sizes)


def enclosed_gas(
    hounsfield: np.ndarray, spacing: Spacing, least: float
) -> tuple[np.ndarray, list[float]]:
    from scipy import ndimage

    gas = np.stack([(image < _GAS) & _body(image) for image in hounsfield])
    labels, _ = ndimage.label(gas)
    owners, values = labels[gas], hounsfield[gas]
    sizes = np.bincount(owners, minlength=1) * math.prod(spacing) / 1000
    kept = [
        n
        for n in np.argsort(-sizes)[: np.count_nonzero(sizes >= max(least, 1e-9))]
        if sizes[n] < _LEAST_LUNG or np.median(values[owners == n]) < _LUNG
    ][:255]
    if not kept:
        raise ValueError(
            f"No colon was found: the body holds no region of gas of {least:g} ml or more. Check"
            " that the volume shows an insufflated colon, and is attenuation in 1/mm."
        )
    numbers = np.zeros(len(sizes), np.uint8)
    numbers[kept] = np.arange(1, len(kept) + 1)
    result = np.zeros(gas.shape, np.uint8)
    result[gas] = numbers[owners]
    return result, sizes[kept].tolist()


def _body(image: np.ndarray) -> np.ndarray:
    """Return the mask of all that the slice's large pieces of tissue enclose."""
    from scipy import ndimage

    pieces, count = ndimage.label(image > _BODY)
    areas = np.bincount(pieces.ravel())
    areas[0] = 0
    around, _ = ndimage.label(np.pad((areas < 0.3 * areas.max())[pieces], 1, constant_values=True))
    return (around != around[0, 0])[1:-1, 1:-1] & (count > 0)
