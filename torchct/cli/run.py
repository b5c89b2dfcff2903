"""One run of the command: acquire, reconstruct, measure, write."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from torchct._checks import positive_number
from torchct.cli.acquisition import Acquisition, acquire
from torchct.cli.pipeline import reconstruct
from torchct.cli.report import draw_report
from torchct.evaluation.errors import tissue_rmse
from torchct.io.atomic import atomically
from torchct.operators.fbp import FBP

_METRICS_VERSION = 1
_FILES = "image.npy", "metrics.json", "report.png", "config.yaml"


@torch.no_grad()
def run(config: DictConfig, method_name: str, folder: Path) -> dict[str, Any]:
    _check_free(folder, config.overwrite)
    water = positive_number("water", config.water)
    acquisition = acquire(config)
    start = time.perf_counter()
    image = reconstruct(config, acquisition)
    seconds = time.perf_counter() - start
    baseline = FBP(acquisition.scan, acquisition.grid)(acquisition.sinogram)

    metrics = {
        "format_version": _METRICS_VERSION,
        "method": method_name,
        "beta": config.method.get("beta"),
        "seconds": seconds,
        **_measure(acquisition, image, baseline, water),
    }
    with atomically(folder / "image.npy") as path:
        np.save(path, image.float().numpy())
    with atomically(folder / "config.yaml") as path:
        OmegaConf.save(config, path, resolve=True)
    with atomically(folder / "metrics.json") as path:
        path.write_text(json.dumps(metrics, indent=2) + "\n")

    images = {} if acquisition.truth is None else {"Original": acquisition.truth}
    label = method_name if metrics["beta"] is None else f"{method_name}, beta {metrics['beta']:g}"
    images[_captioned("Ramp FBP", metrics.get("fbp_rmse_hu"))] = baseline
    images[_captioned(label, metrics.get("rmse_hu"))] = image
    with atomically(folder / "report.png") as path:
        scale = None if acquisition.truth is None else water
        draw_report(path, acquisition.name, images, acquisition.grid, scale)
    print(
        f"{_captioned(label, metrics.get('rmse_hu'))}\nReport: {(folder / 'report.png').resolve()}"
    )
    return metrics


def _check_free(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"output must be a folder, and {folder} is a file.")
    if not overwrite and (taken := [name for name in _FILES if (folder / name).exists()]):
        raise ValueError(
            f"{folder} already holds {taken[0]}. Choose another output=, or add overwrite=true."
        )


def _measure(
    acquisition: Acquisition, image: Tensor, baseline: Tensor, water: float
) -> dict[str, Any]:
    metrics: dict[str, Any] = {"shape": list(image.shape), "spacing_mm": acquisition.grid.spacing}
    if (noise := acquisition.known_noise) is not None:
        metrics["noise_f"] = torch.as_tensor(noise.f, dtype=torch.float64).min().item()
        metrics["noise_eta"] = float(noise.eta)
    if acquisition.truth is not None and (acquisition.truth > water / 2).any():
        metrics["rmse_hu"] = tissue_rmse(image, acquisition.truth, water)
        metrics["fbp_rmse_hu"] = tissue_rmse(baseline, acquisition.truth, water)
    return metrics


def _captioned(name: str, rmse: float | None) -> str:
    return name if rmse is None else f"{name}: RMSE {rmse:.1f} HU"
