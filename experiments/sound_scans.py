"""What the corrections do to sound scans of awkward objects, and to the same with a defect."""

import statistics
import warnings

import numpy as np
import torch
from helpers.awkward import DEFECTS, AwkwardScan, awkward_scan
from helpers.common import Row, experiment, kept, report
from helpers.figures import pictures
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct

RATIO, KEPT, REMOVED = "RMSE over the uncorrected", "contrast kept", "error removed"
_HARMED, _ERASED = 1.02, 0.9


def image_of(case: AwkwardScan, counts: np.ndarray, correct: bool | str | Row) -> Tensor:
    read = {"flats": np.full((1, *counts.shape[::2]), case.photons)}
    settings: Row = {"method": "fbp", "fbp": {"window": "hann"}, "correct": correct, "read": read}
    with warnings.catch_warnings(action="ignore"):
        return ct.reconstruct(torch.from_numpy(counts), case.scan, case.grid, **settings).image


def judged(seed: int, number: int) -> tuple[Row, dict[str, Tensor]]:
    case, defect = awkward_scan(seed, number), list(DEFECTS)[number % len(DEFECTS)]
    faulty = case.counts.copy()
    DEFECTS[defect](np.random.default_rng([seed, number, 1]), faulty, case.photons)
    plain, corrected = (image_of(case, case.counts, correct) for correct in (False, "auto"))
    # Metal's streaks are in the plain image too, so to remove them would count as an error.
    spoilt, mended = (image_of(case, faulty, correct) for correct in (False, {"metal": False}))
    x, y = ct.Grid((case.scan.channels,) * 2, 1.0).coordinates()
    in_field = torch.hypot(x, y) < case.scan.channels / 2 - abs(case.scan.offset) - 2
    feature = ct.FBP(case.scan, case.grid, "hann")(case.feature) * in_field

    def distance(image: Tensor, other: Tensor) -> float:
        return ((image - other) * in_field).norm().item()

    row = {"scan": number, **case.traits, "defect": defect}
    row[RATIO] = distance(corrected, case.truth) / distance(plain, case.truth)
    row[KEPT] = ((corrected * feature).sum() / (plain * feature).sum()).item()
    row[REMOVED] = 1 - distance(mended, plain) / distance(spoilt, plain)
    images = {"sound": plain, "corrected": corrected, "with a defect": spoilt, "mended": mended}
    return row, {name: image[len(image) // 2].clone() for name, image in images.items()}


def harm(group: str, rows: list[Row]) -> Row:
    return {
        "objects": group,
        "scans": len(rows),
        f"RMSE over {_HARMED}": sum(row[RATIO] > _HARMED for row in rows),
        "worst": max(row[RATIO] for row in rows),
        f"contrast under {_ERASED}": sum(row[KEPT] < _ERASED for row in rows),
        "least": min(row[KEPT] for row in rows),
    }


def gain(group: str, rows: list[Row]) -> Row:
    shares = sorted(row[REMOVED] for row in rows)
    removed = {"median": statistics.median(shares), "lower quartile": shares[len(shares) // 4]}
    return {"defect": group, "scans": len(rows)} | removed


def grouped(rows: list[Row], trait: str) -> list[tuple[str, list[Row]]]:
    values = sorted({row[trait] for row in rows})
    return [("all", rows), *((v, [row for row in rows if row[trait] == v]) for v in values)]


@experiment("sound_scans")
def main(config: DictConfig) -> None:
    cases = [kept(config, str(n), judged, config.seed, n) for n in range(config.scans)]
    rows = sorted((row for row, _ in cases), key=lambda row: -row[RATIO])
    tables = {
        "Sound scans": [harm(*group) for group in grouped(rows, "object")],
        "The share of a defect's RMS that is removed": [gain(*g) for g in grouped(rows, "defect")],
        "The worst scans": rows[: config.worst],
    }
    worst = cases[rows[0]["scan"]][1]
    brightest = ct.to_hounsfield(worst["sound"]).max().item()
    report(config, tables, pictures(worst, (-1200, brightest)))


if __name__ == "__main__":
    main()
