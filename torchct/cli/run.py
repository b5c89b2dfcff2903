"""One run of the command: reconstruct, measure, and write."""

import re
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from torchct._checks import positive_number
from torchct.cli.chunks import reconstruct_in_chunks
from torchct.cli.outputs import Outputs, caption
from torchct.cli.pipeline import Pipeline
from torchct.cli.progress import Progress
from torchct.cli.sources import pipeline_for

_METRICS_VERSION = 1


@torch.no_grad()
def run(config: DictConfig, method: str, folder: Path, in_sweep: bool = False) -> dict[str, Any]:
    water = positive_number("water", config.water)
    progress = Progress(folder, config)
    outputs = Outputs(config, folder, progress)
    pipeline = pipeline_for(config)
    outputs.check_placement(pipeline.placement)
    wanted = _slice_range(config.slices, pipeline.count)
    result = reconstruct_in_chunks(pipeline, wanted, progress, water)

    metrics: dict[str, Any] = {"format_version": _METRICS_VERSION, "method": method}
    metrics |= _measured(pipeline, wanted, progress.state)
    if in_sweep and "rmse_hu" not in metrics and pipeline.acquisition.noise is not None:
        metrics["risk"] = pipeline.risk()
    label = method
    if metrics["beta"] is not None:
        label += f", beta {metrics['beta']:g}" + " (auto)" * pipeline.stages[-1].is_auto

    middle = wanted[len(wanted) // 2]
    shown = result if result and len(wanted) == 1 else pipeline(middle, middle + 1)
    outputs.write_report(pipeline.acquisition, middle, shown, label, metrics)
    outputs.finish(pipeline, wanted.start, metrics)
    print(f"{caption(label, metrics.get('rmse_hu'))}\nReport: {(folder / 'report.png').resolve()}")
    return metrics


def _slice_range(stated: str | int | None, count: int) -> range:
    text = f"{stated}:{stated + 1}" if isinstance(stated, int) else stated or ":"
    found = re.fullmatch(r"(\d*):(\d*)", str(text))
    wanted = found and range(count)[int(found[1] or 0) : int(found[2] or count)]
    if not wanted:
        raise ValueError(f"slices must be first:last within 0:{count}, not {stated}.")
    return wanted


def _measured(pipeline: Pipeline, wanted: range, state: dict[str, Any]) -> dict[str, Any]:
    acquisition = pipeline.acquisition
    metrics = {
        "beta": state["betas"][-1],
        "beta_search": state["beta_search"],
        "seconds": state["seconds"],
        "shape": [len(wanted)] * acquisition.is_stack + list(acquisition.grid.shape),
        "spacing_mm": acquisition.grid.spacing,
        **acquisition.notes,
    }
    if acquisition.is_stack:
        metrics["slices"] = [wanted.start, wanted.stop]
    if (noise := acquisition.noise) is not None:
        metrics["noise_f"] = torch.as_tensor(noise.f, dtype=torch.float64).min().item()
        metrics["noise_eta"] = float(noise.eta)
    if state["pixels"]:
        metrics |= {
            key: (total / state["pixels"]) ** 0.5 for key, total in state["squares"].items()
        }
    return metrics
