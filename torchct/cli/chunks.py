"""Taking a volume through the pipeline a few slices at a time."""

import math
import sys
import time
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from torchct.cli.acquisition import Acquisition
from torchct.cli.pipeline import Pipeline, Result
from torchct.cli.progress import Progress

_SAMPLES_AT_ONCE, _MOST_SLICES_AT_ONCE = 1 << 23, 16


def reconstruct_in_chunks(
    pipeline: Pipeline, wanted: range, progress: Progress, water: float
) -> Result | None:
    """Do the slices that are not done yet, and return the last chunk."""
    state, start, result = progress.state, time.perf_counter(), None
    if not state["done"]:
        state |= _first_state(pipeline)
    for stage, beta in zip(pipeline.stages, state["betas"], strict=True):
        stage.beta = beta

    together = _chunk_size(pipeline.acquisition)
    leading = (len(wanted),) if pipeline.acquisition.is_stack else ()
    bar = tqdm(
        total=len(wanted),
        initial=state["done"],
        unit="slice",
        leave=False,
        disable=len(wanted) <= together,
    )
    try:
        for first in wanted[state["done"] :: together]:
            result = pipeline(first, min(first + together, wanted.stop))
            state["seconds"] += time.perf_counter() - start
            result = _with_errors_counted(result, state, water)
            arrays = {"image": result.images, "sinogram": result.sinograms}
            progress.add({name: a for name, a in arrays.items() if a is not None}, leading)
            bar.update(len(result.images))
            start = time.perf_counter()
    except KeyboardInterrupt:
        print(f"\nTo resume, repeat the command with output={progress.output}", file=sys.stderr)
        raise
    finally:
        bar.close()
    return result


def _first_state(pipeline: Pipeline) -> dict[str, Any]:
    pipeline.choose_betas()
    choice = pipeline.stages[-1].choice
    return {
        "betas": [stage.beta for stage in pipeline.stages],
        "beta_search": choice and [{"beta": b, "risk": r} for b, r in choice.risks.items()],
        "squares": {"rmse_hu": 0.0, "fbp_rmse_hu": 0.0},
        "pixels": 0,
        "seconds": 0.0,
    }


def _chunk_size(acquisition: Acquisition) -> int:
    """Even, since two slices share the kernels' lanes."""
    if acquisition.helix:
        return _MOST_SLICES_AT_ONCE
    fitting = _SAMPLES_AT_ONCE // math.prod(acquisition.scan.shape)
    return min(fitting, _MOST_SLICES_AT_ONCE) // 2 * 2 or 1


def _with_errors_counted(result: Result, state: dict[str, Any], water: float) -> Result:
    """Add up the squared errors in HU, over the pixels above -500 HU."""
    if result.truth is None:
        return result
    tissue, baseline = result.truth > water / 2, result.baseline()
    for key, images in ("rmse_hu", result.images), ("fbp_rmse_hu", baseline):
        errors = (images - result.truth)[tissue].double() * (1000 / water)
        state["squares"][key] += errors.square().sum().item()
    state["pixels"] += int(tissue.sum())
    return replace(result, baseline=lambda: baseline)
