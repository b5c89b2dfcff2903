"""One way in for every format."""

import gzip
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchct.io.angles import named_unit, names_angles
from torchct.io.contents import Contents, Options, reading
from torchct.io.dicom import is_dicom, read_dicom
from torchct.io.hdf5 import read_hdf5
from torchct.io.matlab import read_matlab
from torchct.io.named import interpret
from torchct.io.nifti import is_nifti, read_nifti
from torchct.io.numpy_files import read_npy, read_npz
from torchct.io.text import read_table
from torchct.io.tiff import read_tiff, read_tiff_stack

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TIFF = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"


def read(path: str | Path, **options: Any) -> Contents:
    """Open a file, a folder of DICOM or TIFF files, or a pattern with `*` in its last part.

    A file's first bytes decide its format, not its name.

    Args:
        path: what to open.
        **options: `key` names one of several arrays, and `series` one of several DICOM series by
            number or UID. `allow_gaps` accepts missing slices. `decimal` is "point" or "comma".
            A file that claims more than `max_gigabytes` (default 16) is refused.
    """
    path, settings = Path(path).expanduser(), Options(**options)
    files = files_of(path)
    with reading(path):
        contents = _read_file(path, settings) if path.is_file() else _read_many(files, settings)
        if len(contents.shape) not in (2, 3) or 0 in contents.shape:
            raise ValueError(f"its array has shape {contents.shape}, where 2 or 3 axes are needed")
    return replace(contents, _name=str(path))


def files_of(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    found = path.rglob("*") if path.is_dir() else path.parent.glob(path.name.replace("[", "[[]"))
    if files := sorted(p for p in found if p.is_file() and not p.name.startswith(".")):
        return files
    problem = f"The folder {path} is empty" if path.is_dir() else f"There is no file {path}"
    raise FileNotFoundError(f"{problem} (the current folder is {Path.cwd()}).")


def files_read(path: Path) -> list[Path]:
    """Those that `read` would look into: of a folder, its DICOM and TIFF files."""
    starts = {} if path.is_file() else {file: _start(file) for file in files_of(path)}
    found = [file for file, start in starts.items() if is_dicom(start) or start.startswith(_TIFF)]
    return found if starts else [path]


def options_heeded(contents: Contents) -> tuple[str, ...]:
    return contents._heeds


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


def _read_file(path: Path, options: Options) -> Contents:
    start = _start(path)
    if start.startswith(b"\x93NUMPY"):
        return Contents(read_npy(path, options))
    if start.startswith(b"PK\3\4"):
        return _named(read_npz(path, options), options)
    if start.startswith(b"MATLAB"):
        reader = read_hdf5 if start[512:].startswith(_HDF5) else read_matlab
        return replace(_named(reader(path, options), options), _slices_first=False)
    if start.startswith(_HDF5) or start[512:].startswith(_HDF5):
        return _named(read_hdf5(path, options), options)
    if is_dicom(start):
        return read_dicom([path], options, is_series=False)
    if start.startswith(_TIFF):
        return read_tiff(path, options)
    if zipped := start.startswith(b"\x1f\x8b"):
        with gzip.open(path) as file:
            start = file.read(1024)
    if is_nifti(start):
        return read_nifti(path, options, zipped)
    if zipped:
        raise ValueError("it is compressed, and no NIfTI file. Unpack it")
    return replace(_table(path, options), _heeds=("decimal",))


def _named(arrays: dict[str, Any], options: Options) -> Contents:
    return replace(interpret(arrays, options), _heeds=("key",))


def _table(path: Path, options: Options) -> Contents:
    """A column that is titled as angles is no channel."""
    table = read_table(path, options)
    found = [n for n, title in enumerate(table.columns) if names_angles(title)]
    if len(found) != 1 or table.numbers.shape[1] < 2:
        return Contents(table.without_index())
    angles, unit = table.numbers[:, found[0]], named_unit(table.columns[found[0]])
    if not np.isfinite(angles).all():
        raise ValueError(f"angle {np.isfinite(angles).argmin() + 1} is missing or not finite")
    rest = replace(table, numbers=np.delete(table.numbers, found, 1)).without_index()
    if len(rest) != len(angles):
        raise ValueError("its first row only counts the channels. Delete it")
    return Contents(rest, angles=angles, angle_unit=unit, _axes=(0, 1))


def _read_many(paths: list[Path], options: Options) -> Contents:
    starts = {path: _start(path) for path in paths}
    if slices := [path for path, start in starts.items() if is_dicom(start)]:
        return replace(read_dicom(slices, options, is_series=True), _heeds=("series", "allow_gaps"))
    if pictures := [path for path, start in starts.items() if start.startswith(_TIFF)]:
        return replace(read_tiff_stack(pictures, options), _heeds=("allow_gaps",))
    raise ValueError("it holds no DICOM or TIFF files. Name one file")
