"""Each method's error on a patient's slice, and sparse views of the Helsinki scans."""

import dataclasses
from collections.abc import Callable

from helpers.cases import HU, data_file, finely_projected, ge_geometry, pelvis_slice
from helpers.common import Row, experiment, report, timed
from helpers.figures import panels, show
from omegaconf import DictConfig
from torch import Tensor
from torch.nn.functional import interpolate

import torchct as ct
from torchct.evaluation import rmse, tissue_rmse


def methods(A: ct.Projector, noise: ct.ExponentialNoise) -> dict[str, Callable[[Tensor], Tensor]]:
    fbp = ct.FBP(A.scan, A.grid)

    def then_fbp(restore: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        return lambda y: fbp(restore(y))

    return {
        "ramp FBP": fbp,
        **{f"Hann FBP, cutoff {c}": ct.FBP(A.scan, A.grid, "hann", c) for c in (0.8, 0.6)},
        **{f"KL-PWLS, beta {b}": then_fbp(ct.KLPWLS(noise, b)) for b in (400, 3000, 10000)},
        "ICM-PWLS, beta 320": then_fbp(ct.ICMPWLS(noise, 320)),
        "Wiener filter": then_fbp(ct.WienerFilter(noise)),
        "Wiener filter, raw periodogram": then_fbp(ct.WienerFilter(noise, smoothing=0)),
        "image PWLS, quadratic, beta 1.5e5": ct.ImagePWLS(A, noise, 1.5e5),
        "image PWLS, hyperbola of 20 HU, beta 4e5": ct.ImagePWLS(
            A, noise, 4e5, ct.Hyperbola(20 * HU)
        ),
        "the default": lambda y: ct.reconstruct(y, A.scan, A.grid).image,
    }


def helsinki(config: DictConfig, name: str) -> tuple[Row, dict[str, Tensor]]:
    stem, settings = f"htc2022/htc2022_{name}_full", config.helsinki
    measured = ct.io.read(data_file(config, f"{stem}.mat"))
    assert isinstance(measured.scan, ct.FanBeam) and measured.grid
    theirs = ct.io.read(data_file(config, f"{stem}_recon_fbp.mat")).values() / measured.grid.spacing
    theirs = interpolate(theirs[None, None], config.size, mode="area")[0, 0]
    grid = ct.Grid((config.size, config.size), measured.grid.spacing * 512 / config.size)
    y, views = measured.values(), slice(0, -1, settings.every)
    sparse = dataclasses.replace(measured.scan, angles=measured.scan.angles[views])
    penalty, noise = ct.Hyperbola(settings.delta), ct.noise.estimate_noise(y)
    images = {
        "FBP, all views": ct.FBP(measured.scan, grid)(y),
        "FBP": ct.FBP(sparse, grid)(y[views]),
        "Hann FBP": ct.FBP(sparse, grid, "hann")(y[views]),
        "image PWLS": ct.ImagePWLS(ct.Projector(sparse, grid), noise, settings.beta, penalty)(
            y[views]
        ),
    }
    field = ct.evaluation.disc(grid, (0, 0), 37.5)
    errors = {key: 100 * rmse(x, theirs, field) / theirs[field].mean() for key, x in images.items()}
    return {"scan": name} | errors, images


@experiment("accuracy")
def main(config: DictConfig) -> None:
    A = ct.Projector(*ge_geometry(config.size))
    p, truth = finely_projected(pelvis_slice(config), *ge_geometry(config.size))
    y = (noise := ct.ExponentialNoise(1 / config.photons)).sample(p)
    clean = tissue_rmse(ct.FBP(A.scan, A.grid)(p), truth)
    rows: list[Row] = [{"method": "ramp FBP, no noise", "RMSE, HU": clean}]
    figure, axes = panels(17)
    show(axes[0], "original", truth)
    for panel, (name, method) in zip(axes[1:], methods(A, noise).items(), strict=False):
        image, taken = timed(method, y)
        rows.append({"method": name, "RMSE, HU": tissue_rmse(image, truth), "seconds": taken})
        show(panel, name, image)
    sparse = [helsinki(config, name) for name in config.helsinki.scans]
    for panel, (name, image) in zip(axes[13:], sparse[0][1].items(), strict=True):
        show(panel, name, image, (-1200, 1400))
    title = f"One view in {config.helsinki.every}: RMSE against the organisers' FBP, % of its mean"
    report(config, {"A patient's slice": rows, title: [row for row, _ in sparse]}, figure)


if __name__ == "__main__":
    main()
