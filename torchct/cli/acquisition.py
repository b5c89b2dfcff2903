"""The scan that a run starts from: measured, or simulated from an image or a phantom."""

from dataclasses import dataclass
from pathlib import Path

import torch
from omegaconf import DictConfig
from torch import Tensor

from torchct import phantoms
from torchct._checks import count, one_of
from torchct._parameters import check_finite
from torchct.cli.geometry import grid_from, scan_from
from torchct.geometry.grid import Grid
from torchct.geometry.presets import ge_scanner
from torchct.geometry.scans import Scan
from torchct.io.contents import Image, Sinogram
from torchct.io.reading import read
from torchct.noise.dose import noise_at_dose
from torchct.noise.estimation import estimate_noise
from torchct.noise.models import ExponentialNoise
from torchct.operators.projector import Projector
from torchct.units import from_hounsfield

# Each phantom, and the width in mm of a grid that holds it.
_PHANTOMS = {
    "shoulder": (phantoms.shoulder, 440.0),
    "shepp_logan": (phantoms.shepp_logan, 256.0),
    "qa_cylinder": (phantoms.qa_cylinder, 256.0),
}


@dataclass
class Acquisition:
    name: str
    sinogram: Tensor
    scan: Scan
    grid: Grid
    known_noise: ExponentialNoise | None
    truth: Tensor | None = None  # on the grid, if simulated

    @property
    def noise(self) -> ExponentialNoise:
        self.known_noise = self.known_noise or estimate_noise(self.sinogram)
        return self.known_noise


def acquire(config: DictConfig) -> Acquisition:
    if config.input is None:
        return _scan_phantom(config)
    name, contents = Path(str(config.input)).name, read(str(config.input))
    values = contents.hounsfield if isinstance(contents, Image) else contents.values
    if values.ndim != 2 or values.numel() == 0:
        raise ValueError(f"{name} has shape {tuple(values.shape)}; a single slice has two axes.")
    check_finite(name, values)
    if isinstance(contents, Image):
        return _scan_image(config, name, contents)
    return _measured(config, name, contents)


def _measured(config: DictConfig, name: str, contents: Sinogram) -> Acquisition:
    scan = scan_from(config.geometry, contents.scan, contents.values.shape)
    grid = grid_from(config.grid, contents.grid or scan.default_grid())
    return Acquisition(name, contents.values, scan, grid, _stated_noise(config))


def _scan_phantom(config: DictConfig) -> Acquisition:
    one_of("phantom", config.phantom, _PHANTOMS)
    make, width = _PHANTOMS[config.phantom]
    scan = scan_from(config.geometry, ge_scanner())
    grid = grid_from(config.grid, Grid((512, 512), width / 512))
    name = f"{config.phantom} phantom"
    return _simulated(config, name, make().sinogram(scan), scan, grid, make().image(grid))


def _scan_image(config: DictConfig, name: str, image: Image) -> Acquisition:
    scan, grid = scan_from(config.geometry, ge_scanner()), grid_from(config.grid, image.grid)
    attenuation = from_hounsfield(image.hounsfield, config.water)
    exact = Projector(scan, image.grid, config.projector.model)(attenuation)
    return _simulated(config, name, exact, scan, grid, attenuation if grid == image.grid else None)


def _simulated(
    config: DictConfig, name: str, exact: Tensor, scan: Scan, grid: Grid, truth: Tensor | None
) -> Acquisition:
    noise = _stated_noise(config) or ExponentialNoise(
        noise_at_dose(scan, config.dose.photons, config.dose.bowtie_edge).f, config.noise.eta
    )
    generator = torch.Generator().manual_seed(count("seed", config.seed, least=0))
    return Acquisition(name, noise.sample(exact, generator), scan, grid, noise, truth)


def _stated_noise(config: DictConfig) -> ExponentialNoise | None:
    return None if config.noise.f is None else ExponentialNoise(config.noise.f, config.noise.eta)
