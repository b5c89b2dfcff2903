"""The Wiener filter after each stabilising transform, against Hann FBP (Lu et al. 2001)."""

from collections.abc import Callable
from functools import partial

import torch
from helpers.cases import HU, finely_projected, ge_geometry, in_water, pelvis_slice
from helpers.common import Row, experiment, report
from helpers.figures import pictures
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from torchct.evaluation import disc, tissue_rmse
from torchct.noise import SegmentedLog
from torchct.noise.stabilisers import Stabiliser

Method = Callable[[Tensor], Tensor]


def as_in_the_paper(transform: Stabiliser, y: Tensor) -> Tensor:
    """Equation 6 on the raw periodogram. `WienerFilter` would also spare each channel's mean."""
    spectrum = torch.fft.fft2(transform(y), norm="ortho")
    gain = 1 - 1 / spectrum.abs().square().clamp(min=1)
    return transform.inverse(torch.fft.ifft2(gain * spectrum, norm="ortho").real)


def restorers(noise: ct.ExponentialNoise, p: Tensor, repeats: int) -> dict[str, Method]:
    """The logs are fitted to repeated measurements that span the scan's line integrals."""
    levels = torch.linspace(0, p.max().item(), 888)
    curve = ct.noise.mean_variance(noise.sample(levels.expand(repeats, -1)))
    single, segmented = SegmentedLog.fit(*curve, segments=1), SegmentedLog.fit(*curve)
    return {
        "single log": partial(as_in_the_paper, single),
        "segmented log": partial(as_in_the_paper, segmented),
        "single log, smoothed spectrum": ct.WienerFilter(single),
        "segmented log, smoothed spectrum": ct.WienerFilter(segmented),
        "exact, smoothed spectrum": ct.WienerFilter(noise),
    }


def rings(error: Tensor, grid: ct.Grid, inside: Tensor) -> Tensor:
    """The RMS of the means along circles about the axis, each a pixel wide."""
    circle = (torch.hypot(*grid.coordinates())[inside] / grid.spacing).long()
    means = circle.bincount(error[inside]) / circle.bincount().clamp(min=1)
    return means[circle].square().mean().sqrt()


def images_of(
    config: DictConfig, p: Tensor, A: ct.Projector, photons: float, scans: int
) -> dict[str, Tensor]:
    noise = ct.ExponentialNoise(1 / photons)
    y, fbp = noise.sample(p.expand(scans, -1, -1)), ct.FBP(A.scan, A.grid)
    hann = {f"Hann FBP, {c}": ct.FBP(A.scan, A.grid, "hann", c)(y) for c in config.cutoffs}
    wiener = {name: fbp(f(y)) for name, f in restorers(noise, p, config.repeats).items()}
    return {"ramp FBP": fbp(y)} | hann | wiener


def on_the_cylinder(config: DictConfig) -> tuple[list[Row], dict[str, Tensor]]:
    """Wide enough that one log fits its noise as badly as in the paper."""
    A, details = ct.Projector(*ge_geometry(config.size)), ct.phantoms.qa_cylinder().ellipses[2:]
    phantom = ct.phantoms.Phantom([ct.phantoms.Ellipse(ct.WATER, (0, 0), (180, 180)), *details])
    p, rows = phantom.sinogram(A.scan), []
    clean = ct.FBP(A.scan, A.grid)(p)
    water = disc(A.grid, (0, 0), 50) & in_water(phantom.image(A.grid), 3)
    images = images_of(config, p, A, config.cylinder_photons, config.scans)
    for name, own in images.items():
        row = {"method": name, "RMSE": tissue_rmse(own, clean)}
        row["noise near the axis"] = own.var(0)[water].mean().sqrt() / HU
        row["rings"] = sum(rings(x - clean, A.grid, water) for x in own) / len(own) / HU
        rows.append(row)
    middle = slice(config.size // 4, 3 * config.size // 4)
    return rows, {name: own[0, middle, middle] for name, own in images.items()}


def on_the_patient(config: DictConfig) -> list[Row]:
    scan, grid = ge_geometry(config.size)
    p, truth = finely_projected(pelvis_slice(config), scan, grid)
    images = images_of(config, p, ct.Projector(scan, grid), config.photons, 1)
    return [{"method": name, "RMSE": tissue_rmse(x[0], truth)} for name, x in images.items()]


@experiment("wiener")
def main(config: DictConfig) -> None:
    rows, images = on_the_cylinder(config)
    tables = {"The cylinder, HU": rows, "The patient, HU": on_the_patient(config)}
    report(config, tables, pictures(images, (-200, 200)))


if __name__ == "__main__":
    main()
