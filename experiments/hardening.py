"""What the corrections for beam hardening and metal remove, and what they leave alone."""

import statistics
import warnings
from typing import Any

import numpy as np
import torch
from helpers.cases import HU, data_file, patient
from helpers.common import Row, experiment, kept, report
from helpers.figures import pictures
from helpers.hardened import hardened_scan
from helpers.implants import IMPLANTS, implant_scan
from omegaconf import DictConfig
from scipy import ndimage
from torch import Tensor

import torchct as ct

_CHANGED = 0.005
_REAL_PELVIS = "colonography/singles/1-371.dcm"


def quietly(*arguments: Any, **settings: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return ct.reconstruct(*arguments, **settings)


def simulated(seed: int, number: int, materials: int, has_spectrum: bool) -> Row:
    """Find the curve from the noisy scan, and judge it on the same scan without its noise."""
    case = hardened_scan(seed, number, materials, has_spectrum)
    with warnings.catch_warnings(record=True, action="always") as warned:
        curve = ct.corrections.Hardening(case.scan).curve(case.y)
    fbp, y = ct.FBP(case.scan, case.grid, "hann"), case.y - case.noise
    before, after, parts = fbp(y), fbp(curve.inverse(y) if curve else y), fbp(case.parts)
    inside = ndimage.binary_fill_holes((parts.sum(0) > 0.1 * parts[0].max()).numpy())

    def error(image: Tensor) -> float:
        """No energy is the true one, so each material may have any one level."""
        levels = torch.linalg.lstsq(parts[:, inside].T, image[inside, None]).solution[:, 0]
        return ((image[inside] - levels @ parts[:, inside]).norm() / levels[0]).item()

    row: Row = {"scan": number, **case.traits, "warned": bool(warned)}
    if has_spectrum:
        return row | {"removed": 1 - error(after) / error(before)}
    return row | {"change": ((after - before).norm() / before.norm()).item()}


def removal(group: str, rows: list[Row]) -> Row:
    shares = sorted(row["removed"] for row in rows)
    figures = {"median": statistics.median(shares), "lower quartile": shares[len(shares) // 4]}
    return {"objects": group, "scans": len(rows), **figures, "least": shares[0]}


def harm(group: str, rows: list[Row]) -> Row:
    changed = [row for row in rows if row["change"] > _CHANGED]
    counts = {"changed": len(changed), "with no warning": sum(not r["warned"] for r in changed)}
    return {"objects": group, "scans": len(rows), **counts, "most": max(r["change"] for r in rows)}


def helsinki(config: DictConfig, name: str) -> list[Row]:
    """Compare the acrylic's rim with its middle, after a blur of 1.5 pixels."""
    path, rows = data_file(config, f"htc2022/htc2022_{name}_full.mat"), []
    for hardening in False, "auto":
        image = quietly(path, correct={"hardening": hardening}).image.numpy()
        image = ndimage.gaussian_filter(image, 1.5)
        solid = ndimage.binary_erosion(image > 0.6 * np.percentile(image, 90), iterations=5)
        depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(solid))
        rim, middle = (image[solid & part].mean() for part in (depth < 10, depth > 120))
        row = {"scan": name, "corrected": bool(hardening), "cupping, %": 100 * (rim / middle - 1)}
        row |= {"deviation, %": 100 * image[solid].std() / image[solid].mean()}
        rows.append({k: float(v) if isinstance(v, np.floating) else v for k, v in row.items()})
    return rows


def pelvis(config: DictConfig, name: str, body: str) -> tuple[Row, dict[str, Tensor]]:
    real = patient(data_file(config, _REAL_PELVIS), 2 * config.size) if body == "real" else None
    case = implant_scan(name, config.size, config.photons, real, is_corrected=body != "raw")
    row: Row = {"implants": name, "body": body}
    images = {"truth": case.truth}
    methods: dict[str, Row] = {"Hann": {"method": "fbp", "fbp": {"window": "hann"}}, "default": {}}
    for method, settings in methods.items():
        for when, switch in ("before", False), ("after", "auto"):
            correct = {"metal": switch, "hardening": switch}
            image = quietly(case.y, case.scan, case.grid, correct=correct, **settings).image
            images[label := f"{method}, {when}"] = image
            row[label] = ct.evaluation.rmse(image, case.truth, case.soft).item() / HU
    return row, images


@experiment("hardening")
def main(config: DictConfig) -> None:
    def scans(materials: int, has_spectrum: bool) -> list[Row]:
        name = f"{materials}-{has_spectrum}"
        return [
            kept(config, f"{name}-{n}", simulated, config.seed, n, materials, has_spectrum)
            for n in range(config.scans)
        ]

    groups = {"one material": 1, "two materials": 2}
    bodies = [
        kept(config, f"{name}-{body}", pelvis, config, name, body)
        for body, names in config.implants.items()
        for name in names or IMPLANTS
    ]
    tables = {
        "The error removed": [removal(name, scans(n, True)) for name, n in groups.items()],
        "One energy": [harm(name, scans(n, False)) for name, n in groups.items()],
        "Helsinki": [
            r for name in config.discs for r in kept(config, name, helsinki, config, name)
        ],
        "RMSE in soft tissue, HU": [row for row, _ in bodies],
    }
    report(config, tables, pictures(bodies[0][1], (-300, 400)))


if __name__ == "__main__":
    main()
