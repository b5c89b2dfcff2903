"""Photon starvation behind two dense rods (Thibault et al. 2006)."""

from helpers.cases import HU, ge_geometry
from helpers.common import Row, experiment, kept, report
from helpers.figures import pictures
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct


@experiment("low_signal")
def main(config: DictConfig) -> None:
    phantom, (scan, grid) = ct.phantoms.rod_oval(), ge_geometry(config.size)
    detector = ct.Detector(config.photons, config.sigma)
    fbp = ct.FBP(scan, grid, "hann")
    truth = phantom.image(grid)
    counts = detector.sample(phantom.sinogram(scan))
    absolute, filtered = ct.AbsoluteCounts()(counts), ct.MeanPreservingFilter(config.width)(counts)
    y, filtered_y = detector.line_integrals(absolute), detector.line_integrals(filtered)

    def icd(y: Tensor, weights: Tensor, beta: float = config.beta) -> Tensor:
        """ICD creeps where a GGMRF ties neighbours, so it starts from a q-GGMRF's image."""
        A, delta, weights = ct.Projector(scan, grid), 5 * HU, weights.clamp(max=config.max_weight)
        smooth = ct.QGGMRF(delta, 1.2), ct.ConjugateGradient(0, config.start_iterations)
        start = ct.ImagePWLS(A, detector.noise(), beta / delta**0.8, *smooth)(y, weights)
        objective = ct.PWLS(A, ct.GGMRF(1.2), beta)
        return ct.CoordinateDescent(0, config.sweeps).solve(objective, y, weights, start).value

    images = {
        "FBP": fbp(y),
        "ICD": kept(config, "plain", icd, y, absolute, config.plain_beta),
        "ICD, filter and electronic-noise weights": kept(
            config, "filtered", icd, filtered_y, detector.weights(filtered)
        ),
        "the same, weights from 3 x 3 means": kept(
            config, "means", icd, filtered_y, detector.noise().weights(filtered_y)
        ),
        "FBP, clipped": fbp(detector.line_integrals(counts)),
        "FBP, filter": fbp(filtered_y),
        "FBP, iterative filter": fbp(
            detector.line_integrals(
                kept(config, "iterative", ct.IterativePositiveFilter(config.sigma**2), counts)
            )
        ),
    }
    x, height = grid.coordinates()
    between = (x.abs() < 80) & (height.abs() < 20)
    beside = (x.abs() < 80) & (x.abs() > 25) & ((height.abs() - 80).abs() < 15)
    rows: list[Row] = [
        {
            "image": name,
            "between the rods": (image - truth)[between].mean() / HU,
            "beside them": (image - truth)[beside].mean() / HU,
            "shading": (image[between].mean() - image[beside].mean()) / HU,
            "noise": image[between].std() / HU,
        }
        for name, image in images.items()
    ]
    facts = {
        "at or below 0, %": 100 * (counts <= 0).float().mean(),
        "least filtered": filtered.min(),
        "change of the sum": filtered.double().sum() / counts.double().sum() - 1,
    }
    report(config, {"Counts": [facts], "Error, HU": rows}, pictures(images, (-125, 225)))


if __name__ == "__main__":
    main()
