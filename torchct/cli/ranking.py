"""The table and the figure that end a sweep."""

import csv
import sys
from pathlib import Path
from typing import Any

from torchct._files import atomically
from torchct._text import printable
from torchct.pipeline.output.folder import SWEEP_FILES

_TABLE, _FIGURE = SWEEP_FILES
_FURTHER = {"smallest": "smaller", "largest": "larger"}
_OF_BETA = "method.beta", "strength"
_NO_RIVALS = "input", "slices"  # Jobs that differ in these reconstruct different things.
_COLUMNS = "method", "beta", "rmse_hu", "fbp_rmse_hu", "risk", "seconds"
_LATER_COLUMNS = "psnr", "ssim", "own_metric"  # Scripts may read the others by their place.
_SCORES = {
    "rmse_hu": "RMSE, HU",
    "risk": "Error on held-out views, 1/mm²",
    "psnr": "PSNR, dB",
    "ssim": "SSIM",
    "own_metric": "Your metric",
}

Row = dict[str, Any]


def summarise(folder: Path, records: dict[str, Row]) -> None:
    """Write and print the ranking of the jobs' records."""
    rows, varied = _rows(records)
    stated = (record.get("metrics", {}).get("rank", {}) for record in records.values())
    rank: dict[str, str] = next(filter(None, stated), {})
    keys = [rank["by"]] if rank else ["rmse_hu", "risk"]
    score = next((key for key in keys if any(row.get(key) is not None for row in rows)), None)
    for row in rows:
        value = row.get(str(score))
        row["loss"] = -value if value and rank.get("best") == "most" else value
    has_rivals = len({record["settings"].get("method") for record in records.values()}) > 1
    if varied and {*varied} <= {*_NO_RIVALS} and not has_rivals:
        score = None
    if varied == ["slices"]:
        print("Each job's image.npy holds its slices of the volume. numpy.concatenate joins them.")
    contests = {job for job, r in records.items() if "candidates" in r.get("metrics", ())}
    curves = _curves(rows, varied, score, contests)
    with atomically(folder / _TABLE) as path, path.open("w", newline="", encoding="utf-8") as file:
        titles = ["job", *varied, *_COLUMNS, "best", "error", "edge", *_LATER_COLUMNS]
        table = csv.DictWriter(file, titles, extrasaction="ignore")
        table.writeheader()
        table.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    with atomically(folder / _FIGURE) as path:
        _draw(path, curves, score)
    for name, curve in curves.items():
        for row in (row for row in curve if row.get("best")):
            print(printable(f"Best: {name}, beta {row['beta']:g} (job {row['job']})"))
            if edge := row.get("edge"):
                print(
                    f"torchct: warning: for {printable(name)}, the best beta is the {edge} tried,"
                    f" at the edge of the sweep. Try {_FURTHER[edge]} ones.",
                    file=sys.stderr,
                )
    by_data: dict[tuple[Any, ...], list[tuple[float, str, str]]] = {}
    for name, curve in curves.items():
        scored = by_data.setdefault(tuple(map(curve[0].get, _NO_RIVALS)), [])
        scored.append(min((row["loss"], row["job"], name) for row in curve))
    for scored in (scored for scored in by_data.values() if scored[1:]):
        _, job, name = min(scored)
        title, among = f"Best {score}" if rank else "Least error", len(by_data) > 1
        print(printable(f"{title} of {'its input' if among else 'all'}: job {job} ({name})"))
    print(f"Table: {(folder / _TABLE).resolve()}")
    if curves:
        print(f"Figure: {(folder / _FIGURE).resolve()}")


def _rows(records: dict[str, Row]) -> tuple[list[Row], list[str]]:
    """Return one row for each job, and the settings that differ between jobs."""
    keys = dict.fromkeys(key for record in records.values() for key in record["settings"])
    varied = [
        k
        for k in keys
        if len({r["settings"].get(k) for r in records.values()}) > 1 and k not in _COLUMNS
    ]
    rows = [
        {"job": job, "error": record.get("error")}
        | {key: _as_typed(record["settings"].get(key)) for key in varied}
        | {key: (record.get("metrics") or record["settings"]).get(key) for key in _COLUMNS}
        | {key: record.get("metrics", {}).get(key) for key in _LATER_COLUMNS}
        for job, record in records.items()
    ]
    return rows, varied


def _as_typed(value: str | None) -> str | None:
    return value and value.replace("\\:", ":")  # Hydra escapes it


def _curves(
    rows: list[Row], varied: list[str], score: str | None, contests: set[str]
) -> dict[str, list[Row]]:
    """Group jobs that differ only in beta into curves, and mark the best job of each.

    The `contests`, which are the jobs that chose their own method, get separate curves.
    """
    curves: dict[str, list[Row]] = {}
    for row in rows:
        if score and row[score] is not None:
            method = "auto: " * (row["job"] in contests) + row["method"]
            name = ", ".join([method, *(f"{k}={row[k]}" for k in varied if k not in _OF_BETA)])
            curves.setdefault(name, []).append(row)
    for curve in curves.values():
        curve.sort(key=lambda row: row["beta"] or 0)
        if curve[0]["beta"] is not None:
            best = min(curve, key=lambda row: row["loss"])
            best["best"] = True
            # Nothing lies below 0, and one beta is no sweep of it.
            ends = {curve[0]["beta"]: "smallest", curve[-1]["beta"]: "largest"}
            if len(ends) > 1 and best["beta"]:
                best["edge"] = ends.get(best["beta"])
    return curves


def _draw(path: Path, curves: dict[str, list[Row]], score: str | None) -> None:
    from matplotlib.figure import Figure

    figure = Figure((8, 5), layout="constrained")
    axes = figure.add_subplot(
        xlabel="beta", ylabel=_SCORES.get(str(score), "No job has a score"), xscale="log"
    )
    for n, (name, curve) in enumerate(curves.items()):
        style = {"color": f"C{n}", "label": name.lstrip("_").replace("$", r"\$")}
        if not (points := [(row["beta"], row[str(score)]) for row in curve if row["beta"]]):
            axes.axhline(curve[0][str(score)], linestyle="--", **style)  # type: ignore[arg-type]
            continue
        axes.plot(*zip(*points, strict=True), "o-", **style)  # type: ignore[arg-type]
        for best in (row for row in curve if row.get("best") and row["beta"]):
            axes.plot(best["beta"], best[str(score)], "*", color=f"C{n}", markersize=18)
            axes.annotate(
                f"best: {best['beta']:g}" + " (edge)" * bool(best.get("edge")),
                (best["beta"], best[str(score)]),
                (0, 14),
                textcoords="offset points",
                ha="center",
            )
    if curves:
        axes.legend()
    figure.savefig(path)


def _inert(value: object) -> object:
    """Escape text that starts like a formula, since a spreadsheet would run it."""
    if not isinstance(value, str) or not value.lstrip().startswith(("=", "+", "-", "@")):
        return value
    try:
        return float(value)
    except ValueError:
        return f"'{value}"
