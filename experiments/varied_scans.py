"""The default run against Hann FBP, on seeded scans of many kinds."""

import statistics
import warnings

from helpers.common import Row, experiment, kept, report
from helpers.figures import pictures
from helpers.varied import varied_scan
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct

_RATIO = "over Hann"
_TOLERATED = 1.05


def compared(config: DictConfig, number: int) -> tuple[Row, dict[str, Tensor]]:
    case = varied_scan(config.seed, number, config.size)
    with warnings.catch_warnings(action="ignore"):  # Short arcs are warned of.
        result = ct.reconstruct(case.y, case.scan, case.grid)
        hann = ct.FBP(case.scan, case.grid, "hann")(case.y)
    ratio = case.error(result.image) / case.error(hann)
    row = {"scan": number, **case.traits, "method": result.method, _RATIO: ratio}
    return row, {"truth": case.truth, "Hann FBP": hann, "the default": result.image}


def summary(group: str, rows: list[Row]) -> Row:
    ratios = [row[_RATIO] for row in rows]
    return {
        "group": group,
        "scans": len(rows),
        f"within {_TOLERATED}": sum(ratio <= _TOLERATED for ratio in ratios),
        "median": statistics.median(ratios),
        "worst": max(ratios),
    }


@experiment("varied_scans")
def main(config: DictConfig) -> None:
    cases = [kept(config, str(n), compared, config, n) for n in range(config.scans)]
    rows = sorted((row for row, _ in cases), key=lambda row: -row[_RATIO])
    groups = {"all": rows}
    for trait in "object", "sampling", "flaw":
        for value in sorted({row[trait] for row in rows}):
            groups[f"{trait}: {value}"] = [row for row in rows if row[trait] == value]
    tables = {
        "The default's RMSE over Hann FBP's": [summary(*group) for group in groups.items()],
        "The worst scans": rows[: config.worst],
    }
    worst = cases[rows[0]["scan"]][1]
    brightest = ct.to_hounsfield(worst["truth"]).max().item()
    report(config, tables, pictures(worst, (-1200, brightest)))


if __name__ == "__main__":
    main()
