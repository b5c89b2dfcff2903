"""Hann FBP and the three PWLS methods on the shoulder and the cylinder (Wang et al. 2006, 3.1)."""

import itertools
from collections.abc import Callable
from functools import partial

import torch
from helpers.cases import HU, ge_geometry, in_water
from helpers.common import Row, experiment, kept, report
from helpers.figures import pictures
from helpers.matching import matched
from helpers.wang import gauss_seidel, icm
from omegaconf import DictConfig
from torch import Tensor, nn

import torchct as ct
from torchct.evaluation import edge_fwhm, roi_noise, streak_strength, tissue_rmse
from torchct.phantoms import Ellipse, Phantom

_DISCS = [(x, y) for x in (-120.0, -40.0, 40.0, 120.0) for y in (-35.0, 35.0)]
_RADIUS = 16.0


def at_matched_resolution(config: DictConfig, y: Tensor, noise: ct.ExponentialNoise) -> list[Row]:
    """The shoulder's streaks, with each method set to Hann FBP's mean FWHM at eight faint discs."""
    scan, grid = ge_geometry(config.size)
    A, fbp, truth = ct.Projector(scan, grid), ct.FBP(scan, grid), ct.phantoms.shoulder().image(grid)
    discs = Phantom([Ellipse(30 * HU, at, (_RADIUS,) * 2) for at in _DISCS]).sinogram(scan)
    solver, flat = ct.ConjugateGradient(nonnegative=True), in_water(truth, config.size // 128)
    methods: dict[str, Callable[[float], Callable[[Tensor], Tensor]]] = {
        "Hann FBP": lambda cutoff: ct.FBP(scan, grid, "hann", cutoff),
        "GS-PWLS": lambda beta: ct.ImagePWLS(A, noise, beta, solver=solver),
        "ICM-PWLS": lambda beta: nn.Sequential(icm(noise, beta), fbp),
        "KL-PWLS": lambda beta: nn.Sequential(ct.KLPWLS(noise, beta), fbp),
    }

    def widths(name: str, setting: float) -> list[float]:
        """In pixels: in all directions, upwards, and sideways."""
        without, with_discs = methods[name](setting)(torch.stack([y, y + discs]))
        (x, height), change, found = grid.coordinates(), with_discs - without, []
        for across, up in ((x - a, height - b) for a, b in _DISCS):
            edge = ((distance := across.hypot(up)) - _RADIUS).abs() < 12
            parts = edge, edge & (up.abs() > across.abs()), edge & (up.abs() < across.abs())
            found.append([edge_fwhm(distance[part], change[part]) for part in parts])
        return (torch.tensor(found).mean(0) / grid.spacing).tolist()

    rows = []
    for cutoff, name in itertools.product(config.matched_cutoffs, methods):
        setting, wanted = cutoff, widths("Hann FBP", cutoff)[0]
        if name != "Hann FBP":
            width_at = partial(lambda name, beta: widths(name, beta)[0], name)
            guess = config.betas[name.split("-")[0].lower()]
            setting = kept(config, f"{name}-{cutoff}", matched, width_at, guess, wanted)[0]
        image, row = methods[name](setting)(y), {"Hann's cutoff": cutoff, "method": name}
        row |= {"setting": setting}
        row |= dict(zip(("FWHM", "upwards", "sideways"), widths(name, setting), strict=True))
        streaks = streak_strength(image - truth, flat, max(4, config.size // 32)) / HU
        rows.append(row | {"noise in water": roi_noise(image, flat) / HU, "streaks": streaks})
    return rows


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
    tables = {"In HU": rows}
    if "shoulder" in phantoms:
        own = y[list(phantoms).index("shoulder")], ct.ExponentialNoise(1 / config.photons.shoulder)
        tables["At matched resolution"] = at_matched_resolution(config, *own)
    report(config, tables, pictures(images))


if __name__ == "__main__":
    main()
