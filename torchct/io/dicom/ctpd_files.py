"""The files of a DICOM-CT-PD series, one a view, by the numbers of their private tags.

A series has tens of thousands, so each is parsed once, and only what varies is kept of it.
"""

import os
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from struct import unpack
from typing import Any

import numpy as np

from torchct.io.contents import reading

_IS_IMPLICIT = {"1.2.840.10008.1.2": True, "1.2.840.10008.1.2.1": False}
_PIXELS, _SYNTAX, _INSTANCE = 0x7FE00010, 0x00020010, 0x00200013
_DIRECTORY = 0x00041220  # of a DICOMDIR
_SERIES = 0x0020000E, 0x00200011, 0x0008103E  # its UID, number and description
_ANGLE, _HEIGHT, _PHOTONS = 0x70311001, 0x70311002, 0x70331065
_SHIFTS, _SLOPE, _INTERCEPT = (0x7033100B, 0x7033100C, 0x7033100D), 0x00281053, 0x00281052


class Tag(IntEnum):
    """The tags whose values are the same in every view."""

    Manufacturer = 0x00080070
    OldWaterAttenuationCoefficient = 0x00180061
    Rows = 0x00280010
    Columns = 0x00280011
    BitsAllocated = 0x00280100
    PixelRepresentation = 0x00280103
    DetectorElementTransverseSpacing = 0x70291002
    DetectorElementAxialSpacing = 0x70291006
    DetectorShape = 0x7029100B
    NumberofDetectorRows = 0x70291010
    NumberofDetectorColumns = 0x70291011
    DetectorFocalCenterRadialDistance = 0x70311003
    ConstantRadialDistance = 0x70311031
    DetectorCentralElement = 0x70311033
    FlyingFocalSpotMode = 0x7033100E
    SpectrumIndex = 0x70331063
    TypeofProjectionData = 0x70371009
    TypeofProjectionGeometry = 0x7037100A
    BeamHardeningCorrectionFlag = 0x70391003
    GainCorrectionFlag = 0x70391004
    DarkFieldCorrectionFlag = 0x70391005
    FlatFieldCorrectionFlag = 0x70391006
    BadPixelCorrectionFlag = 0x70391007
    ScatterCorrectionFlag = 0x70391008
    LogFlag = 0x70391009
    WaterAttenuationCoefficient = 0x70411001


_CONSTANTS = tuple(map(int, Tag))
VIEW = np.dtype(
    [(name, "f8") for name in ("instance", "angle", "z", "slope", "intercept")]
    + [("pixels", "f8"), ("photons", "f8"), ("photon_count", "f8"), ("shifts", "f8", 3)]
)


@dataclass
class Views:
    """A series. `first` is its first file's raw elements, by tag; empty, if it holds images."""

    number: str
    description: str
    first: dict[int, Any]
    paths: list[Path] = field(default_factory=list)
    numbers: array = field(default_factory=lambda: array("d"))
    misfit: str | None = None

    def table(self) -> np.ndarray:
        """Return a `VIEW` for each file. Its pixels and photons are offsets into the file."""
        return np.frombuffer(self.numbers, VIEW)

    def text(self, tag: Tag) -> str:
        return _text(self.first.get(tag)).upper()

    def reals(self, tag: Tag, count: int = 1) -> tuple[float, ...]:
        return _reals(self._needed(tag), count)

    def whole(self, tag: Tag) -> int:
        element = self._needed(tag)
        return (
            int(_text(element)) if element.VR == "IS" else int.from_bytes(element.value, "little")
        )

    def _needed(self, tag: Tag) -> Any:
        if not getattr(self.first.get(tag), "value", None):
            raise ValueError(f"it has no {tag.name} ({tag >> 16:04X},{tag & 0xFFFF:04X})")
        return self.first[tag]


def is_view(path: Path) -> bool:
    try:
        return _is_view(_elements(path)[0])
    except Exception:  # the reader of images will say what is wrong with it
        return False


