"""HDF5 files, MATLAB's v7.3 among them."""

from pathlib import Path
from typing import Any

import numpy as np

from torchct.io.contents import Options


def read_hdf5(path: Path, options: Options) -> dict[str, Any]:
    """Data sets by dotted name, and attributes as name@attribute. Links are not followed."""
    import h5py

    file = h5py.File(path, "r")
    named: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:
        name = name.replace("/", ".")
        if name.startswith("#"):  # MATLAB's own bookkeeping
            return
        for attribute in "units", "axes", "format", "version", "kind":
            if attribute in item.attrs:
                named[f"{name}@{attribute}"] = np.asarray(item.attrs[attribute])
        if (
            isinstance(item, h5py.Dataset)
            and item.shape is not None
            and not (item.external or item.is_virtual)
        ):
            options.check_size(item.shape, item.dtype.itemsize)
            matlab_class = item.attrs.get("MATLAB_class")
            if matlab_class in (b"char", "char"):
                named[name] = np.asarray("".join(map(chr, item[...].ravel())))
            elif item.dtype.kind in "fiuSO":
                named[name] = item if matlab_class is None else _Transposed(item)

    note("", file)
    file.visititems(note)
    return named


class _Transposed:
    """MATLAB stores its axes in reverse."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape = dataset, dataset.shape[::-1]

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._dataset[index[::-1] if isinstance(index, tuple) else index].T
