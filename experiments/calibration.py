"""Noise analysis of repeated scans (Lu et al. 2001; Wang et al. 2006), simulated and measured."""

import dataclasses
from pathlib import Path
from typing import Any

import torch
from helpers.cases import data_file
from helpers.common import Row, experiment, report
from helpers.figures import panels
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from torchct import noise as analysis


def stabilise(p: Tensor, config: DictConfig, axes: Any) -> list[Row]:
    """On one view of a cylinder, as Lu et al. did. Each variance is of one channel's repeats.

    Sampling error alone spreads them, so the range is also given from 100 times the repeats.
    """
    model = ct.ExponentialNoise(1 / config.photons, config.eta)
    repeats = model.sample(p.sort().values.expand(config.repeats, -1))
    curve = analysis.mean_variance(repeats)
    transforms = {
        "log": analysis.SegmentedLog.fit(*curve, segments=1),
        "arctan": analysis.Arctan.fit(*curve),
        "segmented log": analysis.SegmentedLog.fit(*curve),
        "exact": analysis.ExponentialStabiliser(model),
    }
    rows, fresh = [], model.sample(curve[0].expand(config.repeats, -1))
    for name, transform in transforms.items():
        variance = transform(fresh).var(0)
        more = (transform(model.sample(curve[0].expand_as(fresh))).var(0) for _ in range(100))
        true = torch.stack([*more]).mean(0)
        row = {"transform": name, "least variance": variance.min(), "most": variance.max()}
        row["sampling error of each, %"] = 100 * (2 / (config.repeats - 1)) ** 0.5
        rows.append(row | {"least, without it": true.min(), "most, without it": true.max()})
        axes.plot(curve[0], variance, label=name)
    axes.set(xlabel="line integral", ylabel="variance after the transform")
    axes.legend()
    return rows


def tooth(config: DictConfig, axes: Any) -> Row:
    measured = ct.io.read(data_file(config, "tooth/tooth.h5"))
    assert measured.flats is not None
    field = ct.FlatField(measured.flats, measured.darks)
    detector = field.detector()
    air = detector.line_integrals(field(measured.flats.transpose(0, 1))).transpose(0, 1)
    fitted = analysis.fit_noise(air - air.mean(-1, keepdim=True), eta=1.0)
    single = analysis.estimate_noise(detector.line_integrals(field(measured.values())))
    ct.io.save_calibration(Path(config.output) / "tooth.json", fitted, overwrite=True)
    axes.plot(fitted.f, ".", label="from the flats")
    axes.plot(single.f, label="from the scan alone")
    axes.set(xlabel="channel", ylabel="f of the tooth scan")
    axes.legend()
    return {
        "units a photon": field.units_per_photon,
        "electronic noise, photons": detector.sigma,
        "mean f from the flats": torch.as_tensor(fitted.f).mean(),
        "from the scan alone": torch.as_tensor(single.f).mean(),
    }


@experiment("calibration")
def main(config: DictConfig) -> None:
    detector = {"channels": config.channels, "channel_pitch": 1.0239 * 888 / config.channels}
    scan = dataclasses.replace(ct.ge_scanner(config.views), **detector)
    photons = config.photons * ct.bowtie(scan, config.bowtie_edge)
    truth, p = ct.ExponentialNoise(1 / photons, config.eta), ct.phantoms.shoulder().sinogram(scan)
    repeats = truth.sample(p.expand(config.repeats, -1, -1))
    fitted, (figure, axes) = analysis.fit_noise(repeats), panels(5, 3)
    ct.io.save_calibration(Path(config.output) / "simulated.json", fitted, overwrite=True)
    fit = {"eta": fitted.eta, "worst error of f, %": 100 * (fitted.f * photons - 1).abs().max()}
    axes[0].semilogy(*(t.flatten() for t in analysis.mean_variance(repeats)), ",")
    axes[0].set(xlabel="mean", ylabel="variance")

    # From photons, so that normality is a finding and not an input.
    laws = []
    for dose in 1e6, 5e4:
        counter = ct.Detector(dose, sigma=3.0)
        logs = counter.line_integrals(
            counter.sample(p[config.views // 4].expand(config.repeats, -1))
        )
        inside = p[config.views // 4] > 0.1
        tests = analysis.distribution_tests(logs[:, inside])
        laws.append(
            {"photons": dose} | {law: 100 * (v > 0.05).float().mean() for law, v in tests.items()}
        )
    between_channels = analysis.noise_correlation(logs)
    between_views = analysis.signal_correlation(
        truth.sample(
            ct.phantoms.shoulder().sinogram(dataclasses.replace(ct.ge_scanner(), **detector))
        )
    )
    correlations = {
        "noise, mean of neighbouring channels": between_channels.diagonal(1).mean(),
        "signal, least of neighbouring views": between_views.diagonal(1).min(),
    }
    for panel, matrix, title in (
        (axes[1], between_channels, "noise"),
        (axes[2], between_views, "signal"),
    ):
        figure.colorbar(panel.imshow(matrix), label=f"correlation of the {title}")
    cylinder = ct.phantoms.Phantom([ct.phantoms.Ellipse(ct.WATER, (0, 0), (180, 180))])
    wide = cylinder.sinogram(scan)[0]
    tables = {
        "The fit": [fit],
        "Channels that pass at 5%, in %": laws,
        "Correlation": [correlations],
        "Stabilised variance": stabilise(wide, config, axes[3]),
        "The tooth scan": [tooth(config, axes[4])],
    }
    report(config, tables, figure)


if __name__ == "__main__":
    main()
