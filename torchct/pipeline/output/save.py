"""Writing a run's files."""

import json
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchct._findings import Finding
from torchct.geometry.volumetric import AnyGrid, AnyScan
from torchct.io.export import Export
from torchct.io.formats.scan_files import write_scan
from torchct.io.formats.trees import write_config
from torchct.io.placement import Placement
from torchct.io.writing import check_stack, write_export
from torchct.noise.models import ExponentialNoise
from torchct.objectives.ridges import RidgePrior
from torchct.pipeline.config.choices import CHOICES, Choices
from torchct.pipeline.config.recipes import IN_MEMORY, prior_file
from torchct.pipeline.config.sections import IMAGE_FILES, Write
from torchct.pipeline.config.settings import PATH_KEYS
from torchct.pipeline.output.folder import PRIOR, Folder
from torchct.pipeline.output.page import page
from torchct.pipeline.output.report import Report


@dataclass(frozen=True)
class Outcome:
    """All of a result but its arrays. `config` is the settings as plain data."""

    scan: AnyScan
    sinograms_scan: AnyScan
    grid: AnyGrid
    placement: Placement
    noise: ExponentialNoise | None
    beta: float | Tensor | None
    findings: tuple[Finding, ...]
    metrics: dict[str, Any]
    report: Report
    config: dict[str, Any]
    inputs: tuple[Path, ...]
    prior: RidgePrior | None = None  # if it was fine-tuned
    choices: Choices | None = None  # An earlier release's result has none.


def check_formats(write: Write, placement: Placement) -> None:
    for name in write.formats:
        check_stack(name, placement)


def save(
    outcome: Outcome, arrays: Mapping[str, Path], write: Write, folder: Folder, staged: Path
) -> None:
    """Write a result from .npy files, which it uses up. Only then does an earlier result go."""
    shutil.rmtree(staged, ignore_errors=True)
    staged.mkdir(parents=True)
    window = _write_arrays(outcome, arrays, write, staged)
    if outcome.choices:
        outcome.choices.save(staged / CHOICES)
    if outcome.prior:
        outcome.prior.save(staged / PRIOR)
    (staged / "report.png").write_bytes(outcome.report.png())
    (staged / "report.html").write_bytes(page(outcome.report, outcome.findings, outcome.metrics))
    metrics = (
        outcome.metrics | ({"window": window} if window else {}) | {"files": list(folder.names)}
    )
    (staged / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n")
    config = outcome.config | {"output": str(folder.path.absolute()), "overwrite": False}
    config["write"] = {k: list(v) if isinstance(v, tuple) else v for k, v in vars(write).items()}
    write_config(staged / "config.yaml", config)
    arrays["image"].replace(staged / "image.npy")
    folder.publish(staged)


def with_absolute_paths(config: dict[str, Any]) -> dict[str, Any]:
    """Make a config's paths absolute, so that it runs from any folder."""
    config = {key: dict(v) if isinstance(v, dict) else v for key, v in config.items()}
    for group, _, key in (dotted.rpartition(".") for dotted in PATH_KEYS):
        section = config[group] if group else config
        path = section[key] if isinstance(section, dict) else None
        if isinstance(path, list):
            section[key] = list(map(_absolute, path))
        elif isinstance(path, str):
            section[key] = _absolute(path)
    if file := prior_file(method := config["method"]):
        penalty = method["penalty"] | {"file": str(Path(file).expanduser().absolute())}
        config["method"] = method | {"penalty": penalty}
    return config


def _absolute(value: Any) -> Any:
    is_path = isinstance(value, str) and value != IN_MEMORY
    return str(Path(value).expanduser().absolute()) if is_path else value


def _write_arrays(
    outcome: Outcome, arrays: Mapping[str, Path], write: Write, staged: Path
) -> Sequence[float] | None:
    """Write the other formats, and return any window that they have.

    The memory maps end with this call, before their files move.
    """
    grid, placement = outcome.grid, outcome.placement
    image = np.load(arrays["image"], mmap_mode="r")
    export = Export(image, outcome.config["water"], write.units, write.dtype, write.window)
    for name in dict.fromkeys(write.formats):
        write_export(staged / IMAGE_FILES[name], name, export, placement)
    if write.sinogram:
        y = np.load(arrays["sinogram"], mmap_mode="r")
        write_scan(staged / "sinogram.h5", y, outcome.sinograms_scan, grid, placement=placement)
    return export.ends if set(write.formats) - {"dicom"} else None
