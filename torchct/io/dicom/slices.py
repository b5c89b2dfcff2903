"""The slices in a DICOM file: one, or the frames of an enhanced file."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchct.io.contents import Options, reading

# The functional groups whose attributes a single slice has at its top.
_GROUPS = (
    *("PixelMeasuresSequence", "PlanePositionSequence", "PlaneOrientationSequence"),
    *("PixelValueTransformationSequence", "CTImageFrameTypeSequence", "FrameContentSequence"),
)
_NO_SLICE = {"LOCALIZER", "SCREEN SAVE", "PROJECTION IMAGE", "MIP", "MINIP", "VRT"}
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
_AXIAL = 1, 0, 0, 0, 1, 0


@dataclass(frozen=True)
class Slice:
    """One slice. `parts` are the data sets that describe it, from its own to the file's."""

    path: Path
    parts: tuple[Any, ...]
    frame: int | None = None

    @property
    def name(self) -> str:
        return self.path.name + ("" if self.frame is None else f", frame {self.frame + 1}")

    def get(self, keyword: str, default: Any = None) -> Any:
        found = (part.get(keyword) for part in self.parts)
        return next((value for value in found if value not in (None, "")), default)

    def position(self) -> np.ndarray:
        return np.array(
            self.get("ImagePositionPatient") or (0, 0, self.get("SliceLocation", 0)), float
        )

    def axes(self) -> np.ndarray:
        """Return the unit vectors along a row, down a column, and normal to the slice."""
        right, down = np.array(self.get("ImageOrientationPatient") or _AXIAL, float).reshape(2, 3)
        return np.array([right, down, np.cross(right, down)])

    def other_kind(self) -> str | None:
        """Return why this is not a CT slice, or None if it is one."""
        if self.get("Modality", "CT") != "CT":
            return f"its modality is {self.get('Modality')}, and only CT has Hounsfield units"
        kinds = self.get("FrameType") or self.get("ImageType", ())
        if named := _NO_SLICE.intersection([kinds] if isinstance(kinds, str) else kinds):
            return f"its ImageType is {min(named)}, which is no slice"
        if self.get("SOPClassUID") == _SECONDARY_CAPTURE and not self.get("PixelSpacing"):
            return "it is a captured screen, such as a dose report, and no slice"
        return None if self.get("Rows") else "it holds no image, and may be cut short"

    def units(self) -> str | None:
        """Return the units of the values. A CT image that names no others is in HU."""
        name = str(self.get("RescaleType", "HU")).strip().upper()
        if name == "US" or self.get("RescaleIntercept") is None:  # unspecified
            return None
        if name == "1/MM":
            return "attenuation"
        return "hu" if name in ("HU", "H.U.") or name.startswith("HOUN") else name


def slices_in(path: Path, options: Options) -> list[Slice]:
    import pydicom

    with reading(path):
        header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        count = int(header.get("NumberOfFrames") or 1)
        frames = header.get("PerFrameFunctionalGroupsSequence") or ()
        if not frames:
            return [Slice(path, (header,))]
        options.check_size((count, header.get("Rows", 1), header.get("Columns", 1)))
        if len(frames) != count:
            raise ValueError(f"it has {count} frames, but describes {len(frames)}")
        shared = [
            part for g in header.get("SharedFunctionalGroupsSequence") or () for part in _parts(g)
        ]
        return [Slice(path, (*_parts(own), *shared, header), n) for n, own in enumerate(frames)]


def _parts(groups: Any) -> list[Any]:
    return [groups.get(name)[0] for name in _GROUPS if groups.get(name)]


def with_pixels(path: Path) -> Any:
    import pydicom

    dataset = pydicom.dcmread(path, force=True)
    dataset.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
    syntax = dataset.file_meta.TransferSyntaxUID
    if "PixelData" not in dataset:
        raise ValueError("it has no pixels, and may be cut short")
    if syntax.is_compressed and not pydicom.pixels.get_decoder(syntax).is_available:
        raise ValueError(f"it is compressed as {syntax.name}. Run: pip install 'pylibjpeg[all]'")
    return dataset


def values_of(image: Slice, opened: Any) -> np.ndarray:
    """Return the rescaled values, with air for the padding. `opened` gives a file's data set."""
    import pydicom

    with reading(image.path), warnings.catch_warnings(action="ignore"):
        stored = pydicom.pixels.pixel_array(opened(image.path), index=image.frame)
        slope, intercept = image.get("RescaleSlope") or 1, image.get("RescaleIntercept", 0)
        values = stored * float(slope) + float(intercept)
        if (padding := image.get("PixelPaddingValue")) is not None:
            low, high = sorted((padding, image.get("PixelPaddingRangeLimit", padding)))
            values[(stored >= low) & (stored <= high)] = -1000 * (image.units() in ("hu", None))
        return values
