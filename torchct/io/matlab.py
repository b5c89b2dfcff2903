"""MATLAB files of the Helsinki Tomography Challenge."""

from pathlib import Path

import numpy as np

from torchct.geometry.grid import Grid
from torchct.geometry.scans import FanBeam
from torchct.io.contents import Sinogram, as_float32

_ORGANISERS_SHAPE = 512, 512


def read_matlab(path: Path) -> Sinogram:
    from scipy.io import loadmat

    variables = {k: v for k, v in loadmat(path, simplify_cells=True).items() if k[:2] != "__"}
    scans = [v for v in variables.values() if isinstance(v, dict) and "parameters" in v]
    if len(scans) != 1:
        raise ValueError(
            "it should hold one struct with `sinogram` and `parameters`, such as CtDataFull, but"
            f" holds {', '.join(variables) or 'nothing'}"
        )
    values, parameters = as_float32(scans[0]["sinogram"]), scans[0]["parameters"]
    scan = FanBeam(
        np.radians(np.asarray(parameters["angles"], dtype=np.float64)),
        values.shape[-1],
        parameters["pixelSizePost"],
        parameters["distanceSourceOrigin"],
        parameters["distanceSourceDetector"],
        detector="flat",
    )
    return Sinogram(values, scan, Grid(_ORGANISERS_SHAPE, parameters["effectivePixelSizePost"]))
