"""Gain and crosstalk restoration (Forthmann et al.), on a section of the thorax in all 16 rows."""

import dataclasses
from typing import Any

import torch
from helpers.cases import HU
from helpers.common import Row, experiment, kept, report, timed
from helpers.figures import curves, panels, show
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from torchct.evaluation import disc, rmse, roi_noise, wire_mtf


class Study:
    def __init__(self, config: DictConfig) -> None:
        self.config, self.detector = config, ct.philips_detector()
        scan = dataclasses.replace(ct.philips_scanner().fan(), angles=config.views)
        self.grid = ct.Grid((config.size, config.size), 410 / config.size)
        self.fbp, section = ct.FBP(scan, self.grid), ct.phantoms.thorax().section(0.0)
        cells = dataclasses.replace(
            scan, channels=8 * scan.channels, channel_pitch=scan.channel_pitch / 8
        )
        self.p = (
            -(-section.sinogram(cells, torch.float64)).exp().unflatten(-1, (-1, 8)).mean(-1).log()
        )
        self.rows = self.p.expand(16, -1, -1)
        self.noisy = self.detector.sample(self.rows)
        self.heart = disc(self.grid, (0, 25), 30)

    def pwls(self, **settings: Any) -> ct.CrosstalkPWLS:
        return ct.CrosstalkPWLS(self.detector, **{"beta": self.config.beta} | settings)

    def image(self, counts: Tensor, rows: int | slice = 8) -> Tensor:
        return self.fbp(self.detector.line_integrals(counts)[rows].float())

    def rings(self) -> dict[str, Tensor]:
        faults = {
            "3% gain errors": ct.Detector(1.4e5, gain=self.detector.gain),
            "module boundaries": ct.Detector(1.4e5, crosstalk=self.detector.crosstalk),
        }
        images = {}
        for name, detector in faults.items():
            counts = detector.mean(self.rows)
            images[f"{name}, no air scan"] = self.fbp((1.4e5 / counts[8]).log().float())
            images[f"{name}, air scan"] = self.fbp(detector.line_integrals(counts)[8].float())
        counts = self.detector.mean(self.rows)
        images["both, air scan"] = self.image(counts)
        return images | {"both, restored": self.image(self.pwls(beta=0.0)(counts))}

    def tiles(self) -> list[Row]:
        whole, rows = self.image(self.pwls()(self.noisy)), []
        for overlap in 0, 2, 4:
            tiled = self.image(self.pwls(tile=list(self.config.tile), overlap=overlap)(self.noisy))
            rows.append(
                {
                    "overlap": overlap,
                    "RMS": rmse(tiled, whole) / HU,
                    "worst": (tiled - whole).abs().max() / HU,
                }
            )
        return rows

    def convergence(self) -> list[Row]:
        """The worst error of a line integral against the direct solve, on 20 views."""
        counts, rows = self.noisy[:, :: max(1, self.config.views // 20)], []
        direct = self.pwls(solver=ct.BandedCholesky())(counts)
        for name in "jacobi", None:
            for n in (5, 10, 20, 40, 100, 400, 1000, 2000)[: 5 if name else None]:
                found = self.pwls(solver=ct.ConjugateGradient(0, n, name))(counts)
                rows.append(
                    {
                        "method": str(name),
                        "iterations": n,
                        "error": (found / direct).clamp(min=1e-9).log().abs().max(),
                    }
                )
        default = (self.pwls()(counts) / direct).log().abs().max()
        return [*rows, {"method": "default tolerance", "iterations": 0, "error": default}]

    def tradeoff(self, name: str, beta: float) -> Row:
        likelihood = ct.CrosstalkLikelihood(
            self.detector, beta, 0, self.config.surrogate_iterations
        )
        restore = {"PWLS": self.pwls(beta=beta), "likelihood": likelihood}.get(name, Tensor.clone)
        images = self.image(restore(self.noisy), slice(2, 14))
        mtf = wire_mtf(images.mean(0), self.grid, (0, 85), max(5.0, 2 * self.grid.spacing))
        noise = roi_noise(images, self.heart).mean() / HU
        return {
            "method": name,
            "beta": beta,
            "MTF 50%, 1/mm": mtf.frequency_at(0.5),
            "noise, HU": noise,
        }

    def timing(self) -> list[Row]:
        counts = self.noisy.float()[:, torch.arange(self.config.timing_views) % self.config.views]
        methods = {
            "penalised likelihood, 20 iterations": ct.CrosstalkLikelihood(
                self.detector, 100.0, 0, 20
            ),
            "direct, tiled": self.pwls(solver=ct.BandedCholesky(), tile=list(self.config.tile)),
            "CG, 400 iterations": self.pwls(solver=ct.ConjugateGradient(0, 400, None)),
            "CG with Jacobi, 20 iterations": self.pwls(solver=ct.ConjugateGradient(0, 20)),
        }
        return [
            {"method": name, "seconds": timed(method, counts)[1]}
            for name, method in methods.items()
        ]


@experiment("crosstalk")
def main(config: DictConfig) -> None:
    study, (figure, axes) = Study(config), panels(8, 4)
    clean, rings = study.fbp(study.p.float()), kept(config, "rings", study.rings)
    for panel, (name, image) in zip(axes, rings.items(), strict=False):
        show(panel, name, image, (-120, 80))
    settings = [("air scan alone", 0), *(("PWLS", b) for b in config.pwls_betas)]
    settings += [("likelihood", b) for b in config.likelihood_betas]
    tradeoff = [
        kept(config, f"{name}-{beta}", study.tradeoff, name, beta) for name, beta in settings
    ]
    convergence = kept(config, "convergence", study.convergence)
    curves(axes[6], convergence[:-1], "iterations", "error", xscale="log", yscale="log")
    curves(axes[7], tradeoff, "MTF 50%, 1/mm", "noise, HU")
    tables = {
        "Rings in the heart, no noise": [
            {"data": k, "RMS, HU": rmse(x, clean, study.heart) / HU} for k, x in rings.items()
        ],
        "Tiles against the whole, HU": kept(config, "tiles", study.tiles),
        "CG against the direct solve": convergence,
        "Noise against resolution": tradeoff,
        f"Time for {config.timing_views} views": kept(config, "timing", study.timing),
    }
    report(config, tables, figure)


if __name__ == "__main__":
    main()
