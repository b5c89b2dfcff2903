"""One run of the command: reconstruct slice by slice, measure, and write."""

import json
import math
import os
import re
import shutil
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from torchct._checks import one_of, positive_number
from torchct.cli.pipeline import Pipeline, Result
from torchct.cli.progress import Progress
from torchct.cli.report import draw_report
from torchct.cli.sources import pipeline_for
from torchct.io.atomic import atomically
from torchct.io.scan_files import write_scan
from torchct.io.writing import write_image

_METRICS_VERSION = 1
_FORMATS = {"nifti": "image.nii.gz", "tiff": "image.tif", "dicom": "dicom"}
_FILES = "image.npy", "metrics.json", "report.png", "config.yaml", "sinogram.h5", *_FORMATS.values()
_SAMPLES_AT_ONCE, _MOST_SLICES_AT_ONCE = 1 << 23, 16


@torch.no_grad()
def run(
    config: DictConfig, method_name: str, folder: Path, in_sweep: bool = False
) -> dict[str, Any]:
    progress, water, formats = (
        Progress(folder, config),
        positive_number("water", config.water),
        _formats(config),
    )
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"output must be a folder, and {folder} is a file.")
    taken = [name for name in _FILES if (folder / name).exists()]
    if taken and not (config.overwrite or progress.state["done"]):
        raise ValueError(
            f"{folder} already holds {taken[0]}. Choose another output=, or add overwrite=true."
        )

    pipeline = pipeline_for(config)
    wanted = _slice_range(config.slices, pipeline.count)
    if "nifti" in formats and pipeline.placement.heights is not None:
        raise ValueError("NIfTI cannot hold slices with gaps between them. Write DICOM.")
    shown, result = _reconstruct(pipeline, wanted, progress, water, folder)
    metrics = _metrics(pipeline, wanted, progress.state)
    metrics["method"] = method_name
    if in_sweep and "rmse_hu" not in metrics and pipeline.acquisition.noise is not None:
        metrics["risk"] = pipeline.risk()

    _write_results(config, pipeline, wanted, progress, folder, formats)
    label = method_name
    if metrics["beta"] is not None:
        label += f", beta {metrics['beta']:g}" + " (auto)" * pipeline.stages[-1].is_auto
    images = {} if result.truth is None else {"Original": result.truth[0]}
    images[_captioned("Ramp FBP", metrics.get("fbp_rmse_hu"))] = result.baseline()[0]
    images[_captioned(label, metrics.get("rmse_hu"))] = result.images[0]
    title = pipeline.acquisition.name + f", slice {shown}" * pipeline.acquisition.is_stack
    title += "".join(
        f", {key} found: {value:g}" for key, value in pipeline.acquisition.notes.items()
    )
    with atomically(folder / "report.png") as path:
        draw_report(
            path, title, images, pipeline.acquisition.grid, None if result.truth is None else water
        )
    with atomically(folder / "metrics.json") as path:
        path.write_text(json.dumps(metrics, indent=2) + "\n")
    with atomically(folder / "image.npy") as path:
        try:
            os.link(progress.path("image"), path)
        except OSError:
            shutil.copyfile(progress.path("image"), path)
    progress.clear()
    print(
        f"{_captioned(label, metrics.get('rmse_hu'))}\nReport: {(folder / 'report.png').resolve()}"
    )
    return metrics


def _formats(config: DictConfig) -> list[str]:
    formats = (
        [config.write.formats]
        if isinstance(config.write.formats, str)
        else list(config.write.formats)
    )
    for name in formats:
        one_of("Each of write.formats", name, _FORMATS)
    return formats


def _slice_range(stated: str | int | None, count: int) -> range:
    found = re.fullmatch(r"(\d*):(\d*)|(\d+)", ":" if stated is None else str(stated))
    first, last = (
        (0, 0)
        if not found
        else (int(found[3]), int(found[3]) + 1)
        if found[3]
        else (int(found[1] or 0), int(found[2] or count))
    )
    if not first < min(last, count):
        raise ValueError(f"slices must be first:last within 0:{count}, not {stated}.")
    return range(first, min(last, count))


