"""What the colonography experiments share: the volume, and its scans at a stated mAs."""

from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from helpers.cases import ge_geometry


def load(config: DictConfig) -> tuple[Tensor, ct.Grid, tuple[float, float, float]]:
    if config.input is None:
        volume, step = ct.colonography.colon_phantom(config.phantom_spacing), config.phantom_spacing
        return volume, ct.Grid((volume.shape[1], volume.shape[2]), step), (step, step, step)
    contents = ct.io.read(config.input)
    if contents.grid is None or contents.placement is None or contents.kind != "image":
        raise ValueError(f"{config.input} must be a DICOM series or a NIfTI volume.")
    grid, spacing = contents.grid, contents.placement.slice_spacing
    return ct.from_hounsfield(contents.values()), grid, (spacing, grid.spacing, grid.spacing)


class Scanner:
    """Wang et al. (2008): Siddon's rays in the GE geometry, and area-weighted FBP."""

    def __init__(self, config: DictConfig, grid: ct.Grid) -> None:
        coarser = max(1.0, grid.spacing / 0.9)  # a coarse volume needs fewer rays
        scan, _ = ge_geometry(8 * round(64 / coarser))
        self._config, self.project = config, ct.Projector(scan, grid, "siddon")
        self.ramp = ct.FBP(scan, grid, interpolation="area")
        self.hann = ct.FBP(scan, grid, "hann", config.hann_cutoff, interpolation="area")

    def noise(self, mas: float) -> ct.ExponentialNoise:
        fluence = ct.bowtie(self.project.scan, self._config.bowtie_edge)
        return ct.ExponentialNoise(1 / (mas * self._config.photons_per_mas * fluence))

    def restore(self, mas: float) -> ct.SliceKLPWLS:
        return ct.SliceKLPWLS(self.noise(mas), self._config.beta)
