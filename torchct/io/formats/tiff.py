"""Reading TIFF images and stacks."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchct.io.contents import Contents, Options, Pages, reading
from torchct.io.decoded import DecodedFrames
from torchct.io.formats.imagej import calibration, with_its_scale
from torchct.io.links import Links

_Plane = Callable[[], np.ndarray]


def is_tiff(start: bytes) -> bool:
    return start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def read_tiff(path: Path, options: Options) -> Contents:
    pages, about = open_tiff(path, options)
    array = pages if about["is_stack"] else pages[(slice(None),) * 3][0]
    return with_its_scale(Contents(array, _slices_first=False), about, options)


def open_tiff(path: Path, options: Options, is_alone: bool = False) -> tuple[Pages, dict[str, Any]]:
    """Return a file's images and ImageJ's entries. If it `is_alone`, ignore files it names."""
    import tifffile

    with tifffile.TiffFile(path, is_ome=False if is_alone else None) as file:
        about = dict(file.imagej_metadata or {})
        whole = [s for s in file.series if not s.keyframe.is_reduced] or file.series
        planes = []
        for series in whole:
            options.check_size(series.shape[-2:], series.dtype.itemsize)
            stack = math.prod(series.shape[:-2]), *series.shape[-2:]
            options.check_stream(stack, series.dtype.itemsize)
            _check_one_channel(series, about, file)
            if series.shape[-2:] != (shape := whole[0].shape[-2:]):
                raise ValueError(f"it holds images of {shape} and of {series.shape[-2:]}. Save one")
            planes += _planes(series, path, file, options)
            options.check_stream((len(planes), *shape))
        if about.get("images", len(planes)) != len(planes):
            raise ValueError("it is cut short")
        about["is_stack"] = len(planes) > 1 or whole[0].ndim > 2
        about["resolution"] = whole[0].keyframe.resolution
    calibrated = calibration(about)
    pages = Pages(
        (len(planes), *shape),
        lambda n: planes[n](),
        lambda _, part: calibrated(part),
        in_threads=True,
        decoded=DecodedFrames(len(planes)),
    )
    return pages, about


def _check_one_channel(series: Any, about: dict[str, Any], file: Any) -> None:
    sides = dict(zip(series.axes, series.shape, strict=True))
    is_picture = "S" in sides and series.dtype == np.uint8 and not file.is_shaped
    if series.axes.endswith("S") or is_picture:
        raise ValueError("it is a colour picture. Save the values themselves")
    # Programs that are not told what a stack's axis is call it channels.
    is_coloured = file.is_ome or about.get("mode") in ("composite", "color")
    if sum(n > 1 for n in series.shape[:-2]) > 1 or (is_coloured and 1 < sides.get("C", 1) <= 4):
        raise ValueError(
            f"its axes are {series.axes} {series.shape}, with several channels or times. Save one"
        )


def _planes(series: Any, path: Path, file: Any, options: Options) -> list[_Plane]:
    """Return a reader for each image. Uncompressed ones are mapped, so a few rows are cheap."""
    count, shape, pages = math.prod(series.shape[:-2]), series.shape[-2:], list(series.pages)
    if any(page is None for page in pages):
        raise ValueError("some of its images are missing")
    others = {page.parent.filehandle.path for page in pages if page.parent is not file}
    for other in others:
        Links(path, options).checked(Path(other))
    dtype, size = (
        series.dtype.newbyteorder(file.byteorder),
        math.prod(shape) * series.dtype.itemsize,
    )
    start = None if others else series.dataoffset
    ends = (page.dataoffsets[-1] + page.databytecounts[-1] for page in pages if not others)
    if max((start or 0) + count * size * (start is not None), *ends, 0) > path.stat().st_size:
        raise ValueError("it is cut short")
    if start is not None:
        return [partial(np.memmap, path, dtype, "r", start + n * size, shape) for n in range(count)]
    if len(pages) == count and not others:
        return [partial(_decoded, path, page.index, page.offset) for page in pages]
    options.check_size(series.shape, series.dtype.itemsize)
    return [partial(np.asarray, plane) for plane in series.asarray().reshape(-1, *shape)]


def _decoded(path: Path, index: int, offset: int) -> np.ndarray:
    """Go straight to the page's offset, since finding it by its index reads all pages before it."""
    import tifffile

    with reading(path), tifffile.TiffFile(path, is_ome=False) as file:
        if not offset:  # Some writers leave out the headers of later pages.
            return file.pages[index].asarray()
        file.filehandle.seek(offset)
        return tifffile.TiffPage(file, index).asarray()
