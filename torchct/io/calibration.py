"""Noise models as JSON files."""

import json
from pathlib import Path

import torch

from torchct._files import atomically, check_version
from torchct.io.contents import reading
from torchct.io.formats.trees import read_json
from torchct.noise.models import ElectronicNoise, ExponentialNoise

_FORMAT, _VERSION = "torchct-calibration", 1


def save_calibration(path: str | Path, noise: ExponentialNoise, overwrite: bool = False) -> None:
    """Save a noise model as JSON, for later scans.

    Args:
        path: the file.
        noise: its f and eta are saved, and an `ElectronicNoise`'s sigma.
        overwrite: whether a file there may be replaced.
    """
    names = ("f", "eta", "sigma") if isinstance(noise, ElectronicNoise) else ("f", "eta")
    values = {k: torch.as_tensor(getattr(noise, k), dtype=torch.float64).tolist() for k in names}
    with atomically(Path(path).expanduser(), overwrite) as temporary:
        temporary.write_text(json.dumps({"format": _FORMAT, "version": _VERSION} | values) + "\n")


def load_calibration(path: str | Path) -> ExponentialNoise:
    """Load the noise model that `save_calibration` saved."""
    with reading(path):
        saved = read_json(Path(path).expanduser())
        if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
            raise ValueError("it is not a torchct calibration")
        check_version(saved["version"], _VERSION)
        if "sigma" in saved:
            return ElectronicNoise(saved["f"], saved["eta"], sigma=saved["sigma"])
        return ExponentialNoise(saved["f"], saved["eta"])
