"""One way in for every format."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from torchct.io.contents import Image, Sinogram, as_float32
from torchct.io.dicom import read_dicom
from torchct.io.matlab import read_matlab


def read(path: str | Path) -> Sinogram | Image:
    """Read a file, whose first bytes decide its format."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path} (the current folder is {Path.cwd()}).")
    try:
        return _reader(path)(path)
    except KeyError as error:
        raise ValueError(f"Cannot read {path}: it has no {error}.") from error
    except Exception as error:  # each library has its own ways to fail on a damaged file
        raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error


def _reader(path: Path) -> Callable[[Path], Sinogram | Image]:
    with path.open("rb") as file:
        start = file.read(132)
    if start.startswith(b"\x93NUMPY"):
        return lambda path: Sinogram(as_float32(np.load(path, allow_pickle=False)))
    if start.startswith(b"MATLAB"):
        return read_matlab
    if start[128:] == b"DICM":
        return read_dicom
    raise ValueError("it is not a .npy, MATLAB or DICOM file")
