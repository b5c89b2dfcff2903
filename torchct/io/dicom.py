"""DICOM slices."""

import math
from pathlib import Path

import numpy as np

from torchct.geometry.grid import Grid
from torchct.io.contents import Image, as_float32


def read_dicom(path: Path) -> Image:
    import pydicom

    dataset = pydicom.dcmread(path)
    if dataset.get("Modality", "CT") != "CT":
        raise ValueError(f"its modality is {dataset.Modality}, and only CT has Hounsfield units")
    if not dataset.get("PixelSpacing"):
        raise ValueError("it has no PixelSpacing, so its size in mm is unknown")
    height, width = map(float, dataset.PixelSpacing)
    if not math.isclose(height, width, rel_tol=1e-4):
        raise ValueError(f"its pixels are {height} x {width} mm: resample them to squares")

    stored = dataset.pixel_array
    slope, intercept = dataset.get("RescaleSlope") or 1, dataset.get("RescaleIntercept") or 0
    hounsfield = stored * float(slope) + float(intercept)
    if (padding := dataset.get("PixelPaddingValue")) is not None:
        hounsfield = np.where(stored == padding, -1000, hounsfield)
    return Image(as_float32(hounsfield), Grid(stored.shape[-2:], width))
