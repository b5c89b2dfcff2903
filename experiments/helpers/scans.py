"""Low-dose scans with a reference to judge by: the Helsinki discs, and patients' slices."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from helpers.cases import data_file, finely_projected, ge_geometry, patient
from torchct.evaluation import disc, rmse, tissue_rmse

_CUTOFFS = 1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1


class Case(NamedTuple):
    y: Tensor
    scan: ct.FanBeam
    grid: ct.Grid
    reference: Tensor
    error: Callable[[Tensor], float]

    def best_hann(self) -> Tensor:
        return self.hann(self.best_cutoff())

    def best_cutoff(self) -> float:
        return min(_CUTOFFS, key=lambda cutoff: self.error(self.hann(cutoff)))

    def hann(self, cutoff: float) -> Tensor:
        return ct.FBP(self.scan, self.grid, "hann", cutoff)(self.y)


def helsinki(config: DictConfig, name: str, dose: float) -> Case:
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

    return Case(y, scan, grid, reference, error)


def patients_slice(path: Path, size: int, photons: float) -> Case:
    own = ct.io.read(path).grid
    assert own is not None
    scan, grid = ge_geometry(size, own.shape[0] * own.spacing)
    p, truth = finely_projected(patient(path, size), scan, grid)
    y = (detector := ct.Detector(photons)).line_integrals(detector.sample(p[None]))[0]
    return Case(y, scan, grid, truth, partial(tissue_rmse, reference=truth))
