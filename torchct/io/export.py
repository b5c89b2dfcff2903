"""A volume's values as a file stores them, made a slice at a time."""

import mmap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchct._checks import finite_number, one_of, positive_number
from torchct._findings import doubt

_LEVELS = 65535
_SYMBOLS = {"hu": "HU", "attenuation": "1/mm"}


def label_of(units: str) -> str:
    """Return the words by which our own files are known again."""
    return f"torchct: {_SYMBOLS[units]}"


def units_labelled(label: object) -> str | None:
    return next((units for units in _SYMBOLS if label == label_of(units)), None)


def checked_window(prefix: str, units: str, dtype: str | None, window: Any) -> Any:
    """Check an export's settings, whose names have that prefix, and return its window."""
    one_of(f"{prefix}units", units, _SYMBOLS)
    one_of(f"{prefix}dtype", dtype, (None, "float32", "uint16"))
    if window is None:
        return None
    is_pair = np.ndim(window) == 1 and len(window) == 2
    ends = tuple(float(finite_number(f"{prefix}window", end)) for end in window) if is_pair else ()
    if not (ends and ends[0] < ends[1]):
        raise ValueError(f"{prefix}window must be [low,high] in {_SYMBOLS[units]}, not {window}.")
    return ends


def slices_of(array: Any) -> Iterator[np.ndarray]:
    """Yield the planes of two or three axes. Those of a mapped file do not pile up in memory."""
    mapping = array = array if hasattr(array, "shape") else np.asarray(array)
    while isinstance(mapping, np.ndarray):
        is_shared, mapping = getattr(mapping, "mode", "c") != "c", mapping.base
    for n in range(len(array)) if len(array.shape) == 3 else [...]:
        plane = array[n]
        yield (
            plane.detach().cpu().float().numpy() if isinstance(plane, Tensor) else np.asarray(plane)
        )
        if isinstance(mapping, mmap.mmap) and is_shared and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)


@dataclass(frozen=True)
class Export:
    """An `image` in 1/mm, and how it is to be stored.

    Attributes:
        dtype: None keeps the image's own precision.
        window: the values, in `units`, that are stored as the least and the greatest uint16.
    """

    image: Any
    water: float
    units: str = "hu"
    dtype: str | None = None
    window: Sequence[float] | None = None

    def __post_init__(self) -> None:
        positive_number("water", self.water)
        object.__setattr__(self, "window", checked_window("", self.units, self.dtype, self.window))

    @property
    def shape(self) -> tuple[int, ...]:
        return (1, *self.image.shape)[-3:]

    @property
    def symbol(self) -> str:
        return _SYMBOLS[self.units]

    @property
    def stored_type(self) -> np.dtype:
        return np.dtype(self.dtype or next(self.values()).dtype)

    @property
    def ends(self) -> Sequence[float] | None:
        """The window as it is used, which by default holds every value."""
        if self.dtype != "uint16":
            return None
        low, high = self.window or self.extremes
        return low, high if high > low else low + 1

    @property
    def scale(self) -> tuple[float, float] | None:
        """The slope and the intercept that turn stored whole numbers into `units`."""
        return ((ends[1] - ends[0]) / _LEVELS, ends[0]) if (ends := self.ends) else None

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value. Whole numbers need them to be finite."""
        ends = np.array([(plane.min(), plane.max()) for plane in self.values()])
        if not np.isfinite(ends).all():
            count = sum(int((~np.isfinite(plane)).sum()) for plane in self.values())
            raise ValueError(
                f"The image holds {count} NaN or infinite values, which DICOM and uint16 cannot."
                " Replace them, or write NIfTI or TIFF in float32."
            )
        return float(ends.min()), float(ends.max())

    def values(self) -> Iterator[np.ndarray]:
        for plane in slices_of(self.image):
            if self.units == "hu":
                yield plane * np.float32(1000 / self.water) - 1000
            else:
                yield plane * np.float32(1)

    def stored(self) -> Iterator[np.ndarray]:
        if (scale := self.scale) is None:
            return (plane.astype(self.dtype or plane.dtype, copy=False) for plane in self.values())
        (slope, low), (least, greatest) = scale, self.extremes
        if least < low - slope / 2 or greatest > low + (_LEVELS + 0.5) * slope:
            doubt(
                f"The values run from {least:.4g} to {greatest:.4g} {self.symbol}, and those"
                " outside the window were clipped to its ends."
            )
        levels = (np.rint((plane.astype(np.float64) - low) / slope) for plane in self.values())
        return (plane.clip(0, _LEVELS).astype(np.uint16) for plane in levels)