def _reconstruct(
    pipeline: Pipeline, wanted: range, progress: Progress, water: float, folder: Path
) -> tuple[int, Result]:
    """Fill the unfinished arrays. Returns the middle slice's number and result, for the report."""
    state, start = progress.state, time.perf_counter()
    if "betas" not in state:
        pipeline.choose_betas()
        choice = pipeline.stages[-1].choice
        state |= {
            "betas": [stage.beta for stage in pipeline.stages],
            "errors": [0.0, 0.0, 0],
            "seconds": 0.0,
        }
        state["beta_search"] = choice and [{"beta": b, "risk": r} for b, r in choice.risks.items()]
    for stage, beta in zip(pipeline.stages, state["betas"], strict=True):
        stage.beta = beta

    acquisition, resumed = pipeline.acquisition, state["done"]
    together = min(
        max(1, _SAMPLES_AT_ONCE // math.prod(acquisition.scan.shape)), _MOST_SLICES_AT_ONCE
    )
    together = _MOST_SLICES_AT_ONCE if acquisition.helix else together // 2 * 2 or 1
    leading, result = (len(wanted),) * acquisition.is_stack, None
    with tqdm(
        total=len(wanted),
        initial=resumed,
        unit="slice",
        disable=len(wanted) <= together,
        leave=False,
    ) as bar:
        try:
            for first in wanted[resumed::together]:
                result = pipeline(first, min(first + together, wanted.stop))
                state["seconds"] += time.perf_counter() - start
                result = _with_errors_counted(result, state["errors"], water)
                arrays = {"image": result.images, "sinogram": result.sinograms}
                progress.add({name: a for name, a in arrays.items() if a is not None}, leading)
                bar.update(len(result.images))
                start = time.perf_counter()
        except KeyboardInterrupt:
            print(f"\nTo resume, repeat the command with output={folder}", file=sys.stderr)
            raise
    shown = wanted[len(wanted) // 2]
    return shown, result if result and len(wanted) == 1 else pipeline(shown, shown + 1)


def _with_errors_counted(result: Result, sums: list[float], water: float) -> Result:
    """Add the squared errors in HU, of the result and of FBP, and the pixels above -500 HU."""
    if result.truth is None:
        return result
    tissue, baseline = result.truth > water / 2, result.baseline()
    for n, images in enumerate((result.images, baseline)):
        sums[n] += ((images - result.truth)[tissue].double() * (1000 / water)).square().sum().item()
    sums[2] += int(tissue.sum())
    return replace(result, baseline=lambda: baseline)


def _metrics(pipeline: Pipeline, wanted: range, state: dict[str, Any]) -> dict[str, Any]:
    acquisition = pipeline.acquisition
    metrics: dict[str, Any] = {"format_version": _METRICS_VERSION}
    metrics |= {key: state[key] for key in ("seconds", "beta_search") if state[key] is not None}
    metrics |= {
        "beta": state["betas"][-1],
        "spacing_mm": acquisition.grid.spacing,
    } | acquisition.notes
    metrics["shape"] = [len(wanted)] * acquisition.is_stack + list(acquisition.grid.shape)
    if acquisition.is_stack:
        metrics["slices"] = [wanted.start, wanted.stop]
    if (noise := acquisition.noise) is not None:
        metrics["noise_f"] = torch.as_tensor(noise.f, dtype=torch.float64).min().item()
        metrics["noise_eta"] = float(noise.eta)
    *squares, pixels = state["errors"]
    if pixels:
        metrics["rmse_hu"], metrics["fbp_rmse_hu"] = (
            math.sqrt(total / pixels) for total in squares
        )
    return metrics


def _write_results(
    config: DictConfig,
    pipeline: Pipeline,
    wanted: range,
    progress: Progress,
    folder: Path,
    formats: list[str],
) -> None:
    grid = pipeline.acquisition.grid
    placement = pipeline.placement._moved(grid, grid, wanted.start)
    for name in formats:
        image = np.load(progress.path("image"), mmap_mode="r")
        write_image(
            folder / _FORMATS[name], image, grid, placement, water=config.water, overwrite=True
        )
    if config.write.sinogram:
        sinogram, scan = (
            np.load(progress.path("sinogram"), mmap_mode="r"),
            pipeline.acquisition.scan,
        )
        write_scan(
            folder / "sinogram.h5", sinogram, scan, grid, placement=placement, overwrite=True
        )
    with atomically(folder / "config.yaml") as path:
        resolved = OmegaConf.to_container(config, resolve=True)
        path.write_text(OmegaConf.to_yaml(_without_interpolations(resolved)), encoding="utf-8")


def _without_interpolations(settings: Any) -> Any:
    if isinstance(settings, dict):
        return {key: _without_interpolations(value) for key, value in settings.items()}
    return escaped(settings) if isinstance(settings, str) else settings


def escaped(text: str) -> str:
    """So that OmegaConf takes a ${...} in it as it stands."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _captioned(name: str, rmse: float | None) -> str:
    return name if rmse is None else f"{name}: RMSE {rmse:.1f} HU"
