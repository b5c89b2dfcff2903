"""Zeiss's .txrm, an OLE2 file that holds the views, their flats and their geometry.

Its pictures are as the source sees them, with the lowest row first, as ours are.
"""

import math
import weakref
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchct._findings import doubt, note
from torchct.geometry.cone import ConeBeam
from torchct.geometry.scans import ParallelBeam
from torchct.io.angles import in_radians
from torchct.io.contents import Contents, Options, Pages, as_real
from torchct.io.decoded import DecodedFrames
from torchct.io.motion import with_motion
from torchct.io.scanners.frames import BY_VECTORS

_TYPES = {5: "<u2", 10: "<f4"}
_CONE, _PROJECTIONS = 1, 0
_VIEWS_IN_A_FOLDER = 100
_STEADY = 0.25  # cells by which a change of the distances may move the picture's edge


def is_ole(start: bytes) -> bool:
    return start.startswith(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1")


def scans_among(paths: list[Path]) -> list[Path]:
    """Leave out volumes, single pictures, and the few views that are taken to track drift."""
    scans = (path for path in paths if path.suffix.lower() == ".txrm")
    return [path for path in scans if not path.stem.lower().endswith("_drift")]


def read_zeiss(path: Path, options: Options) -> Contents:
    file = _Streams(path, options)
    if "ImageInfo/NoOfImages" not in file:
        raise ValueError("it is an OLE2 file, as Zeiss's are, but has no ImageInfo/NoOfImages")
    views = _views(file, options)
    count, rows, channels = views.shape
    if count == 1 and options.kind == "counts":  # A picture that is given as a flat or a dark.
        return Contents(views, _axes=(1, 0, 2))
    if count == 1 or file.whole("ImageInfo/AcquisitionMode", _PROJECTIONS) != _PROJECTIONS:
        raise ValueError("it holds a volume or a picture, and no views. Give the scan's .txrm file")
    angles = in_radians(-file.reals("ImageInfo/Angles", count), "degrees")
    if (pixel := file.reals("ImageInfo/PixelSize", 1).item() / 1000) <= 0:
        raise ValueError(f"its ImageInfo/PixelSize is {1000 * pixel:g}, and must be above 0")
    centres = (f"{group}/CenterShift" for group in ("AutoRecon", "ReconSettings"))
    offset = 0 - next((file.reals(name, 1).item() for name in centres if name in file), 0.0)
    keys: dict[str, Any] = {"offset": "auto"}
    if file.whole("ImageInfo/XrayGeometry", _CONE) == _CONE:
        near, far = _distances(file, count, channels)
        pitch, keys["direction"] = pixel * far / near, "auto"
        scan: Any = ConeBeam(angles, rows, channels, pitch, pitch, near, far, offset=offset)
    else:
        scan, keys["slice_spacing"] = ParallelBeam(angles, channels, pixel, offset), pixel
    note("found", "The pictures were taken as the source sees them, with the lowest row first.")
    contents = Contents(
        _at_one_exposure(views, file),
        "counts",
        scan=scan,
        flats=_flats(file, (rows, channels), options),
        _axes=(1, 0, 2),
        _geometry=keys,
        _world=np.eye(4),
    )
    # A picture is to be moved by its shifts, so its detector lay that far along.
    names = (f"Alignment/{axis}-Shifts" for axis in "XY")
    shifts = [file.reals(name, count) if name in file else np.zeros(count) for name in names]
    if (np.abs(shifts).max(1) > (channels, rows)).any():
        raise ValueError("its Alignment shifts move a view off the detector")
    return with_motion(contents, np.transpose(shifts))


class _Streams:
    """The file's streams, by their names in any case."""

    def __init__(self, path: Path, options: Options) -> None:
        import olefile

        self._file, self._options = olefile.OleFileIO(str(path)), options
        self._size = path.stat().st_size
        weakref.finalize(self, self._file.close)

    def __contains__(self, name: str) -> bool:
        return bool(self._file.exists(name))

    def check(self, name: str, dtype: Any, count: int) -> None:
        if name not in self:
            raise ValueError(f"it has no {name}, and may be cut short")
        if (
            not count * np.dtype(dtype).itemsize
            <= (size := self._file.get_size(name))
            <= self._size
        ):
            raise ValueError(f"its {name} has {size} bytes, where {count} values are needed")
        self._options.check_size([size // 4])

    def values(self, name: str, dtype: Any, count: int) -> np.ndarray:
        self.check(name, dtype, count)
        if len(raw := self._file.openstream(name).read()) < count * np.dtype(dtype).itemsize:
            raise ValueError(f"its {name} is cut short")
        return np.frombuffer(raw, dtype, count)

    def whole(self, name: str, default: int | None = None) -> int:
        if default is not None and name not in self:
            return default
        return self.values(name, "<u4", 1).item()

    def reals(self, name: str, count: int) -> np.ndarray:
        if not np.isfinite(values := self.values(name, "<f4", count)).all():
            raise ValueError(f"its {name} holds a value that is not finite")
        return values.astype(np.float64)

    def type_of(self, group: str) -> str:
        if (code := self.whole(f"{group}/DataType")) not in _TYPES:
            raise ValueError(f"its {group}/DataType is {code}, and only 5 and 10 are read")
        return _TYPES[code]

    def picture(self, name: str, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
        return self.values(name, dtype, math.prod(shape)).reshape(shape)


def _views(file: _Streams, options: Options) -> Pages:
    sides = (file.whole(f"ImageInfo/{key}") for key in ("NoOfImages", "ImageHeight", "ImageWidth"))
    count, *shape = sides
    options.check_size(shape)
    options.check_stream((count, *shape))
    if 0 < (taken := file.whole("ImageInfo/ImagesTaken", count)) < count:
        doubt(f"The scan was stopped after {taken} of its {count} views.")
        count = taken
    if 0 in (count, *shape):
        raise ValueError(f"it claims {count} pictures of {shape[0]} x {shape[1]}")
    dtype = file.type_of("ImageInfo")

    def name(n: int) -> str:
        return f"ImageData{n // _VIEWS_IN_A_FOLDER + 1}/Image{n + 1}"

    for n in range(count):
        file.check(name(n), dtype, math.prod(shape))
    return Pages(
        (count, *shape),
        lambda n: file.picture(name(n), dtype, tuple(shape)),
        decoded=DecodedFrames(count),
    )


def _distances(file: _Streams, count: int, channels: int) -> tuple[float, float]:
    near, beyond = (np.abs(file.reals(f"ImageInfo/{end}toRADistance", count)) for end in "SD")
    if not near.all():
        raise ValueError("its ImageInfo/StoRADistance is 0")
    magnification = (near + beyond) / near
    if np.ptp(magnification) / magnification.mean() * channels / 2 > _STEADY:
        raise ValueError(f"its distances change from view to view, which is not read. {BY_VECTORS}")
    return near.mean().item(), (near + beyond).mean().item()


def _at_one_exposure(views: Pages, file: _Streams) -> Pages:
    """A flat sample's edge-on views may have been exposed for longer."""
    if (name := "ImageInfo/ExpTimes") not in file:
        return views
    if (times := file.reals(name, views.shape[0])).min() <= 0 or not np.ptp(times):
        return views
    note("mended", f"The views were scaled to the shortest exposure, of {times.min():.3g} s.")
    gains = (times.min() / times).astype(np.float32)
    return replace(views, convert=lambda n, values: values * gains[n])


def _flats(file: _Streams, shape: tuple[int, int], options: Options) -> Tensor | None:
    if file.whole("ImageInfo/OriginalDataRefCorrected", 0):
        return None
    group, names = "MultiReferenceData", list[str]()
    while (name := f"{group}/Image{len(names) + 1}") in file:
        names.append(name)
    if not names:
        group, names = "ReferenceData", ["ReferenceData/Image"]
    if names[0] not in file:
        return None
    options.check_size((len(names), *shape))
    return as_real(np.stack([file.picture(name, file.type_of(group), shape) for name in names]))
