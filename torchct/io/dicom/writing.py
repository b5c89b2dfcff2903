"""Writing a DICOM series that is derived from another."""

import copy
import datetime
from pathlib import Path
from typing import Any

import numpy as np

from torchct.io.export import Export
from torchct.io.placement import Placement, separation

_LARGEST = 32767
# A derived series shares these with its source. The standard wants them even if they are empty.
_ALWAYS = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
    *("PositionReferenceIndicator", "KVP", "AcquisitionNumber"),
)
_IF_PRESENT = (
    *("IssuerOfPatientID", "IssuerOfPatientIDQualifiersSequence", "TypeOfPatientID"),
    *("OtherPatientIDsSequence", "OtherPatientNames", "PatientBirthTime", "PatientAge"),
    *("PatientSize", "PatientWeight", "QualityControlSubject", "IssuerOfAccessionNumberSequence"),
    *("PatientIdentityRemoved", "DeidentificationMethod", "DeidentificationMethodCodeSequence"),
    *("LongitudinalTemporalInformationModified", "StudyDescription", "BodyPartExamined"),
    *("LossyImageCompression", "LossyImageCompressionRatio", "LossyImageCompressionMethod"),
    *("BurnedInAnnotation", "RecognizableVisualFeatures"),
)


def write_dicom(folder: Path, export: Export, placement: Placement) -> None:
    import pydicom

    step = max(map(abs, export.extremes)) / _LARGEST
    slope = float(f"{(np.ceil(step) if export.units == 'hu' else 1.0001 * step) or 1:.9g}")
    folder.mkdir()
    dataset = _series(placement)
    dataset.RescaleSlope, dataset.RescaleIntercept = f"{slope:.9g}", 0
    dataset.RescaleType = export.symbol
    for n, values in enumerate(export.values()):
        height = n if placement.heights is None else placement.heights[n]
        dataset.ImagePositionPatient = _decimals((placement.affine @ [0, 0, height, 1])[:3])
        dataset.InstanceNumber, dataset.SOPInstanceUID = n + 1, pydicom.uid.generate_uid()
        dataset.file_meta = pydicom.dataset.FileMetaDataset()
        stored = np.round(values / slope).astype("<i2")
        dataset.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)
        dataset.save_as(folder / f"{n + 1:05}.dcm", enforce_file_format=True)


def _series(placement: Placement) -> Any:
    from pydicom.uid import CTImageStorage, generate_uid

    source, now = placement.header or {}, datetime.datetime.now()
    dataset = _inherited(source)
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
    gaps = np.diff([0, 1] if placement.heights is None else placement.heights)
    thickness = placement._thickness or source.get("SliceThickness")
    dataset.SliceThickness = (
        f"{float(thickness or separation(placement) * min(gaps, default=1)):.6g}"
    )
    dataset.ImageOrientationPatient = _decimals(placement.affine[:3, :2].T.ravel() / spacing)
    return dataset


def _inherited(source: Any) -> Any:
    import pydicom

    dataset = pydicom.Dataset()
    dataset.SpecificCharacterSet = "ISO_IR 192"
    for keyword in _ALWAYS:
        value = source.get(keyword)
        setattr(dataset, keyword, None if value is None else str(value))
    if isinstance(source, pydicom.Dataset):
        source.decode()  # its character set may not be ours
    for keyword in (keyword for keyword in _IF_PRESENT if source.get(keyword)):
        setattr(dataset, keyword, copy.deepcopy(source.get(keyword)))
    methods = "DeidentificationMethod", "DeidentificationMethodCodeSequence"
    if dataset.get("PatientIdentityRemoved") == "YES" and not any(k in dataset for k in methods):
        dataset.DeidentificationMethod = "Not stated by the source"
    # Laterality is required of a paired part, and forbidden for others. ImageLaterality is not.
    side = source.get("ImageLaterality") or source.get("Laterality")
    setattr(
        dataset, "ImageLaterality" if side or "BodyPartExamined" in dataset else "Laterality", side
    )
    return dataset


def _decimals(values: np.ndarray) -> list[str]:
    return [f"{value + 0.0:.9g}" for value in values]
