"""How evenly FBP spreads white sinogram noise over the field, with and without area weighting."""

import torch
from helpers.cases import ge_geometry
from helpers.common import experiment, report
from helpers.figures import curves, panels
from omegaconf import DictConfig

import torchct as ct
from torchct.evaluation import disc


@experiment("uniformity")
def main(config: DictConfig) -> None:
    scan, grid = ge_geometry(config.size, width=500.0)
    y, rows = torch.randn(config.realisations, *scan.shape), []
    for interpolation in "linear", "area":
        variance = ct.FBP(scan, grid, interpolation=interpolation)(y).var(0)
        rings = {
            r: disc(grid, (0, 0), r + 20) & ~disc(grid, (0, 0), r - 20) for r in range(20, 240, 40)
        }
        noise = {r: variance[ring].mean().sqrt() for r, ring in rings.items()}
        rows += [
            {
                "method": interpolation,
                "radius, mm": r,
                "noise": value,
                "of the centre's": value / noise[20],
            }
            for r, value in noise.items()
        ]
    figure, (axes,) = panels(1)
    curves(axes, rows, "radius, mm", "of the centre's")
    report(config, {"Standard deviation of the image": rows}, figure)


if __name__ == "__main__":
    main()
