"""MATLAB files before v7.3, which is HDF5."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchct.io.contents import Options

_COMPRESSED = 15


def read_matlab(path: Path, options: Options) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    options.check_size([sum(_variable_sizes(path)) // 4])
    for _, shape, _ in whosmat(path):
        options.check_size(shape)
    variables = {k: v for k, v in loadmat(path, simplify_cells=True).items() if k[:2] != "__"}
    return flattened(variables)


def flattened(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested dictionaries as one, with names such as scan.parameters.angles."""
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{name}.")
        elif (array := np.asarray(value, object if _is_cell(value) else None)).dtype != object:
            flat[f"{prefix}{name}"] = array
    return flat


def _is_cell(value: Any) -> bool:
    return isinstance(value, list) and not all(
        isinstance(item, int | float | str) for item in value
    )


def _variable_sizes(path: Path) -> Iterator[int]:
    """The bytes that each variable claims once it is unpacked."""
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128)[126:] == b"IM" else ">II")
        while len(start := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(start)
            end = file.tell() + size
            if end > path.stat().st_size:
                raise ValueError("it is cut short")
            if kind == _COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))[1]
            yield size
            file.seek(end)
