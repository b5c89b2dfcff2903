"""The automatic beta and noise level, against a fine sweep and the simulated variance."""

import functools
import itertools
from pathlib import Path

from helpers.cases import data_file, ge_geometry, patient
from helpers.common import Row, experiment, kept, report, seconds, timed
from helpers.figures import panels
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from torchct.evaluation import tissue_rmse

_STARTS = {"kl_pwls": 3000.0, "icm_pwls": 400.0, "image_pwls": 1.5e5}


def trial(config: DictConfig, method: str, path: Path, photons: float) -> Row:
    A, truth = ct.Projector(*ge_geometry(config.size)), patient(path, config.size)
    (y, simulated), fbp = ct.simulate_dose(truth, A, photons), ct.FBP(A.scan, A.grid)
    noise = ct.noise.estimate_noise(y)

    def reconstruct(y: Tensor, beta: float) -> Tensor:
        if method == "image_pwls":
            return ct.ImagePWLS(A, noise, beta)(y)
        return fbp((ct.KLPWLS if method == "kl_pwls" else ct.ICMPWLS)(noise, beta)(y))

    if method != "image_pwls":
        reconstruct(y.expand(2, -1, -1), _STARTS[method])  # compiles
    choice, taken = timed(ct.choose_beta, reconstruct, y, noise, fbp, _STARTS[method])

    @functools.cache
    def error(steps: int) -> float:
        return tissue_rmse(reconstruct(y, choice.beta * config.step**steps), truth)

    best = 0
    while (better := min((best, best - 1, best + 1), key=error)) != best:
        best = better
    row = {
        "method": method,
        "beta": choice.beta,
        "RMSE over the best, %": 100 * (error(0) / error(best) - 1),
        "noise error, %": 100 * (noise.variance(y) / simulated.variance(y) - 1).abs().max().item(),
    }
    one_run = seconds(lambda: reconstruct(y, choice.beta), 3 if method == "kl_pwls" else 1)
    return row | {"runs": taken / one_run}


@experiment("auto_beta")
def main(config: DictConfig) -> None:
    paths, rows = sorted(data_file(config, "colonography/singles").iterdir(), reverse=True), []
    figure, (axes,) = panels(1)
    for method, count in config.slices.items():
        cases = itertools.product(paths[:count], config.photons)
        trials = [
            kept(config, f"{method}-{p.stem}-{n}", trial, config, method, p, n) for p, n in cases
        ]
        if trials:
            worst = {key: max(t[key] for t in trials) for key in list(trials[0])[2:]}
            rows.append({"method": method, "cases": len(trials)} | worst)
            axes.semilogx(
                *([t[key] for t in trials] for key in ("beta", "RMSE over the best, %")),
                "o",
                label=method,
            )
    axes.set(xlabel="chosen beta", ylabel="RMSE over the best, %")
    axes.legend()
    report(config, {"The worst of all cases": rows}, figure)


if __name__ == "__main__":
    main()
