"""MetaImage files (.mha, .mhd), in which RTK keeps projections."""

import math
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchct.io.contents import Options, reading
from torchct.io.links import Links

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}
_MOST_LINES = 200


def is_metaimage(start: bytes) -> bool:
    return start.lstrip().startswith((b"ObjectType", b"NDims"))


@dataclass(frozen=True)
class MetaImage:
    """An array (images, rows, columns). The signed `steps` and the `origin` are (x, y) in mm."""

    shape: tuple[int, int, int]
    steps: tuple[float, ...]
    origin: tuple[float, ...]
    dtype: np.dtype
    file: Path
    start: int
    is_compressed: bool

    def __getitem__(self, index: Any) -> np.ndarray:
        if self.is_compressed:
            return self._unpacked[index]
        return np.memmap(self.file, self.dtype, "r", self.start, self.shape)[index]

    @cached_property
    def _unpacked(self) -> np.ndarray:
        size = math.prod(self.shape) * self.dtype.itemsize
        packed = np.memmap(self.file, np.uint8, "r", self.start).data
        if len(raw := zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(packed, size)) < size:
            raise ValueError(f"{self.file.name} is cut short")
        return np.frombuffer(raw, self.dtype).reshape(self.shape)


def header_of(path: Path) -> tuple[dict[str, str], int]:
    """Return the header's entries, and the offset at which they end."""
    entries = {}
    with path.open("rb") as file:
        for _ in range(_MOST_LINES):
            key, _, value = file.readline(4096).decode(errors="replace").partition("=")
            entries[key.strip()] = value.strip()
            if "ElementDataFile" in entries:
                break
        return entries, file.tell()


def read_metaimage(path: Path, options: Options, links: Links) -> MetaImage:
    with reading(path):
        entries, end = header_of(path)
        sides = [int(side) for side in entries["DimSize"].split()]
        if len(sides) not in (2, 3) or entries.get("ElementNumberOfChannels", "1") != "1":
            raise ValueError("it is no stack of plain images")
        if not _is_true(entries.get("BinaryData", "True")):
            raise ValueError("its values are written as text. Save it as binary")
        order = entries.get("BinaryDataByteOrderMSB", entries.get("ElementByteOrderMSB", ""))
        code = _TYPES[entries["ElementType"].removeprefix("MET_")]
        dtype, shape = np.dtype("<>"[_is_true(order)] + code), ((*sides, 1)[2], sides[1], sides[0])
        is_compressed = _is_true(entries.get("CompressedData", ""))
        (options.check_size if is_compressed else options.check_stream)(shape, dtype.itemsize)
        name, size = entries["ElementDataFile"], math.prod(shape) * dtype.itemsize
        file = path if name.upper() == "LOCAL" else links.file(name, path)
        start = end if file is path else int(entries.get("HeaderSize", 0))
        start = file.stat().st_size - size if start < 0 else start
        if not (is_compressed or 0 <= start <= file.stat().st_size - size):
            raise ValueError(f"{file.name} is cut short")
        return MetaImage(shape, *_frame(entries, len(sides)), dtype, file, start, is_compressed)


def _is_true(text: str) -> bool:
    return text[:1].lower() in ("t", "1")


def _frame(entries: dict[str, str], axes: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    def numbers(default: np.ndarray, *keys: str) -> np.ndarray:
        text = next((entries[key] for key in keys if key in entries), None)
        return default if text is None else np.array(text.split(), float).reshape(default.shape)

    turn = numbers(np.eye(axes), "TransformMatrix", "Rotation", "Orientation")[:2, :2]
    if not np.allclose(np.abs(turn), np.eye(2), atol=1e-6):
        raise ValueError("its TransformMatrix turns the images, which torchct cannot represent")
    steps = numbers(np.ones(axes), "ElementSpacing", "ElementSize")[:2] * np.sign(turn.diagonal())
    origin = numbers(np.zeros(axes), "Offset", "Position", "Origin")[:2]
    return tuple(steps.tolist()), tuple(origin.tolist())
