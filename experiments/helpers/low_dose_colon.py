"""What the colonography experiments share: the volume, and its scans at a stated mAs."""

import itertools

import numpy as np
import torch
from omegaconf import DictConfig
from scipy.ndimage import binary_dilation, binary_fill_holes
from torch import Tensor

import torchct as ct
from helpers.cases import ge_geometry
from torchct.methods.selection.search import search

METHODS = "ramp", "Hann", "Hann, three slices", "KL-PWLS"
Setting = tuple[float, float]  # KL-PWLS's beta or Hann's cutoff; the weight of each next slice
_CUTOFFS = 1.0, 0.85, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2
_SIDES = 0.1, 0.2, 0.27, 1 / 3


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

    def noise(self, mas: float) -> ct.ExponentialNoise:
        fluence = ct.bowtie(self.project.scan, self._config.bowtie_edge)
        return ct.ExponentialNoise(1 / (mas * self._config.photons_per_mas * fluence))

    def fbp(self, method: str, setting: Setting) -> ct.FBP:
        window = ("hann", setting[0]) if method.startswith("Hann") else ("ramp", 1.0)
        return ct.FBP(self.project.scan, self.project.grid, *window, interpolation="area")

    def restore(self, method: str, setting: Setting, mas: float, y: Tensor, keep: slice) -> Tensor:
        """The sinograms y[..., keep, :, :], from those and their neighbours."""
        if method == "KL-PWLS":
            return ct.SliceKLPWLS(self.noise(mas), setting[0])(y, keep=keep)
        own, last = torch.arange(y.shape[-3])[keep], y.shape[-3] - 1
        sides = sum(y[..., (own + step).clamp(0, last), :, :] for step in (-1, 1))
        return (1 - 2 * setting[1]) * y[..., keep, :, :] + setting[1] * sides

    def tuned(self, method: str, mas: float, volume: Tensor, lumen: Tensor) -> Setting:
        """For the least error within two pixels of the gas's edge, in slices through the lumen."""
        middles = lumen[1:-1].nonzero()[:, 0].float().quantile(torch.tensor([0.25, 0.75])).long()
        slabs = volume[middles[:, None] + torch.arange(3)]
        y, truth, config = self.noise(mas).sample(self.project(slabs)), slabs[:, 1:2], self._config
        wall = _near_inner_walls(truth)

        def error(setting: Setting) -> float:
            image = self.fbp(method, setting)(self.restore(method, setting, mas, y, slice(1, 2)))
            return (image - truth)[wall].square().mean().item()

        if method == "KL-PWLS":
            return config.beta or search(lambda beta: error((beta, 0)), 1000.0).beta, 0.0
        cutoffs = [config.hann_cutoff] if config.hann_cutoff else _CUTOFFS
        sides = _SIDES if method == "Hann, three slices" else [0.0]
        return (1.0, 0.0) if method == "ramp" else min(itertools.product(cutoffs, sides), key=error)


def _near_inner_walls(images: Tensor) -> Tensor:
    masks = []
    for dense in (images > ct.WATER / 2).flatten(0, -3).numpy():
        gas = binary_fill_holes(dense) & ~dense
        masks.append(binary_dilation(gas, iterations=2) & binary_dilation(dense, iterations=2))
    return torch.from_numpy(np.stack(masks)).view(images.shape)
