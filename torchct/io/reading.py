"""One way in for every format."""

import gzip
from dataclasses import replace
from pathlib import Path
from typing import Any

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


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


def _read_file(path: Path, options: Options) -> Contents:
    start = _start(path)
    if start.startswith(b"\x93NUMPY"):
        return Contents(read_npy(path, options))
    if start.startswith(b"PK\3\4"):
        return interpret(read_npz(path, options), options)
    if start.startswith(b"MATLAB"):
        reader = read_hdf5 if start[512:].startswith(_HDF5) else read_matlab
        return replace(interpret(reader(path, options), options), _slices_first=False)
    if start.startswith(_HDF5) or start[512:].startswith(_HDF5):
        return interpret(read_hdf5(path, options), options)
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
    return Contents(read_table(path, options)[0])


def _read_many(paths: list[Path], options: Options) -> Contents:
    starts = {path: _start(path) for path in paths}
    if slices := [path for path, start in starts.items() if is_dicom(start)]:
        return read_dicom(slices, options, is_series=True)
    if pictures := [path for path, start in starts.items() if start.startswith(_TIFF)]:
        return read_tiff_stack(pictures, options)
    raise ValueError("it holds no DICOM or TIFF files. Name one file")
