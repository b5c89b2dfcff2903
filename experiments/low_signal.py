"""Photon starvation behind two dense rods (Thibault et al. 2006), at matched resolution."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from helpers.cases import HU, ge_geometry, oval_errors
from helpers.common import Row, experiment, kept, report
from helpers.figures import pictures
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from torchct.phantoms import Ellipse, Phantom

Method = Callable[[Tensor, float], Tensor]  # counts, and how much to smooth, to an image
_PAPERS = "ICD, filter and electronic-noise weights"
_DISC = Ellipse(200 * HU, (0, 0), (20, 20))  # its edge gives the resolution
_DELTA = 5 * HU
_MATCHED, _MOST_TRIALS = 0.03, 6


class Study:
    def __init__(self, config: DictConfig) -> None:
        self.config, self.detector = config, ct.Detector(config.photons, config.sigma)
        self.A = ct.Projector(*ge_geometry(config.size))
        p = ct.phantoms.rod_oval().sinogram(self.A.scan)
        self.mean, self.counts = self.detector.mean(p), self.detector.sample(p)
        self.change = self.detector.mean(p + Phantom([_DISC]).sinogram(self.A.scan)) - self.mean
        self.filter = ct.MeanPreservingFilter(config.width)

    def fbp(self, stage: Callable[[Tensor], Tensor], counts: Tensor, blur: float) -> Tensor:
        fbp = ct.FBP(self.A.scan, self.A.grid, "hann", min(1.0, 1 / blur))
        return fbp(self.detector.line_integrals(stage(counts)))

    def icd(self, weighting: str, counts: Tensor, beta: float) -> Tensor:
        """ICD creeps where a GGMRF ties neighbours, so it starts from a q-GGMRF's minimum."""
        config, detector = self.config, self.detector
        stage = ct.AbsoluteCounts() if weighting == "absolute" else self.filter
        image, y = self.fbp(stage, counts, 3.0), detector.line_integrals(counts := stage(counts))
        weights = {
            "absolute": counts,
            "counts": counts,
            "electronic": detector.weights(counts),
            "true": detector.weights(self.mean),
            "means": None,
            "image": None,
        }[weighting]
        smooth = ct.QGGMRF(_DELTA, 1.2), ct.ConjugateGradient(0, config.start_iterations)
        papers = ct.GGMRF(1.2), ct.CoordinateDescent(0, config.sweeps)
        noise, reweigh, cap = detector.noise(), weighting == "image", config.max_weight
        for strength, (penalty, solver) in (beta / _DELTA**0.8, smooth), (beta, papers):
            method = ct.ImagePWLS(self.A, noise, strength, penalty, solver, reweigh, cap)
            image = method(y, weights, image)
        return image

    def trial(self, method: Method, setting: float) -> tuple[Tensor, float, float]:
        """The image, its setting, and the FWHM of what the disc adds in the same noise."""
        image, grid = method(self.counts, setting), self.A.grid
        change = method(self.counts + self.change, setting) - image
        return image, setting, ct.evaluation.disc_fwhm(change, grid, (0, 0), _DISC.radii[0], 18)

    def matched(self, method: Method, setting: float, fwhm: float) -> tuple[Tensor, float, float]:
        """By secants in the logs. The FWHM goes as about the root of beta."""
        trials = [self.trial(method, setting)]
        while abs(trials[-1][2] / fwhm - 1) > _MATCHED and len(trials) < _MOST_TRIALS:
            logs = np.log([trial[1:] for trial in trials[-2:]])
            rise, run = (logs[-1] - logs[0])[::-1]
            power = float(np.clip(rise / run, 0.15, 1.5)) if run else 0.5
            step = np.clip(math.log(fwhm / trials[-1][2]) / power, -1.5, 1.5)
            trials.append(self.trial(method, trials[-1][1] * math.exp(step)))
        return min(trials, key=lambda trial: abs(trial[2] - fwhm))


@experiment("low_signal")
def main(config: DictConfig) -> None:
    study, blur = Study(config), 3.0
    iterative = ct.IterativePositiveFilter(config.sigma**2)
    rivals: dict[str, tuple[Method, float]] = {
        "FBP, absolute counts": (partial(study.fbp, ct.AbsoluteCounts()), blur),
        "FBP, filter": (partial(study.fbp, study.filter), blur),
        "FBP, iterative filter": (partial(study.fbp, iterative), blur),
        "ICD, absolute counts": (partial(study.icd, "absolute"), config.plain_beta),
        "ICD, filter, the counts as weights": (partial(study.icd, "counts"), config.plain_beta),
        "ICD, filter, weights from 3 x 3 means": (partial(study.icd, "means"), 3 * config.beta),
        "ICD, filter, weights from the image": (partial(study.icd, "image"), config.beta),
        "ICD, filter, weights from the truth": (partial(study.icd, "true"), config.beta),
    }
    results = {
        _PAPERS: kept(config, _PAPERS, study.trial, partial(study.icd, "electronic"), config.beta)
    }
    for name, (method, guess) in rivals.items():
        results[name] = kept(config, name, study.matched, method, guess, results[_PAPERS][2])

    rows: list[Row] = []
    for name, (image, setting, fwhm) in results.items():
        *errors, noise = oval_errors(image, study.A.grid)
        row = {"image": name, "beta or cutoff": setting if "ICD" in name else min(1, 1 / setting)}
        row |= {"FWHM, mm": fwhm, "between the rods": errors[0], "beside them": errors[1]}
        rows.append(row | {"shading": errors[0] - errors[1], "noise": noise})
    filtered = study.filter(study.counts)
    facts = {
        "at or below 0, %": 100 * (study.counts <= 0).float().mean(),
        "least filtered": filtered.min(),
        "change of the sum": filtered.double().sum() / study.counts.double().sum() - 1,
    }
    images = {name: image for name, (image, *_) in results.items()}
    report(config, {"Counts": [facts], "Error, HU": rows}, pictures(images, (-175, 175)))


if __name__ == "__main__":
    main()
