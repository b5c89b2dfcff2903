"""Reading DICOM slices and series."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchct.geometry.grid import Grid
from torchct.io.contents import Contents, Options, Pages, reading
from torchct.io.placement import Placement

_AXIAL = 1, 0, 0, 0, 1, 0
_EVEN = 0.1  # of the spacing: slices that stray further from an even stack leave a gap


def is_dicom(start: bytes) -> bool:
    """With the usual preamble, or starting at once with group 2 or 8."""
    return start[128:132] == b"DICM" or (start[:2] in (b"\2\0", b"\x08\0") and start[3:4] == b"\0")


def read_dicom(paths: Sequence[Path], options: Options, is_series: bool) -> Contents:
    headers = {path: _header(path) for path in paths}
    if is_series:
        headers = _one_series(headers, options)
    paths = sorted(headers, key=lambda path: _position(headers[path]) @ _axes(headers[path])[2])
    first = headers[paths[0]]
    grid = _grid(first)
    options.check_size((len(paths), *grid.shape))
    for path in paths:
        aligned = np.allclose(_axes(headers[path]), _axes(first), atol=1e-3)
        if _grid(headers[path]) != grid or not aligned:
            raise ValueError(f"{path.name} differs from {paths[0].name} in size or orientation")
    placement = _placement(
        [headers[path] for path in paths], [path.name for path in paths], options
    )
    pages = Pages((len(paths), *grid.shape), lambda n: _hounsfield(paths[n]))
    array, axes = (pages, (0, 1, 2)) if is_series else (pages.page(0), (0, 1))
    return Contents(array, "image", "hu", grid=grid, placement=placement, _axes=axes)


def _header(path: Path) -> Any:
    import pydicom

    with reading(path):
        return pydicom.dcmread(path, stop_before_pixels=True, force=True)


def _one_series(headers: dict[Path, Any], options: Options) -> dict[Path, Any]:
    series: dict[str, dict[Path, Any]] = {}
    for path, header in headers.items():
        if (
            header.get("Modality") == "CT"
            and "Rows" in header
            and "LOCALIZER" not in header.get("ImageType", ())
        ):
            series.setdefault(str(header.get("SeriesInstanceUID")), {})[path] = header
    if not series:
        raise ValueError("it holds no CT slices")
    samples = {uid: next(iter(files.values())) for uid, files in series.items()}
    names = {uid: (uid, str(header.get("SeriesNumber"))) for uid, header in samples.items()}
    chosen = [uid for uid in series if options.series is None or str(options.series) in names[uid]]
    if len(chosen) != 1:
        listed = "".join(
            f"\n  number {names[uid][1]}, {len(files)} slices,"
            f" {str(samples[uid].get('SeriesDescription', ''))!r}, UID {uid}"
            for uid, files in series.items()
        )
        raise ValueError(f"choose one series by its number or UID, with read.series:{listed}")
    # A file that was copied twice is still one slice.
    by_slice = {
        (h.get("SOPInstanceUID", p), *_position(h)): p for p, h in series[chosen[0]].items()
    }
    return {path: headers[path] for path in by_slice.values()}


def _grid(header: Any) -> Grid:
    if header.get("Modality", "CT") != "CT":
        raise ValueError(f"its modality is {header.Modality}, and only CT has Hounsfield units")
    if int(header.get("NumberOfFrames") or 1) > 1 or header.get("SamplesPerPixel", 1) != 1:
        raise ValueError(
            "it holds several frames or colours. Convert it to NIfTI, or to single slices"
        )
    if not header.get("PixelSpacing"):
        raise ValueError("it has no PixelSpacing, so its size in mm is unknown")
    height, width = map(float, header.PixelSpacing)
    if not math.isclose(height, width, rel_tol=1e-4):
        raise ValueError(f"its pixels are {height} x {width} mm: resample them to squares")
    return Grid((header.Rows, header.Columns), width)


def _position(header: Any) -> np.ndarray:
    return np.array(
        header.get("ImagePositionPatient") or (0, 0, header.get("SliceLocation") or 0), float
    )


def _axes(header: Any) -> np.ndarray:
    right, down = np.array(header.get("ImageOrientationPatient") or _AXIAL, float).reshape(2, 3)
    return np.array([right, down, np.cross(right, down)])


def _placement(headers: list[Any], names: list[str], options: Options) -> Placement:
    first, positions = headers[0], np.array([_position(header) for header in headers])
    axes, heights = _axes(first), None
    step = axes[2] * float(first.get("SliceThickness") or 1)
    if len(headers) > 1:
        gaps = np.diff(positions @ axes[2])
        usual = np.sort(gaps)[(len(gaps) - 1) // 2]
        if gaps.min() < 1e-3:
            n = gaps.argmin()
            raise ValueError(f"{names[n]} and {names[n + 1]} lie at the same position. Keep one")
        step = (positions[-1] - positions[0]) / len(gaps)
        if abs(gaps[n := np.abs(gaps - usual).argmax()] - usual) > _EVEN * usual:
            if not options.allow_gaps:
                raise ValueError(
                    f"there is a gap of {gaps[n]:.4g} mm between {names[n]} and {names[n + 1]},"
                    f" where slices are {usual:.4g} mm apart. Add the missing ones, or pass"
                    " read.allow_gaps=true"
                )
            heights = np.r_[0, gaps.cumsum()] / gaps.mean()
    affine = np.eye(4)
    affine[:3] = np.c_[axes[:2].T * _grid(first).spacing, step, positions[0]]
    return Placement(affine, first, heights)


def _hounsfield(path: Path) -> np.ndarray:
    import pydicom

    with reading(path), warnings.catch_warnings(action="ignore"):
        dataset = pydicom.dcmread(path, force=True)
        dataset.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
        syntax = dataset.file_meta.TransferSyntaxUID
        if "PixelData" not in dataset:
            raise ValueError("it has no pixels, and may be cut short")
        if syntax.is_compressed and not pydicom.pixels.get_decoder(syntax).is_available:
            raise ValueError(
                f"it is compressed as {syntax.name}. Run: pip install 'pylibjpeg[all]'"
            )
        stored = dataset.pixel_array
        slope, intercept = dataset.get("RescaleSlope") or 1, dataset.get("RescaleIntercept") or 0
        hounsfield = stored * float(slope) + float(intercept)
        if (padding := dataset.get("PixelPaddingValue")) is not None:
            limit = dataset.get("PixelPaddingRangeLimit")
            low, high = sorted((padding, padding if limit is None else limit))
            hounsfield[(stored >= low) & (stored <= high)] = -1000
        return hounsfield
