"""Noise2Inverse (Hendriksen et al. 2020): a denoiser that is trained on noisy scans alone.

The even and the odd views have independent noise, so the FBP of either is a target for the other.
"""

from dataclasses import replace

import torch
from helpers.common import experiment
from helpers.training import squared_error, train
from helpers.unseen import Unseen, convolutions
from omegaconf import DictConfig
from torch import Tensor, nn

import torchct as ct


class Denoiser(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = convolutions(1, 1, 24, dilations=(1, 2, 3, 1))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.layers(5 * (x[:, None] / ct.WATER - 1))[:, 0] * (ct.WATER / 5)


@experiment("learn_from_noise")
def main(config: DictConfig) -> None:
    data, model = Unseen(config), Denoiser()
    scan, grid = data.A.scan, data.A.grid
    fbps = [ct.FBP(replace(scan, angles=scan.angles[n::2]), grid) for n in range(2)]

    def halves(y: Tensor) -> Tensor:
        return torch.stack([fbp(y[..., n::2, :]) for n, fbp in enumerate(fbps)])

    split = [halves(data[n][0]) for n in range(config.scans)]  # No truth is kept.
    pairs = [(a, b) for a, b in split] + [(b, a) for a, b in split]
    if train(config, model, pairs, squared_error):
        data.report("Noise2Inverse", lambda y: torch.stack([*map(model, halves(y))]).mean(0))


if __name__ == "__main__":
    main()
