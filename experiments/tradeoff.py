"""Noise against resolution (Wang et al. 2006, 3.2). GS-PWLS is solved to convergence, by CG."""

from helpers.cases import HU, ge_geometry
from helpers.common import Row, experiment, kept, report
from helpers.figures import curves, panels
from helpers.wang import icm
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from torchct.evaluation import disc, edge_fwhm, roi_noise
from torchct.phantoms import Ellipse, Phantom

_DISC, _RADIUS = (-80.0, 0.0), 25.0


def measure(
    A: ct.Projector, noise: ct.ExponentialNoise, y: Tensor, method: str, setting: float
) -> Row:
    scan, grid = A.scan, A.grid
    if method == "Hann FBP":
        images = ct.FBP(scan, grid, "hann", setting)(y)
    elif method == "GS-PWLS":
        images = ct.ImagePWLS(
            A, noise, setting, solver=ct.ConjugateGradient(3e-6), reestimate=True
        )(y)
    else:
        images = ct.FBP(scan, grid)((icm if method == "ICM-PWLS" else ct.KLPWLS)(noise, setting)(y))

    x, height = grid.coordinates()
    distance, mean = (x - _DISC[0]).hypot(height), images.mean(0)
    edge, upright = (distance - _RADIUS).abs() < 12, height.abs() > 2 * (x - _DISC[0]).abs()
    sideways = 2 * height.abs() < (x - _DISC[0]).abs()
    around = disc(grid, _DISC, 55) & ~disc(grid, _DISC, 37)
    return {
        "method": method,
        "setting": setting,
        "vertical FWHM, pixels": edge_fwhm(distance[edge & upright], mean[edge & upright])
        / grid.spacing,
        "horizontal": edge_fwhm(distance[edge & sideways], mean[edge & sideways]) / grid.spacing,
        "noise, HU": roi_noise(images, around).mean() / HU,
    }


@experiment("tradeoff")
def main(config: DictConfig) -> None:
    discs = [Ellipse(ct.WATER, (side * _DISC[0], 0), (_RADIUS, _RADIUS)) for side in (1, -1)]
    phantom = Phantom([Ellipse(ct.WATER, (0, 0), (160, 110)), *discs])
    A, noise = ct.Projector(*ge_geometry(config.size)), ct.ExponentialNoise(1 / config.photons)
    y = noise.sample(phantom.sinogram(A.scan).expand(config.realisations, -1, -1))
    rows = [
        kept(config, f"{method}-{setting}", measure, A, noise, y, method, setting)
        for method, settings in config.settings.items()
        for setting in settings
    ]
    figure, axes = panels(2)
    curves(axes[0], rows, "vertical FWHM, pixels", "noise, HU", yscale="log")
    curves(axes[1], rows, "horizontal", "noise, HU", yscale="log")
    report(config, {"Noise against resolution": rows}, figure)


if __name__ == "__main__":
    main()
