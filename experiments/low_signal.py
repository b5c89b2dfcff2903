"""Photon starvation behind two dense rods (Thibault et al. 2006)."""

from cases import HU, ge_geometry
from common import Row, experiment, kept, report
from figures import pictures
from omegaconf import DictConfig

import torchct as ct


@experiment("low_signal")
def main(config: DictConfig) -> None:
    phantom, (scan, grid) = ct.phantoms.rod_oval(), ge_geometry(config.size)
    detector, fbp, truth = (
        ct.Detector(config.photons, config.sigma),
        ct.FBP(scan, grid, "hann"),
        phantom.image(grid),
    )
    counts = detector.sample(phantom.sinogram(scan))
    absolute, filtered = ct.AbsoluteCounts()(counts), ct.MeanPreservingFilter(config.width)(counts)
    y, filtered_y = detector.line_integrals(absolute), detector.line_integrals(filtered)

    solver = ct.CoordinateDescent(tol=0, max_iter=config.sweeps)
    icd = ct.ImagePWLS(
        ct.Projector(scan, grid), detector.noise(), config.beta, ct.GGMRF(1.2), solver
    )
    images = {
        "FBP": fbp(y),
        "ICD": kept(config, "plain", icd, y, absolute),
        "ICD, filter and electronic-noise weights": kept(
            config, "filtered", icd, filtered_y, detector.weights(filtered)
        ),
        "FBP, clipped": fbp(detector.line_integrals(counts)),
        "FBP, filter": fbp(filtered_y),
        "FBP, iterative filter": fbp(
            detector.line_integrals(kept(config, "iterative", ct.IterativePositiveFilter(), counts))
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
    report(config, {"Counts": [facts], "Error, HU": rows}, pictures(images, (-125, 225), 3))


if __name__ == "__main__":
    main()
