"""The three PWLS methods' times, at the iteration counts of Wang et al. (2006, section 4)."""

from helpers.cases import ge_geometry
from helpers.common import experiment, report, seconds, timed
from helpers.figures import panels
from helpers.wang import gauss_seidel, icm
from omegaconf import DictConfig

import torchct as ct


@experiment("timing")
def main(config: DictConfig) -> None:
    A, noise = ct.Projector(*ge_geometry(config.size)), ct.ExponentialNoise(1 / 5e4)
    y = noise.sample(ct.phantoms.shoulder().sinogram(A.scan))
    gauss_seidel(A, noise, 3e5, sweeps=1)(y)  # compiles
    times = {
        "GS-PWLS, 40 sweeps": (timed(gauss_seidel(A, noise, 3e5), y)[1], 40 * 600),
        "ICM-PWLS, 10 sweeps": (seconds(lambda: icm(noise, 320.0)(y), config.repeats), 10 * 3),
        "KL-PWLS": (seconds(lambda: ct.KLPWLS(noise)(y), config.repeats), 5),
    }
    rows = [
        {"method": k, "seconds": ours, "the paper's": theirs} for k, (ours, theirs) in times.items()
    ]
    figure, (axes,) = panels(1)
    axes.barh(list(times), [ours for ours, _ in times.values()], log=True)
    axes.set(xlabel="seconds")
    report(config, {"Time": rows}, figure)


if __name__ == "__main__":
    main()
