"""Writing images for viewers."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from torchct._files import atomically
from torchct._findings import doubt
from torchct.geometry.grid import VolumeGrid
from torchct.geometry.volumetric import AnyGrid
from torchct.io.dicom.writing import write_dicom
from torchct.io.export import Export
from torchct.io.formats.imagej import write_tiff
from torchct.io.formats.nifti import write_nifti
from torchct.io.formats.ome_zarr import write_zarr, zarr_library
from torchct.io.placement import Placement, moved_volume, separation
from torchct.units import WATER

_ENDINGS = {".nii": "nifti", ".nii.gz": "nifti", ".tif": "tiff", ".tiff": "tiff", ".zarr": "zarr"}
_WRITERS = {"nifti": write_nifti, "tiff": write_tiff, "zarr": write_zarr, "dicom": write_dicom}
_SPOKEN = {"nifti": "NIfTI", "tiff": "TIFF", "zarr": "OME-Zarr"}


def write_image(
    path: str | Path,
    image: Tensor | np.ndarray,
    grid: AnyGrid,
    placement: Placement | None = None,
    *,
    water: float = WATER,
    units: str = "hu",
    dtype: str | None = None,
    window: Sequence[float] | None = None,
    overwrite: bool = False,
) -> None:
    """Save an image, a slice at a time, by default in Hounsfield units.

        HU = 1000 (image / water - 1)
        uint16 = 65535 (value - low) / (high - low)

    Args:
        path: ends in .nii, .nii.gz, .tif, .tiff or .zarr; or has no ending, for a folder of DICOM
            files.
        image: attenuation in 1/mm, (rows, columns) or (slices, rows, columns).
        grid: of one slice, or a cone's `VolumeGrid`.
        placement: that of the file that the image derives from, on the same grid. By default a
            `VolumeGrid` lies where it says, and other slices are centred, one pixel apart.
        water: its attenuation in 1/mm.
        units: "hu", or "attenuation" for 1/mm.
        dtype: "float32", or "uint16" with the file's own record of the window. DICOM has no choice.
        window: (low, high) in `units`, for uint16. The default holds every value.
        overwrite: whether what is there may be replaced.
    """
    path = Path(path).expanduser()
    if (shape := tuple(image.shape))[-len(grid.shape) :] != grid.shape or len(shape) > 3:
        raise ValueError(f"The image is {shape}, but the grid is {grid.shape}.")
    name = next(
        (name for end, name in _ENDINGS.items() if path.name.lower().endswith(end)), "dicom"
    )
    if name == "dicom" and (path.suffix or any(f.suffix != ".dcm" for f in path.glob("*"))):
        raise ValueError(
            f"{path} must end in {', '.join(_ENDINGS)}, or name a folder for DICOM files alone."
        )
    if name == "zarr" and any(path.glob("*")) and not (path / "zarr.json").is_file():
        raise ValueError(f"{path} holds other files than an OME-Zarr's. Choose another name.")
    if window is not None and dtype != "uint16":
        raise ValueError('A window is for dtype="uint16". Add that, or leave the window out.')
    export = Export(image, water, units, dtype and str(np.dtype(dtype)), window)
    check_stack(name, placement := _placed(grid, placement))
    with atomically(path, overwrite) as temporary:
        write_export(temporary, name, export, placement)


def write_export(path: Path, name: str, export: Export, placement: Placement) -> None:
    _WRITERS[name](path, export, placement)


def check_stack(name: str, placement: Placement) -> None:
    """Check that the format of that name can be written, and can record where these slices lie."""
    spoken, steps = _SPOKEN.get(name), placement.affine[:3, :3]
    if name == "zarr":
        zarr_library()
    if spoken and placement.heights is not None:
        raise ValueError(f"{spoken} cannot hold slices with gaps between them. Write DICOM.")
    if name in ("tiff", "zarr") and separation(placement) < 0.9999 * np.linalg.norm(steps[:, 2]):
        doubt(f"The gantry was tilted, which {spoken} cannot say: its slices are stacked squarely.")


def _placed(grid: AnyGrid, placement: Placement | None) -> Placement:
    if placement is None:
        if isinstance(grid, VolumeGrid):
            return moved_volume(None, grid, grid)
        return Placement.centred(grid, grid.spacing)
    pixel = np.linalg.norm(placement.affine[:3, 0])
    if not math.isclose(pixel, grid.spacing, rel_tol=1e-3):
        doubt(
            f"The grid's pixels are {grid.spacing:.4g} mm, but the file will state the placement's"
            f" {pixel:.4g} mm. Pass a placement of this grid, or none."
        )
    return placement
