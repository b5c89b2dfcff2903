""".npy and .npz files. Nothing is unpickled."""

import zipfile
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchct.io.contents import Options


def read_npy(path: Path, options: Options) -> "_Mapped":
    with path.open("rb") as file:
        shape, dtype = _header(file)
    options.check_stream(shape, dtype.itemsize)
    if dtype.kind not in "fiu":
        raise ValueError(f"it holds {dtype} values, not real numbers")
    return _Mapped(path, shape)


def read_npz(path: Path, options: Options) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        members = {}
        for name in archive.namelist():
            with archive.open(name) as file:
                shape, dtype = _header(file)
            options.check_size(shape, dtype.itemsize)
            if not dtype.hasobject:
                members[name.removesuffix(".npy")] = _Zipped(path, name, shape)
    return members


class _Mapped:
    """A .npy array that is mapped anew for each read, so that pages do not pile up in memory."""

    def __init__(self, path: Path, shape: tuple[int, ...]) -> None:
        self._path, self.shape = path, shape
        self[...]  # a short file fails here

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.load(self._path, mmap_mode="r", allow_pickle=False)[index]


class _Zipped:
    def __init__(self, path: Path, name: str, shape: tuple[int, ...]) -> None:
        self._path, self._name, self.shape = path, name, shape

    @cached_property
    def _array(self) -> np.ndarray:
        with np.load(self._path, allow_pickle=False) as archive:
            return archive[self._name]

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._array[index]


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    return shape, dtype
