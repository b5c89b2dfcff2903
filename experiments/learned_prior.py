"""The pretrained ridge priors, with all settings automatic, against rivals tuned by the truth."""

import dataclasses
import itertools
import math
import statistics
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import torch
from helpers import scans
from helpers.cases import data_file
from helpers.common import Row, experiment, kept, report
from helpers.figures import pictures
from helpers.rivals import RIVALS, best_rival
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from torchct.noise.dose import derived_seed

_PRIORS = {"convex": True, "weakly convex": False}


@lru_cache(maxsize=1)
def seeded(seed: int, make: Callable[..., scans.Case], *arguments: Any) -> scans.Case:
    """Every method sees the same noise."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return make(*arguments)


def rival(name: str, make: Callable[[], scans.Case], photons: float | None) -> tuple[float, Tensor]:
    case = make()
    noise = ct.ExponentialNoise(1 / photons) if photons else ct.noise.estimate_noise(case.y)
    image = best_rival(name, case, noise)[0]
    return case.error(image), image


def learned(
    name: str, make: Callable[[], scans.Case], is_measured: bool, steps: int = 0
) -> tuple[float, Tensor]:
    """If fine-tuning is undone, the error is NaN."""
    correct = False if is_measured else "auto"  # the rivals' data keep their defects
    case, method = make(), {"name": "learned_pwls", "penalty": {"convex": _PRIORS[name]}}
    result = ct.reconstruct(*case[:3], method=method, correct=correct, fine_tune={"steps": steps})
    is_undone = any("did not help" in finding.text for finding in result.findings)
    return math.nan if is_undone else case.error(result.image), result.image


def contest(
    config: DictConfig, key: str, make: Callable[[], scans.Case], photons: float | None = None
) -> dict[str, tuple[float, Tensor]]:
    found = {name: kept(config, f"{key}-{name}", rival, name, make, photons) for name in RIVALS}
    for name in config.priors:
        found[name] = kept(config, f"{key}-{name}", learned, name, make, photons is None)
    return found


def on_patients(config: DictConfig, shown: dict[str, Tensor]) -> dict[str, list[Row]]:
    paths: list[Path] = sorted(data_file(config, "patients").glob("*.dcm"))[: config.patients]
    rows = []
    for n, (path, photons) in enumerate(itertools.product(paths, config.photons)):
        given = derived_seed(config.seed, n), scans.patients_slice, path, config.size, photons
        found = contest(config, f"{path.stem}-{photons}", make := partial(seeded, *given), photons)
        rows.append({"slice": path.stem, "photons": photons} | {k: v[0] for k, v in found.items()})
        if n == 0:
            images = {"the slice": make().reference} | {k: v[1] for k, v in found.items()}
            middle = slice(config.size // 4, 3 * config.size // 4)
            shown |= {name: image[middle, middle] for name, image in images.items()}
    summary = []
    for photons, prior, other in itertools.product(config.photons, config.priors, RIVALS):
        gains = [100 * (1 - r[prior] / r[other]) for r in rows if r["photons"] == photons]
        row = {"photons": photons, "prior": prior, "against": other}
        row |= {"mean gain, %": statistics.mean(gains), "least": min(gains), "most": max(gains)}
        summary.append(row | {"worse on": sum(gain < 0 for gain in gains)})
    return {"Each slice's RMSE in tissue, HU": rows, "Patients": summary}


def on_helsinki(config: DictConfig, _: dict[str, Tensor]) -> dict[str, list[Row]]:
    rows = []
    for name, dose in itertools.product(config.scans, config.doses):
        make = partial(seeded, config.seed, scans.helsinki, config, name, dose)
        found = contest(config, key := f"{name}-{dose}", make)
        found["fine-tuned"] = kept(
            config, f"{key}-tuned", learned, "convex", make, True, config.steps
        )
        errors = {method: 1000 * error for method, (error, _) in found.items()}
        # The reference has FBP's blur, which would count against a sharper image.
        case, angles = make(), torch.arange(720) * (math.tau / 720)
        every = dataclasses.replace(case.scan, angles=angles)
        A, fbp = ct.Projector(every, case.grid), ct.FBP(every, case.grid)
        for method in *config.priors, "fine-tuned":
            errors[f"{method}, blurred alike"] = 1000 * case.error(fbp(A(found[method][1])))
        rows.append({"scan": name, "dose": dose} | errors)
    return {"Helsinki: RMSE, 1/m": rows}


_PARTS = {"patients": on_patients, "helsinki": on_helsinki}


@experiment("learned_prior")
def main(config: DictConfig) -> None:
    tables, shown = dict[str, list[Row]](), dict[str, Tensor]()
    for part in config.parts:
        tables |= _PARTS[part](config, shown)
    report(config, tables, pictures(shown, columns=5) if shown else None)


if __name__ == "__main__":
    main()
