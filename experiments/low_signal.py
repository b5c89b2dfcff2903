"""Photon starvation behind two dense rods (Thibault et al. 2006), at matched resolution."""

from collections.abc import Callable
from functools import partial

import torch
from helpers.cases import HU, ge_geometry, oval_errors
from helpers.common import Row, experiment, kept, report
from helpers.figures import pictures
from helpers.matching import matched
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from torchct.phantoms import Ellipse, Phantom

Method = Callable[[Tensor, float], Tensor]  # counts, and how much to smooth, to an image
_PAPERS = "ICD, filter and electronic-noise weights"
_DISC = Ellipse(200 * HU, (0, 0), (20, 20))  # its edge gives the resolution
_DELTA = 5 * HU


class Study:
    def __init__(self, config: DictConfig) -> None:
        self.config, self.detector = config, ct.Detector(config.photons, config.sigma)
        self.A = ct.Projector(*ge_geometry(config.size))
        p = ct.phantoms.rod_oval().sinogram(self.A.scan)
        self.mean = self.detector.mean(p)
        self.counts = self.detector.sample(p.expand(config.realisations, -1, -1))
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

    def width(self, method: Method, setting: float) -> float:
        """The FWHM of what the disc adds, in the same noise."""
        without, with_disc = method(
            torch.stack([self.counts[0], self.counts[0] + self.change]), setting
        )
        return ct.evaluation.disc_fwhm(with_disc - without, self.A.grid, (0, 0), _DISC.radii[0], 18)

    def at_width(
        self, method: Method, guess: float, fwhm: float | None
    ) -> tuple[Tensor, float, float]:
        """Each realisation's image, at the setting that gives the first one that FWHM."""
        width = partial(self.width, method)
        setting, found = (guess, width(guess)) if fwhm is None else matched(width, guess, fwhm)
        return method(self.counts, setting), setting, found


@experiment("low_signal")
def main(config: DictConfig) -> None:
    study, blur = Study(config), 1.5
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
    papers = partial(study.icd, "electronic"), config.beta, config.fwhm
    results = {_PAPERS: kept(config, _PAPERS, study.at_width, *papers)}
    for name, rival in rivals.items():
        results[name] = kept(
            config, name, study.at_width, *rival, config.fwhm or results[_PAPERS][2]
        )

    rows: list[Row] = []
    for name, (images, setting, fwhm) in results.items():
        between, beside, noise = torch.tensor([oval_errors(x, study.A.grid) for x in images]).T
        row = {"image": name, "beta or cutoff": setting if "ICD" in name else min(1, 1 / setting)}
        row |= {"FWHM, mm": fwhm, "between the rods": between.mean(), "beside them": beside.mean()}
        shading = between - beside
        row |= {"shading": shading.mean(), "its standard error": shading.std() / len(images) ** 0.5}
        rows.append(row | {"noise": noise.mean()})
    filtered = study.filter(study.counts)
    facts = {
        "at or below 0, %": 100 * (study.counts <= 0).float().mean(),
        "least filtered": filtered.min(),
        "change of the sum": filtered.double().sum() / study.counts.double().sum() - 1,
    }
    shown = {name: images[0] for name, (images, *_) in results.items()}
    report(config, {"Counts": [facts], "Error, HU": rows}, pictures(shown, (-175, 175)))


if __name__ == "__main__":
    main()