def series_in(paths: Sequence[Path]) -> dict[str, Views]:
    """Group the files into series by UID, or by folder if a converter gave each view its own."""
    uids = [_text(_elements(path)[0].get(_SERIES[0])) for path in paths[:8] if is_view(path)]
    by_folder = len(set(uids)) == len(uids) > 2
    series: dict[str, Views] = {}
    for path in paths:
        with reading(path):
            elements, pixels = _elements(path)
            uid, number, description = (_text(elements.get(tag)) for tag in _SERIES)
            has_view = _is_view(elements)
            if _DIRECTORY in elements:
                continue
            if not (has_view or uid):
                raise ValueError("it is cut short, or belongs to no series")
            uid = str(path.parent) if by_folder and has_view else uid
            if uid not in series:
                series[uid] = Views(number, description, elements if has_view else {})
            if has_view != bool(series[uid].first):
                raise ValueError("it is cut short, or its series mixes views and images")
            series[uid].paths.append(path)
            if has_view:
                _add(series[uid], elements, pixels)
    return series


def _is_view(elements: dict[int, Any]) -> bool:
    return _ANGLE in elements and Tag.NumberofDetectorColumns in elements


def _elements(path: Path) -> tuple[dict[int, Any], tuple[int, int] | None]:
    """Return the raw elements by tag, and the pixels' offset and bytes if not compressed."""
    from pydicom.filereader import data_element_generator

    with path.open("rb") as file:
        file.seek(0 if file.read(132)[128:] != b"DICM" else 132)
        meta = data_element_generator(file, False, True, lambda tag, *_: tag >> 16 != 2)
        syntax = _text({int(e.tag): e for e in meta}.get(_SYNTAX)) or "1.2.840.10008.1.2"
        is_implicit = _IS_IMPLICIT.get(syntax, False)
        stop = _PIXELS.__eq__
        found = data_element_generator(file, is_implicit, True, lambda tag, *_: stop(tag))
        elements = {int(element.tag): element for element in found}
        start = file.tell() + (8 if is_implicit else 12)
        size = os.fstat(file.fileno()).st_size - start
    return elements, (start, size) if syntax in _IS_IMPLICIT else None


def _add(views: Views, elements: dict[int, Any], pixels: tuple[int, int] | None) -> None:
    if pixels is None:
        raise ValueError("it is compressed. Unpack the series, as gdcmconv --raw does")
    for tag in _CONSTANTS:
        own, first = (getattr(e.get(tag), "value", None) for e in (elements, views.first))
        if own != first and not views.misfit:
            views.misfit = (
                f"{views.paths[-1].name} and {views.paths[0].name} differ in {Tag(tag).name}"
            )
    if pixels[1] < 2 * views.whole(Tag.Rows) * views.whole(Tag.Columns):
        raise ValueError("it is cut short")
    if not _text(elements.get(_SLOPE)):
        raise ValueError("it has no RescaleSlope, without which its pixels are no line integrals")
    photons, nan = elements.get(_PHOTONS), float("nan")
    views.numbers.extend(
        (
            float(_text(elements.get(_INSTANCE)) or nan),
            *(_reals(elements.get(tag), 1, nan)[0] for tag in (_ANGLE, _HEIGHT)),
            float(_text(elements[_SLOPE])),
            float(_text(elements.get(_INTERCEPT)) or 0),
            pixels[0],
            *((photons.value_tell, photons.length / 4) if photons else (0, 0)),
            *(_reals(elements.get(tag), 1, nan)[0] for tag in _SHIFTS),
        )
    )


def _text(element: Any) -> str:
    return (element.value or b"").decode("latin-1").strip(" \0") if element else ""


def _reals(element: Any, count: int, missing: float = 0.0) -> tuple[float, ...]:
    if not (element and element.value):
        return (missing,) * count
    if element.VR == "DS":
        return tuple(map(float, _text(element).split("\\")))
    return unpack(f"<{count}{'d' if len(element.value) == 8 * count else 'f'}", element.value)
