"""MATLAB files."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchct.io.contents import Options
from torchct.io.formats.hdf5 import SPARE, is_hdf5, read_hdf5

_COMPRESSED = 15


def read_matlab(path: Path, options: Options) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        if is_hdf5(file.read(1024)):  # v7.3
            return read_hdf5(path, options)
    options.check_size([sum(_variable_sizes(path)) // 4])
    for _, shape, kind in whosmat(path):
        if kind not in ("sparse", "logical"):  # these take no more than they do in the file
            options.check_size(shape)
    variables = {k: v for k, v in loadmat(path, simplify_cells=True).items() if k[:2] != "__"}
    return flattened(variables)


def flattened(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested dictionaries, with names such as scan.parameters.angles or scans.2.y."""
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{name}.")
        elif isinstance(value, list) and value and all(isinstance(v, dict) for v in value):
            flat |= flattened({str(n): v for n, v in enumerate(value, 1)}, f"{prefix}{name}.")
        elif hasattr(value, "toarray"):
            flat |= {f"{prefix}{name}": _Sparse(value), f"{prefix}{name}{SPARE}": np.asarray(True)}
        elif (array := np.asarray(value, object if _is_cell(value) else None)).dtype != object:
            flat[f"{prefix}{name}"] = array
    return flat


class _Sparse:
    def __init__(self, matrix: Any) -> None:
        self._matrix, self.shape = matrix, matrix.shape

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._matrix.toarray()[index]


def _is_cell(value: Any) -> bool:
    rows = value if isinstance(value, list) else []
    if rows and all(isinstance(row, list) and len(row) == len(rows[0]) for row in rows):
        return any(map(_is_cell, rows))  # JSON and YAML write a matrix so.
    return isinstance(value, list) and not all(
        isinstance(item, int | float | str) for item in value
    )


def _variable_sizes(path: Path) -> Iterator[int]:
    """Yield the bytes that each variable claims to take once it is unpacked."""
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
