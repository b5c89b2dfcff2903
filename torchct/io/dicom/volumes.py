"""DICOM slices as a volume."""

import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from torchct.geometry.grid import Grid
from torchct.io.contents import Contents, Options, Pages
from torchct.io.dicom.series import Series, chosen_series
from torchct.io.dicom.slices import Slice, slices_in, values_of, with_pixels
from torchct.io.placement import Placement

_EVEN = 0.1  # of the spacing: slices that stray further from an even stack leave a gap
_IN_LINE = 0.25  # of a pixel
_LOSSY = {f"1.2.840.10008.1.2.4.{n}": "ISO_10918_1" for n in (50, 51)}
_LOSSY |= {"1.2.840.10008.1.2.4.81": "ISO_14495_1"}


def read_dicom(path: Path, options: Options) -> Contents:
    slices = slices_in(path, options)
    kept = [image for image in slices if not image.other_kind()]
    if not kept:
        raise ValueError(slices[0].other_kind())
    return _volume(kept, options, is_stack=len(slices) > 1)


def read_dicom_series(paths: Sequence[Path], options: Options) -> Contents:
    series: dict[str, list[Slice]] = {}
    for image in (image for path in paths for image in slices_in(path, options)):
        if image.get("Modality") and not image.other_kind():
            series.setdefault(str(image.get("SeriesInstanceUID")), []).append(image)
    if not series:
        raise ValueError("it holds no CT slices")
    listed = {
        uid: Series(
            str(slices[0].get("SeriesNumber", "")),
            str(slices[0].get("SeriesDescription", "")),
            f"{len(slices)} slices",
        )
        for uid, slices in series.items()
    }
    # A file that was copied twice is still one slice.
    slices = {
        (image.get("SOPInstanceUID", image.path), image.frame, *image.position()): image
        for image in series[chosen_series(listed, options)]
    }
    return _volume(list(slices.values()), options, is_stack=True)


def _volume(slices: list[Slice], options: Options, is_stack: bool) -> Contents:
    slices = sorted(slices, key=lambda image: image.position() @ image.axes()[2])
    first, grid = slices[0], _grid(slices[0])
    options.check_size(grid.shape)
    options.check_stream(shape := (len(slices), *grid.shape))
    for image in slices:
        if _grid(image) != grid or not np.allclose(image.axes(), first.axes(), atol=1e-3):
            raise ValueError(f"{image.name} differs from {first.name} in size or orientation")
        if image.units() != first.units():
            raise ValueError(f"{image.name} differs from {first.name} in its RescaleType")
    opened = lru_cache(1)(with_pixels)
    pages = Pages(shape, lambda n: values_of(slices[n], opened))
    array, axes = (pages, (0, 1, 2)) if is_stack else (pages.page(0), (0, 1))
    placement = _placement(slices, grid, options)
    return Contents(array, "image", first.units(), grid=grid, placement=placement, _axes=axes)


def _grid(image: Slice) -> Grid:
    if image.get("SamplesPerPixel", 1) != 1:
        raise ValueError("it is a colour picture, and holds no Hounsfield units")
    if image.frame is None and int(image.get("NumberOfFrames", 1)) > 1:
        raise ValueError("it holds several frames, but no functional groups to say where they lie")
    if image.get("ModalityLUTSequence"):
        raise ValueError("its values go through a ModalityLUTSequence, which is not read")
    if not image.get("PixelSpacing"):
        raise ValueError("it has no PixelSpacing, so its size in mm is unknown")
    height, width = map(float, image.get("PixelSpacing"))
    if not math.isclose(height, width, rel_tol=1e-4):
        raise ValueError(f"its pixels are {height} x {width} mm: resample them to squares")
    return Grid((image.get("Rows"), image.get("Columns")), width)


def _placement(slices: list[Slice], grid: Grid, options: Options) -> Placement:
    positions, axes = np.array([image.position() for image in slices]), slices[0].axes()
    thickness = float(slices[0].get("SliceThickness", 0))
    step, heights = axes[2] * (thickness or 1), None
    if len(slices) > 1:
        along = (positions - positions[0]) @ axes[2]
        is_even = _is_even(along, slices, options)
        step = (positions[-1] - positions[0]) / (len(slices) - 1)
        places = along * (len(slices) - 1) / along[-1]
        strays = np.linalg.norm(positions - positions[0] - places[:, None] * step, axis=1)
        if strays.max() > _IN_LINE * grid.spacing:
            raise ValueError(
                f"{slices[strays.argmax()].name} lies {strays.max():.3g} mm beside the line through"
                " the first and last slices, so they are no stack. Give each part by itself"
            )
        heights = None if is_even else places
    affine = np.eye(4)
    affine[:3] = np.c_[axes[:2].T * grid.spacing, step, positions[0]]
    return Placement(affine, _header(slices), heights, thickness or None)


def _is_even(along: np.ndarray, slices: list[Slice], options: Options) -> bool:
    gaps = np.diff(along)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    if gaps[n := gaps.argmin()] < 1e-3:
        raise ValueError(
            f"{slices[n].name} and {slices[n + 1].name} lie at the same position. Keep one"
        )
    drift = np.abs(along - np.linspace(0, along[-1], len(along)))
    if abs(gaps[n := np.abs(gaps - usual).argmax()] - usual) > _EVEN * usual:
        problem = (
            f"there is a gap of {gaps[n]:.4g} mm between {slices[n].name} and {slices[n + 1].name},"
            f" where slices are {usual:.4g} mm apart. Add the missing ones, or pass"
        )
    elif drift.max() > _EVEN * usual:
        problem = (
            f"the slices' spacing changes, so that {slices[drift.argmax()].name} lies"
            f" {drift.max():.3g} mm from its place in an even stack. Pass"
        )
    else:
        return True
    if not options.allow_gaps:
        raise ValueError(f"{problem} read.allow_gaps=true")
    return False


def _header(slices: list[Slice]) -> Any:
    """Return the first slice's header, marked as lossy if any slice had lossy compression."""
    header = slices[0].parts[-1]
    for other in (image.parts[-1] for image in slices):
        method = _LOSSY.get(other.file_meta.get("TransferSyntaxUID"))
        if method or other.get("LossyImageCompression") == "01":
            header.LossyImageCompression = "01"
            header.LossyImageCompressionRatio = other.get("LossyImageCompressionRatio")
            header.LossyImageCompressionMethod = other.get("LossyImageCompressionMethod") or method
            break
    return header
