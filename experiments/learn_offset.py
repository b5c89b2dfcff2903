"""Recover a detector's offset by gradient descent: the image must project back onto its data."""

import dataclasses
from typing import Any

import torch
from helpers.cases import ge_geometry
from helpers.common import experiment, report
from helpers.figures import pictures
from helpers.training import train
from omegaconf import DictConfig
from torch import nn

import torchct as ct


@experiment("learn_offset")
def main(config: DictConfig) -> None:
    scan, grid = ge_geometry(config.size, width=500.0)
    exact = ct.phantoms.shepp_logan(380.0).sinogram(dataclasses.replace(scan, offset=config.offset))
    noise = ct.ExponentialNoise(1 / config.photons)
    scans = [noise.sample(exact) for _ in range(config.batch)]

    offset: Any = nn.Parameter(torch.zeros((), dtype=torch.float64))
    learnable = dataclasses.replace(scan, offset=offset)
    model = nn.Sequential(fbp := ct.FBP(learnable, grid), ct.Projector(learnable, grid))
    before = fbp(scans[0])
    if train(config, model, [(y, y) for y in scans], nn.functional.mse_loss):
        row = {"true offset": config.offset, "found": f"{offset.item():.3f}"}
        report(
            config,
            {"In channels": [row]},
            pictures({"before": before, "after": fbp(scans[0])}, (-1000, 1000)),
        )


if __name__ == "__main__":
    main()
