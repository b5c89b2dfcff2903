"""The Poisson likelihood on Thibault's starved oval: its shading, and its cost beside PWLS."""

from functools import partial

from helpers.cases import HU, ge_geometry, oval_errors
from helpers.common import Row, experiment, kept, report, timed
from helpers.figures import pictures
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct


def compared(config: DictConfig, seed: int) -> tuple[Row, dict[str, Tensor]]:
    """Both solves have the same penalty. Only PWLS's counts are filtered, as it needs."""
    A, detector = ct.Projector(*ge_geometry(config.size)), ct.Detector(config.photons, config.sigma)
    z, penalty = detector.sample(ct.phantoms.rod_oval().sinogram(A.scan)), ct.Hyperbola(20 * HU)
    y = detector.line_integrals(ct.MeanPreservingFilter(config.sigma / 2)(z))
    counts = ct.PoissonCounts(config.photons, sigma=config.sigma)
    ct.ImagePWLS(A, detector.noise(), solver=ct.ConjugateGradient(stop_after=2))(y)  # warms up
    pwls, base = timed(ct.ImagePWLS(A, detector.noise(), config.beta, penalty), y)
    poisson, seconds = timed(ct.PenalisedLikelihood(A, counts, config.beta, penalty), z)
    run = partial(ct.reconstruct, z, A.scan, A.grid, read={"flats": config.photons})
    images = {"PWLS, filtered": pwls, "likelihood": poisson}
    images |= {f"method={name}": run(method=name).image for name in ("edge_pwls", "poisson")}
    errors = {name: oval_errors(image, A.grid) for name, image in images.items()}
    row: Row = {name: between - beside for name, (between, beside, _) in errors.items()}
    return {"seed": seed, **row, "time over PWLS's": seconds / base}, images


@experiment("poisson")
def main(config: DictConfig) -> None:
    runs = [kept(config, str(n), compared, config, n) for n in range(config.repeats)]
    report(config, {"Shading, HU": [row for row, _ in runs]}, pictures(runs[0][1], (-175, 175)))


if __name__ == "__main__":
    main()
