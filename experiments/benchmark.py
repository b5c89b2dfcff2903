"""Speed and memory, as ratios to ASTRA's `line_fanflat` in the same run."""

import dataclasses
import importlib
import multiprocessing
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from common import experiment, report
from omegaconf import DictConfig

import torchct as ct

Work = Callable[[], object]


class Case:
    """The shoulder phantom in the GE scanner at 5e4 photons, scaled to `size` pixels."""

    def __init__(self, size: int) -> None:
        scale = size / 512
        self.grid = ct.Grid((size, size), 0.859375 / scale)
        self.scan = dataclasses.replace(
            ct.ge_scanner(8 * round(123 * scale)),
            channels=round(888 * scale),
            channel_pitch=1.0239 / scale,
        )
        self.x = ct.phantoms.shoulder().image(self.grid, oversample=2)
        self.noise = ct.ExponentialNoise(1 / 5e4)
        self.y = self.noise.sample(ct.phantoms.shoulder().sinogram(self.scan))


def pair(case: Case) -> Work:
    A = ct.Projector(case.scan, case.grid)
    return lambda: A.T(A(case.x))


def fbp(case: Case) -> Work:
    return lambda: ct.FBP(case.scan, case.grid)(case.y)


def kl_pwls(case: Case) -> Work:
    return lambda: ct.KLPWLS(case.noise)(case.y)


ROWS: dict[str, Callable[[Case], Work]] = {
    "forward + adjoint": pair,
    "FBP": fbp,
    "KL-PWLS": kl_pwls,
}


def seconds(work: Work, repeats: int) -> float:
    """The median of warm runs."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def astra_seconds(case: Case, repeats: int) -> tuple[float, float]:
    import astra

    scan, unit = case.scan, case.grid.spacing
    distances = scan.source_to_center, scan.source_to_detector - scan.source_to_center
    detector = scan.channel_pitch / unit, scan.channels, scan.angles.numpy()
    views = astra.create_proj_geom("fanflat", *detector, *(d / unit for d in distances))
    peer = astra.create_projector("line_fanflat", views, astra.create_vol_geom(*case.grid.shape))

    def timed(project: Callable[..., Any], data: torch.Tensor) -> float:
        return seconds(lambda: astra.data2d.delete(project(data.numpy(), peer)[0]), repeats)

    return timed(astra.create_sino, case.x), timed(astra.create_backprojection, case.y)


def _megabytes(field: str) -> float:
    """From Linux's accounts; not a number elsewhere."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(rf"{field}:\s*(\d+)", status.read_text())
    return int(found[1]) / 1024 if found else float("nan")


def _peak_above_imports(name: str, case: Case, threads: int) -> float:
    importlib.import_module("numba")
    torch.set_num_threads(threads)
    imports = _megabytes("VmRSS")
    ROWS[name](case)()
    return _megabytes("VmHWM") - imports


@experiment("benchmark")
def main(config: DictConfig) -> None:
    torch.set_num_threads(config.threads)
    case = Case(config.size)
    forward, back = astra_seconds(case, config.repeats)
    rows: list[dict[str, Any]] = [
        {"work": "ASTRA forward (T)", "seconds": forward, "of T": 1.0},
        {"work": "ASTRA forward + back", "seconds": forward + back, "of T": 1 + back / forward},
    ]
    for name in (name for name in ROWS if config.only in name):
        taken = seconds(ROWS[name](case), config.repeats)
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            peak = fresh.apply(_peak_above_imports, (name, case, config.threads))
        rows.append({"work": name, "seconds": taken, "of T": taken / forward, "MB": peak})
        if "adjoint" in name:
            rows[-1]["times faster than ASTRA's pair"] = (forward + back) / taken
    report(config, {f"{case.grid.shape} pixels, {case.scan.shape} rays": rows})


if __name__ == "__main__":
    main()
