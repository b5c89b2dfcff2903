"""NIfTI volumes."""

import gzip
import io
import math
from pathlib import Path

import numpy as np

from torchct.geometry.grid import Grid
from torchct.io.contents import Contents, Options, Pages
from torchct.io.export import Export, label_of, units_labelled
from torchct.io.placement import Placement
from torchct.io.scanners.ini import millimetres

_FLIP_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # and back: NIfTI's axes run right and to the front


def is_nifti(path: Path) -> bool:
    with _opened(path) as file:
        start = file.read(1024)
    return start[344:347] == b"n+1" or start[4:7] == b"n+2"


def _opened(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as file:
        is_zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_zipped else path.open("rb")


def read_nifti(path: Path, options: Options) -> Contents:
    """Read a patient as axial slices, feet to head with the front on top, or a scan as stored."""
    import nibabel as nib

    with _opened(path) as file:
        kind = nib.Nifti2Image if file.read(8)[4:7] == b"n+2" else nib.Nifti1Image
        file.seek(0)
        image = kind.from_stream(file)
        proxy, shape = image.dataobj, image.shape
        options.check_size(shape, image.get_data_dtype().itemsize)
        if math.prod(shape[3:]) != 1 or len(shape) < 2:
            raise ValueError(f"its shape is {shape}. Save one volume")
        stored = proxy.get_unscaled().reshape((*shape, 1)[:3], order="F")  # type: ignore[attr-defined]
        if isinstance(file, gzip.GzipFile):
            file.read(1)  # reading to the end verifies the checksum

    slope, intercept = float(proxy.slope), float(proxy.inter)  # type: ignore[attr-defined]
    if options.kind in ("sinogram", "counts"):
        values = Pages(stored.T.shape, lambda n: stored.T[n] * slope + intercept)
        return Contents(values if stored.shape[2] > 1 else values.page(0), _slices_first=False)
    own, orientations = image.affine, nib.orientations
    if not (image.header["qform_code"] or image.header["sform_code"]):  # it has no orientation
        own = _FLIP_TO_LPS @ np.diag([*(*image.header.get_zooms(), 1)[:3], 1])
    turn = orientations.ornt_transform(nib.io_orientation(own), orientations.axcodes2ornt("LPS"))
    affine = _FLIP_TO_LPS @ own @ orientations.inv_ornt_aff(turn, stored.shape)
    affine[:3] *= millimetres(image.header.get_xyzt_units()[0]) or 1.0
    slices = orientations.apply_orientation(stored, turn).T
    width, height = np.linalg.norm(affine[:3, :2], axis=0)
    if not math.isclose(width, height, rel_tol=1e-4):
        raise ValueError(
            f"its axial pixels are {height:.4g} x {width:.4g} mm: resample them to squares"
        )
    label = image.header["descrip"].item().decode(errors="replace")
    return Contents(
        Pages(slices.shape, lambda n: slices[n] * slope + intercept),
        "image",
        "hu" if label.endswith("HU") else units_labelled(label),
        grid=Grid(slices.shape[1:], float(width)),
        placement=Placement(affine),
        _axes=(0, 1, 2),
    )


def write_nifti(path: Path, export: Export, placement: Placement) -> None:
    import nibabel as nib

    # The header is that of an array which takes no memory. The slices then follow it.
    stand_in = np.broadcast_to(np.zeros((), export.stored_type), export.shape[::-1])
    header = nib.Nifti1Image(stand_in, _FLIP_TO_LPS @ placement.affine).header
    header.set_xyzt_units("mm")
    header.set_slope_inter(*export.scale or (1, 0))
    header["descrip"] = label_of(export.units)
    with nib.openers.Opener(str(path), "wb") as file:
        header.write_to(file)
        for plane in export.stored():
            file.write(plane.tobytes())
