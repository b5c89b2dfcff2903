"""Reading NIfTI volumes."""

import gzip
import io
import math
from pathlib import Path

import numpy as np

from torchct.geometry.grid import Grid
from torchct.io.contents import Contents, Options, Pages
from torchct.io.placement import Placement

FLIP_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # and back: NIfTI's axes run right and to the front
_MILLIMETRES = {"meter": 1000.0, "micron": 1e-3}


def is_nifti(start: bytes) -> bool:
    return start[344:347] == b"n+1" or start[4:7] == b"n+2"


def read_nifti(path: Path, options: Options, zipped: bool) -> Contents:
    """As axial slices, from the feet up, with the patient's front on top."""
    import nibabel as nib

    file: io.BufferedIOBase = gzip.open(path) if zipped else path.open("rb")  # noqa: SIM115
    with file:
        kind = nib.Nifti2Image if file.read(8)[4:7] == b"n+2" else nib.Nifti1Image
        file.seek(0)
        image = kind.from_stream(file)
        proxy, shape = image.dataobj, image.shape
        options.check_size(shape, image.get_data_dtype().itemsize)
        if math.prod(shape[3:]) != 1 or len(shape) < 2:
            raise ValueError(f"its shape is {shape}. Save one volume")
        stored = proxy.get_unscaled().reshape((*shape, 1)[:3], order="F")  # type: ignore[attr-defined]
        if zipped:
            file.read(1)  # to the checksum

    orientations = nib.orientations
    turn = orientations.ornt_transform(
        nib.io_orientation(image.affine), orientations.axcodes2ornt("LPS")
    )
    affine = FLIP_TO_LPS @ image.affine @ orientations.inv_ornt_aff(turn, stored.shape)
    affine[:3] *= _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
    slices = orientations.apply_orientation(stored, turn).T
    width, height = np.linalg.norm(affine[:3, :2], axis=0)
    if not math.isclose(width, height, rel_tol=1e-4):
        raise ValueError(
            f"its axial pixels are {height:.4g} x {width:.4g} mm: resample them to squares"
        )
    slope, intercept = float(proxy.slope), float(proxy.inter)  # type: ignore[attr-defined]
    return Contents(
        Pages(slices.shape, lambda n: slices[n] * slope + intercept),
        "image",
        "hu" if image.header["descrip"].item().endswith(b"HU") else None,
        grid=Grid(slices.shape[1:], float(width)),
        placement=Placement(affine),
        _axes=(0, 1, 2),
    )
