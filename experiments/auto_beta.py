"""The automatic beta and noise level, against a fine sweep and the simulated variance."""

import functools
import itertools
from pathlib import Path

from helpers.cases import data_file, finely_projected, ge_geometry, patient
from helpers.choices import as_chosen
from helpers.common import Row, experiment, kept, report
from helpers.figures import panels
from omegaconf import DictConfig

import torchct as ct
from torchct.evaluation import tissue_rmse


def trial(config: DictConfig, method: str, path: Path, photons: float) -> Row:
    scan, grid = ge_geometry(config.size)
    p, truth = finely_projected(patient(path, config.size), scan, grid)
    y = (simulated := ct.ExponentialNoise(1 / photons)).sample(p)
    chosen = ct.reconstruct(y, scan, grid, method=method)
    beta = chosen.metrics["beta"]
    assert chosen.noise is not None
    noise = chosen.noise

    @functools.cache
    def error(steps: int) -> float:
        if method == "image_pwls":
            solve = as_chosen(chosen.metrics, ct.Projector(scan, grid), noise, config.step**steps)
            return tissue_rmse(solve(y), truth)
        settings = {"beta": beta * config.step**steps, "noise": noise, "correct": False}
        return tissue_rmse(ct.reconstruct(y, scan, grid, method=method, **settings).image, truth)

    best = 0
    while (better := min((best, best - 1, best + 1), key=error)) != best:
        best = better
    variance = noise.variance(y) / simulated.variance(y)
    return {
        "method": method,
        "beta": beta,
        "RMSE over the best, %": 100 * (error(0) / error(best) - 1),
        "noise error, %": 100 * (variance - 1).abs().max().item(),
        "trials": len(chosen.metrics["beta_search"]),
    }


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
