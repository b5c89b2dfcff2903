"""The default run against the best Hann filter, on measured scans and on patients' slices."""

import itertools
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from helpers import scans
from helpers.cases import data_file
from helpers.common import Row, experiment, kept, report
from helpers.figures import pictures
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct

_RATIO = "over the best Hann"


def our_methods(config: DictConfig, run: Callable[..., Any]) -> Iterator[Tensor]:
    """Over a grid of settings, which the reference picks from."""
    for beta in config.tuning.kl_betas:
        yield run(method="kl_pwls", beta=beta).image
    for delta, strength in itertools.product(config.tuning.deltas, config.tuning.strengths):
        method = {"name": "edge_pwls", "penalty": {"delta": delta}}
        yield run(method=method, beta=strength / delta).image


def helsinki(config: DictConfig, name: str, dose: float) -> tuple[Row, dict[str, Tensor]]:
    y, scan, grid, reference, error = case = scans.helsinki(config, name, dose)
    # Hann FBP and the reference are not corrected for hardening, so neither is the default.
    run = partial(ct.reconstruct, y, scan, grid, correct={"hardening": False})
    default, hann, tuned = run(), case.best_hann(), min(map(error, our_methods(config, run)))
    row = {"scan": name, "dose": dose, "method": default.method}
    own = error(default.image)
    row |= {_RATIO: own / error(hann), "over our best tuned": own / tuned}
    return row, {"other views": reference, "the best Hann": hann, "the default": default.image}


def patients_slice(config: DictConfig, path: Path, photons: float) -> Row:
    y, scan, grid, _, error = case = scans.patients_slice(path, config.size, photons)
    default = ct.reconstruct(y, scan, grid)
    ratio = error(default.image) / error(case.best_hann())
    return {"slice": path.stem, "photons": photons, "method": default.method, _RATIO: ratio}


@experiment("against_hann")
def main(config: DictConfig) -> None:
    measured = [
        kept(config, f"{name}-{dose}", helsinki, config, name, dose)
        for name, dose in itertools.product(config.scans, config.doses)
    ]
    paths = sorted(data_file(config, "patients").glob("*.dcm"))[: config.patients]
    slices, summary = [], []
    for n in config.photons:
        rows = [kept(config, f"{p.stem}-{n}", patients_slice, config, p, n) for p in paths]
        ratios = [row[_RATIO] for row in rows]
        summary.append({"photons": n, "mean": statistics.mean(ratios), "worst": max(ratios)})
        slices += rows
    tables = {"Helsinki": [row for row, _ in measured], "Each slice": slices, "Patients": summary}
    report(config, tables, pictures(measured[len(config.doses) - 1][1], (-1200, 1400)))


if __name__ == "__main__":
    main()
