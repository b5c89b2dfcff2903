"""The files that a run leaves."""

import json
import os
import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from torchct._checks import one_of
from torchct.cli.acquisition import Acquisition
from torchct.cli.pipeline import Pipeline, Result
from torchct.cli.progress import Progress
from torchct.cli.report import draw_report
from torchct.io.atomic import atomically
from torchct.io.placement import Placement
from torchct.io.scan_files import write_scan
from torchct.io.writing import write_image

_FORMATS = {"nifti": "image.nii.gz", "tiff": "image.tif", "dicom": "dicom"}
_FILES = "image.npy", "metrics.json", "report.png", "config.yaml", "sinogram.h5", *_FORMATS.values()


class Outputs:
    """It refuses what it could not write before any work is done."""

    def __init__(self, config: DictConfig, folder: Path, progress: Progress) -> None:
        self._config, self._folder, self._progress = config, folder, progress
        formats = config.write.formats
        self._formats = [formats] if isinstance(formats, str) else list(formats)
        for name in self._formats:
            one_of("Each of write.formats", name, _FORMATS)
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"output must be a folder, and {folder} is a file.")
        taken = [name for name in _FILES if (folder / name).exists()]
        if taken and not (config.overwrite or progress.state["done"]):
            raise ValueError(
                f"{folder} already holds {taken[0]}. Choose another output=, or add overwrite=true."
            )

    def check_placement(self, placement: Placement) -> None:
        if "nifti" in self._formats and placement.heights is not None:
            raise ValueError("NIfTI cannot hold slices with gaps between them. Write DICOM.")

    def write_report(
        self,
        acquisition: Acquisition,
        index: int,
        result: Result,
        label: str,
        metrics: dict[str, Any],
    ) -> None:
        images = {} if result.truth is None else {"Original": result.truth[0]}
        images[caption("Ramp FBP", metrics.get("fbp_rmse_hu"))] = result.baseline()[0]
        images[caption(label, metrics.get("rmse_hu"))] = result.images[0]
        about = [acquisition.name] + [f"slice {index}"] * acquisition.is_stack
        about += [f"{key} found: {value:g}" for key, value in acquisition.notes.items()]
        water = None if result.truth is None else self._config.water
        with atomically(self._folder / "report.png") as path:
            draw_report(path, ", ".join(about), images, acquisition.grid, water)

    def finish(self, pipeline: Pipeline, first_slice: int, metrics: dict[str, Any]) -> None:
        """The unfinished work goes only once all is written."""
        config, folder, unfinished = self._config, self._folder, self._progress.path
        scan, grid = pipeline.acquisition.scan, pipeline.acquisition.grid
        placement = pipeline.placement._moved(grid, grid, first_slice)
        for name in self._formats:
            image = np.load(unfinished("image"), mmap_mode="r")
            path = folder / _FORMATS[name]
            write_image(path, image, grid, placement, water=config.water, overwrite=True)
        if config.write.sinogram:
            y = np.load(unfinished("sinogram"), mmap_mode="r")
            write_scan(folder / "sinogram.h5", y, scan, grid, placement=placement, overwrite=True)
        with atomically(folder / "config.yaml") as path:
            resolved = _without_interpolations(OmegaConf.to_container(config, resolve=True))
            path.write_text(OmegaConf.to_yaml(resolved), encoding="utf-8")
        with atomically(folder / "metrics.json") as path:
            path.write_text(json.dumps(metrics, indent=2) + "\n")
        with atomically(folder / "image.npy") as path:
            try:
                os.link(unfinished("image"), path)
            except OSError:
                shutil.copyfile(unfinished("image"), path)
        self._progress.clear()


def caption(name: str, rmse: float | None) -> str:
    return name if rmse is None else f"{name}: RMSE {rmse:.1f} HU"


def escaped(text: str) -> str:
    """So that OmegaConf takes a ${...} in it as it stands."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _without_interpolations(settings: Any) -> Any:
    if isinstance(settings, dict):
        return {key: _without_interpolations(value) for key, value in settings.items()}
    return escaped(settings) if isinstance(settings, str) else settings
