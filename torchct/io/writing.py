"""Writing images in Hounsfield units."""

import math
from pathlib import Path

import numpy as np
from torch import Tensor

from torchct._files import atomically
from torchct._findings import doubt
from torchct.geometry.grid import VolumeGrid
from torchct.geometry.volumetric import AnyGrid
from torchct.io.dicom.writing import write_dicom
from torchct.io.formats.imagej import OUR_LABEL
from torchct.io.formats.nifti import FLIP_TO_LPS
from torchct.io.placement import Placement, moved_volume, separation
from torchct.units import WATER


def write_image(
    path: str | Path,
    image: Tensor | np.ndarray,
    grid: AnyGrid,
    placement: Placement | None = None,
    *,
    water: float = WATER,
    overwrite: bool = False,
) -> None:
    """Save an image in Hounsfield units.

        HU = 1000 (image / water - 1)

    Args:
        path: ends in .nii, .nii.gz, .tif or .tiff; or has no ending, for a folder of DICOM files.
        image: attenuation in 1/mm, (rows, columns) or (slices, rows, columns).
        grid: of one slice, or a cone's `VolumeGrid`.
        placement: that of the file that the image derives from, on the same grid. By default a
            `VolumeGrid` lies where it says, and other slices are centred, one pixel apart.
        water: its attenuation in 1/mm.
        overwrite: whether what is there may be replaced.
    """
    path = Path(path).expanduser()
    values = image.detach().cpu().float().numpy() if isinstance(image, Tensor) else image
    if values.shape[-len(grid.shape) :] != grid.shape or values.ndim > 3:
        raise ValueError(f"The image is {values.shape}, but the grid is {grid.shape}.")
    writers = {".nii": _nifti, ".nii.gz": _nifti, ".tif": _tiff, ".tiff": _tiff}
    writer = next((w for end, w in writers.items() if path.name.lower().endswith(end)), None)
    if writer is None and (path.suffix or any(f.suffix != ".dcm" for f in path.glob("*"))):
        raise ValueError(
            f"{path} must end in {', '.join(writers)}, or name a folder for DICOM files alone."
        )
    placement = _placed(grid, placement)
    if writer:
        check_stack("tiff" if writer is _tiff else "nifti", placement)
    hounsfield = values.reshape(-1, *grid.shape[-2:]) * np.float32(1000 / water)
    hounsfield -= 1000
    with atomically(path, overwrite) as temporary:
        (writer or write_dicom)(temporary, hounsfield, placement)


def check_stack(name: str, placement: Placement) -> None:
    """Check that the format of that name can record where these slices lie."""
    spoken, steps = {"nifti": "NIfTI", "tiff": "TIFF"}.get(name), placement.affine[:3, :3]
    if spoken and placement.heights is not None:
        raise ValueError(f"{spoken} cannot hold slices with gaps between them. Write DICOM.")
    if name == "tiff" and separation(placement) < 0.9999 * np.linalg.norm(steps[:, 2]):
        doubt("The gantry was tilted, which TIFF cannot say: its slices are stacked squarely.")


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


def _nifti(path: Path, hounsfield: np.ndarray, placement: Placement) -> None:
    import nibabel as nib

    image = nib.Nifti1Image(hounsfield.T, FLIP_TO_LPS @ placement.affine)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = OUR_LABEL
    image.to_filename(path)


def _tiff(path: Path, hounsfield: np.ndarray, placement: Placement) -> None:
    import tifffile

    per_mm = 1 / float(np.linalg.norm(placement.affine[:3, 0]))
    about = {"axes": "ZYX", "unit": "mm", "spacing": separation(placement), "Info": OUR_LABEL}
    values = hounsfield.astype(np.float32, copy=False)  # ImageJ has no float64
    tifffile.imwrite(path, values, imagej=True, resolution=(per_mm, per_mm), metadata=about)
