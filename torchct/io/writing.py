"""Writing images in Hounsfield units."""

import datetime
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchct.geometry.grid import Grid
from torchct.io.atomic import atomically
from torchct.io.nifti import FLIP_TO_LPS
from torchct.io.placement import Placement
from torchct.io.tiff import OUR_LABEL
from torchct.units import WATER

# What a derived series shares with its source. The standard wants these even if they are empty.
_INHERITED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
    *("PositionReferenceIndicator", "KVP", "AcquisitionNumber"),
)


def write_image(
    path: str | Path,
    image: Tensor | np.ndarray,
    grid: Grid,
    placement: Placement | None = None,
    *,
    water: float = WATER,
    overwrite: bool = False,
) -> None:
    """Save attenuation in 1/mm, (rows, columns) or (slices, rows, columns), as HU.

    The ending picks the format: .nii, .nii.gz, .tif or .tiff; or none, for a folder of DICOM files.
    `placement` is that of the file that the image derives from; the default is centred.
    """
    path = Path(path).expanduser()
    values = image.detach().cpu().float().numpy() if isinstance(image, Tensor) else image
    if values.shape[-2:] != grid.shape or values.ndim > 3:
        raise ValueError(f"The image is {values.shape}, but the grid is {grid.shape}.")
    writers = {".nii": _nifti, ".nii.gz": _nifti, ".tif": _tiff, ".tiff": _tiff}
    writer = next((w for end, w in writers.items() if path.name.lower().endswith(end)), _dicom)
    if writer is _dicom and (path.suffix or any(f.suffix != ".dcm" for f in path.glob("*"))):
        raise ValueError(
            f"{path} must end in {', '.join(writers)}, or name a folder for DICOM files alone."
        )
    hounsfield = values.reshape(-1, *grid.shape) * np.float32(1000 / water)
    hounsfield -= 1000
    with atomically(path, overwrite) as temporary:
        writer(temporary, hounsfield, placement or Placement.centred(grid, grid.spacing))


def _nifti(path: Path, hounsfield: np.ndarray, placement: Placement) -> None:
    import nibabel as nib

    if placement.heights is not None:
        raise ValueError("NIfTI cannot hold slices with gaps between them. Write DICOM.")
    image = nib.Nifti1Image(hounsfield.T, FLIP_TO_LPS @ placement.affine)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = OUR_LABEL
    image.to_filename(path)


def _tiff(path: Path, hounsfield: np.ndarray, placement: Placement) -> None:
    import tifffile

    per_mm = 1 / float(np.linalg.norm(placement.affine[:3, 0]))
    about = {"axes": "ZYX", "unit": "mm", "spacing": placement.slice_spacing, "Info": OUR_LABEL}
    tifffile.imwrite(path, hounsfield, imagej=True, resolution=(per_mm, per_mm), metadata=about)


def _dicom(folder: Path, hounsfield: np.ndarray, placement: Placement) -> None:
    import pydicom

    folder.mkdir()
    dataset = _series(placement)
    slope = max(1.0, float(np.ceil(max(hounsfield.max(), -hounsfield.min()) / 32767)))
    dataset.RescaleSlope, dataset.RescaleIntercept, dataset.RescaleType = slope, 0, "HU"
    for n, values in enumerate(hounsfield):
        height = n if placement.heights is None else placement.heights[n]
        dataset.ImagePositionPatient = _decimals((placement.affine @ [0, 0, height, 1])[:3])
        dataset.InstanceNumber, dataset.SOPInstanceUID = n + 1, pydicom.uid.generate_uid()
        dataset.file_meta = pydicom.dataset.FileMetaDataset()
        stored = np.round(values / slope).astype("<i2")
        dataset.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)
        dataset.save_as(folder / f"{n + 1:05}.dcm", enforce_file_format=True)


def _series(placement: Placement) -> Any:
    import pydicom
    from pydicom.uid import CTImageStorage, generate_uid

    source, dataset, now = placement.header or {}, pydicom.Dataset(), datetime.datetime.now()
    dataset.SpecificCharacterSet = "ISO_IR 192"
    for keyword in _INHERITED:
        value = source.get(keyword)
        setattr(dataset, keyword, None if value is None else str(value))
    for keyword in "StudyInstanceUID", "FrameOfReferenceUID":
        setattr(dataset, keyword, source.get(keyword) or generate_uid())
    dataset.SOPClassUID, dataset.SeriesInstanceUID = CTImageStorage, generate_uid()
    dataset.Modality, dataset.Manufacturer = "CT", "torchct"
    dataset.ImageType = ["DERIVED", "SECONDARY", "AXIAL"]
    dataset.SeriesDescription = dataset.DerivationDescription = "torchct, for research only"
    dataset.SeriesNumber = 1000 + int(source.get("SeriesNumber") or 0)
    dataset.SeriesDate, dataset.SeriesTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    spacing = np.linalg.norm(placement.affine[:3, 0])
    dataset.PixelSpacing = _decimals(np.array([spacing, spacing]))
    dataset.SliceThickness = source.get("SliceThickness") or f"{placement.slice_spacing:.9g}"
    dataset.ImageOrientationPatient = _decimals(placement.affine[:3, :2].T.ravel() / spacing)
    return dataset


def _decimals(values: np.ndarray) -> list[str]:
    return [f"{value:.9g}" for value in values]
