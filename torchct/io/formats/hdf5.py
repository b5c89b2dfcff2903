"""HDF5 files, MATLAB's v7.3 among them."""

from pathlib import Path
from typing import Any

import numpy as np

from torchct.io.contents import Options, Pages
from torchct.io.decoded import DecodedFrames
from torchct.io.links import Links

SPARE = "@spare"  # marks an array that is taken only if there is no other, or by name
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(start: bytes) -> bool:
    return start.startswith(_SIGNATURE) or start[512:].startswith(_SIGNATURE)


def read_hdf5(path: Path, options: Options, links: Links | None = None) -> dict[str, Any]:
    """Return the data sets by dotted name, and the attributes as name@attribute."""
    import h5py

    file, links = h5py.File(path, "r"), links or Links(path, options)
    named: dict[str, Any] = _attributes("", file)
    seen = set()
    for stored, link in links_in(file).items():
        name = stored.replace("/", ".")
        if name.startswith("#"):  # MATLAB's own bookkeeping
            continue
        try:
            item = links.item(file, stored)
        except ValueError as error:
            named[name] = Unreachable(f"{stored} cannot be read: {error}")
            continue
        named |= _attributes(name, item)
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            continue
        if isinstance(link, h5py.HardLink) and not item.is_virtual and item not in seen:
            options.check_stream(item.shape, item.dtype.itemsize)
            seen.add(item)
        else:
            named[name + SPARE] = np.asarray(True)
        matlab_class = item.attrs.get("MATLAB_class")
        if matlab_class in (b"char", "char"):
            named[name] = np.asarray("".join(map(chr, whole(item, options).ravel())))
        elif item.dtype.kind in "fiuSO":
            named[name] = item if matlab_class is None else _Transposed(item)
    return named


def links_in(file: Any) -> dict[str, Any]:
    """Return the file's links by name, without following any."""
    found: dict[str, Any] = {}
    file.visititems_links(found.__setitem__)
    return found


def by_frames(array: Any) -> Any:
    """Return a data set so that each frame is decoded once, if it is compressed frame by frame."""
    chunks = getattr(array, "chunks", None) or ()
    if len(chunks) != 3 or chunks[:2] != (1, array.shape[1]):
        return array
    if not array.id.get_create_plist().get_nfilters():
        return array
    return Pages(array.shape, array.__getitem__, decoded=DecodedFrames(len(array)))


def whole(array: Any, options: Options) -> np.ndarray:
    options.check_size(array.shape, getattr(array, "dtype", np.dtype("f4")).itemsize)
    return np.asarray(array[...])


def text_of(value: Any) -> str:
    item = "" if value is None else np.asarray(value[...]).item()
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def _attributes(name: str, item: Any) -> dict[str, Any]:
    keys = "units", "axes", "format", "version", "kind"
    return {f"{name}@{key}": np.asarray(item.attrs[key]) for key in keys if key in item.attrs}


class Unreachable:
    """An array behind a dead or forbidden link, which raises an error only if it is read."""

    shape = ()

    def __init__(self, reason: str) -> None:
        self.reason = reason

    def __getitem__(self, index: Any) -> np.ndarray:
        raise ValueError(self.reason)


class _Transposed:
    """A data set with its axes reversed, since MATLAB stores them in reverse."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape = dataset, dataset.shape[::-1]

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._dataset[index[::-1] if isinstance(index, tuple) else index].T
