"""Hann FBP and the three PWLS methods on the shoulder and the cylinder (Wang et al. 2006, 3.1)."""

import torch
from helpers.cases import HU, ge_geometry, in_water
from helpers.common import experiment, kept, report
from helpers.figures import pictures
from helpers.wang import gauss_seidel, icm
from omegaconf import DictConfig

import torchct as ct
from torchct.evaluation import roi_noise, streak_strength, tissue_rmse


@experiment("comparison")
def main(config: DictConfig) -> None:
    (scan, grid), betas = ge_geometry(config.size), config.betas
    phantoms = {name: getattr(ct.phantoms, name)() for name in config.photons}
    noise = ct.ExponentialNoise(1 / torch.tensor(list(config.photons.values()))[:, None, None])
    y = noise.sample(torch.stack([p.sinogram(scan) for p in phantoms.values()]))
    fbp = ct.FBP(scan, grid)
    results = {
        "Hann FBP": ct.FBP(scan, grid, "hann", 0.8)(y),
        "GS-PWLS": kept(
            config, "gs", gauss_seidel(ct.Projector(scan, grid), noise, betas.gs, config.sweeps), y
        ),
        "ICM-PWLS": fbp(icm(noise, betas.icm)(y)),
        "KL-PWLS": fbp(ct.KLPWLS(noise, betas.kl)(y)),
    }
    rows, images = [], {}
    for n, (name, phantom) in enumerate(phantoms.items()):
        truth = phantom.image(grid)
        flat = in_water(truth, config.size // 128)
        for method, result in results.items():
            images[f"{name}: {method}"] = x = result[n]
            rows.append(
                {
                    "phantom": name,
                    "method": method,
                    "RMSE": tissue_rmse(x, truth),
                    "noise in water": roi_noise(x, flat) / HU,
                    "streaks": streak_strength(x - truth, flat, max(4, config.size // 32)) / HU,
                }
            )
    report(config, {"In HU": rows}, pictures(images))


if __name__ == "__main__":
    main()
