"""The default run against the best Hann filter, on measured scans and on patients' slices."""

import dataclasses
import itertools
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from helpers.cases import data_file, finely_projected, ge_geometry, patient
from helpers.common import Row, experiment, kept, report
from helpers.figures import pictures
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from torchct.evaluation import disc, rmse, tissue_rmse

_CUTOFFS = 1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1
_RATIO = "over the best Hann"


def best_hann(y: Tensor, scan: ct.FanBeam, grid: ct.Grid, error: Callable[..., float]) -> Tensor:
    return min((ct.FBP(scan, grid, "hann", cutoff)(y) for cutoff in _CUTOFFS), key=error)


def our_methods(config: DictConfig, run: Callable[..., Any]) -> Iterator[Tensor]:
    """Over a grid of settings, which the reference picks from."""
    for beta in config.tuning.kl_betas:
        yield run(method="kl_pwls", beta=beta).image
    for delta, strength in itertools.product(config.tuning.deltas, config.tuning.strengths):
        method = {"name": "edge_pwls", "penalty": {"delta": delta}}
        yield run(method=method, beta=strength / delta).image


def helsinki(config: DictConfig, name: str, dose: float) -> tuple[Row, dict[str, Tensor]]:
    """The reference is ramp FBP of the views that the input lacks."""
    file = ct.io.read(data_file(config, f"htc2022/htc2022_{name}_full.mat"))
    assert isinstance(file.scan, ct.FanBeam) and file.grid
    grid = file.grid
    values, angles = file.values()[:-1], file.scan.angles[:-1]  # the last view repeats the first
    used = torch.arange(len(values)) % config.every == 0
    scan, others = (dataclasses.replace(file.scan, angles=angles[part]) for part in (used, ~used))
    reference = ct.FBP(others, grid)(values[~used])
    added = (1 / dose - 1) * ct.noise.estimate_noise(values).variance(values[used])
    y = values[used] + added.sqrt() * torch.randn_like(added)

    def error(image: Tensor) -> float:
        return rmse(image, reference, disc(grid, (0, 0), 37.5)).item()

    default, hann = ct.reconstruct(y, scan, grid), best_hann(y, scan, grid, error)
    tuned = min(map(error, our_methods(config, partial(ct.reconstruct, y, scan, grid))))
    row = {"scan": name, "dose": dose, "method": default.method}
    own = error(default.image)
    row |= {_RATIO: own / error(hann), "over our best tuned": own / tuned}
    return row, {"other views": reference, "the best Hann": hann, "the default": default.image}


def patients_slice(config: DictConfig, path: Path, photons: float) -> Row:
    own = ct.io.read(path).grid
    assert own is not None
    scan, grid = ge_geometry(config.size, own.shape[0] * own.spacing)
    p, truth = finely_projected(patient(path, config.size), scan, grid)
    y = (detector := ct.Detector(photons)).line_integrals(detector.sample(p[None]))[0]
    error = partial(tissue_rmse, reference=truth)
    default = ct.reconstruct(y, scan, grid)
    ratio = error(default.image) / error(best_hann(y, scan, grid, error))
    return {"slice": path.stem, "photons": photons, "method": default.method, _RATIO: ratio}


@experiment("against_hann")
def main(config: DictConfig) -> None:
    measured = [
        kept(config, f"{name}-{dose}", helsinki, config, name, dose)
        for name, dose in itertools.product(config.scans, config.doses)
    ]
    paths = sorted(data_file(config, "patients").glob("*.dcm"))[: config.patients]
    slices, summary = [], []
    for n in config.photons:
        rows = [kept(config, f"{p.stem}-{n}", patients_slice, config, p, n) for p in paths]
        ratios = [row[_RATIO] for row in rows]
        summary.append({"photons": n, "mean": statistics.mean(ratios), "worst": max(ratios)})
        slices += rows
    tables = {"Helsinki": [row for row, _ in measured], "Each slice": slices, "Patients": summary}
    report(config, tables, pictures(measured[len(config.doses) - 1][1], (-1200, 1400)))


if __name__ == "__main__":
    main()
