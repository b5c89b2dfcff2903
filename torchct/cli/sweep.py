"""The table and the figure that end a sweep."""

import csv
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchct.io.atomic import atomically

_RECORD, _TABLE = "job.json", "sweep.csv"
_COLUMNS = "method", "beta", "rmse_hu", "fbp_rmse_hu", "risk", "seconds"
_SCORES = {"rmse_hu": "RMSE, HU", "risk": "Estimated mean squared error, 1/mm²"}

Row = dict[str, Any]


def recorded(
    folder: Path, overrides: list[str], run_id: str, again: bool, run: Callable[[], Row]
) -> Row:
    """Run a job and note how it ended. One that finished before, with these settings, stands."""
    path = folder / _RECORD
    record = json.loads(path.read_text()) if path.exists() else {}
    if again or record.get("run") != run_id or "metrics" not in record:
        record = {"run": run_id}
        try:
            record["metrics"] = run()
        except Exception as error:  # the other jobs go on
            record["error"] = str(error) or type(error).__name__
    record |= {"settings": dict(o.partition("=")[::2] for o in overrides), "current": True}
    with atomically(path) as temporary:
        temporary.write_text(json.dumps(record))
    return record.get("metrics", {})


class Summary(Callback):
    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        folder = _folder(config)
        if (folder / _TABLE).exists() and not config.overwrite:
            print(
                f"torchct: error: {folder} already holds a sweep. Choose another output=, or add"
                " overwrite=true.",
                file=sys.stderr,
            )
            sys.exit(1)
        # An earlier sweep's jobs count only if they run again.
        for path in folder.glob(f"*/{_RECORD}"):
            with atomically(path) as temporary:
                temporary.write_text(json.dumps(json.loads(path.read_text()) | {"current": False}))

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = _folder(config)
        paths = sorted(folder.glob(f"*/{_RECORD}"), key=lambda p: (len(p.parent.name), p))
        records = {p.parent.name: r for p in paths if (r := json.loads(p.read_text()))["current"]}
        rows, varied = _rows(records)
        score = next(
            (key for key in _SCORES if any(row.get(key) is not None for row in rows)), None
        )
        curves = _curves(rows, varied, score)
        with (
            atomically(folder / _TABLE) as path,
            path.open("w", newline="", encoding="utf-8") as file,
        ):
            table = csv.DictWriter(file, ["job", *varied, *_COLUMNS, "best", "error"])
            table.writeheader()
            table.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
        with atomically(folder / "sweep.png") as path:
            _draw(path, curves, score)
        for name, curve in curves.items():
            for row in (row for row in curve if row.get("best")):
                print(f"Best: {name}, beta {row['beta']:g} (job {row['job']})")
        print(f"Table: {(folder / _TABLE).resolve()}\nFigure: {(folder / 'sweep.png').resolve()}")
        failed = [row for row in rows if row["error"]]
        for row in failed:
            print(f"torchct: error in job {row['job']}: {row['error']}", file=sys.stderr)
        if failed:
            sys.exit(1)


def _folder(config: DictConfig) -> Path:
    return Path(str(config.hydra.sweep.dir)).expanduser()


def _rows(records: dict[str, Row]) -> tuple[list[Row], list[str]]:
    """One a job, and the settings that differ between jobs."""
    keys = dict.fromkeys(key for record in records.values() for key in record["settings"])
    varied = [
        k
        for k in keys
        if len({r["settings"].get(k) for r in records.values()}) > 1 and k not in _COLUMNS
    ]
    rows = [
        {"job": job, "error": record.get("error")}
        | {key: record["settings"].get(key) for key in varied}
        | {key: (record.get("metrics") or record["settings"]).get(key) for key in _COLUMNS}
        for job, record in records.items()
    ]
    return rows, varied


def _curves(rows: list[Row], varied: list[str], score: str | None) -> dict[str, list[Row]]:
    """Jobs that differ in beta alone make a curve, whose best is marked."""
    curves: dict[str, list[Row]] = {}
    for row in rows:
        if score and row[score] is not None:
            name = ", ".join(
                [row["method"], *(f"{k}={row[k]}" for k in varied if k != "method.beta")]
            )
            curves.setdefault(name, []).append(row)
    for curve in curves.values():
        curve.sort(key=lambda row: row["beta"] or 0)
        if curve[0]["beta"] is not None:
            min(curve, key=lambda row: row[str(score)])["best"] = True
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
                f"best: {best['beta']:g}",
                (best["beta"], best[str(score)]),
                (0, 14),
                textcoords="offset points",
                ha="center",
            )
    if curves:
        axes.legend()
    figure.savefig(path)


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if not isinstance(value, str) or not value.lstrip().startswith(("=", "+", "-", "@")):
        return value
    try:
        return float(value)
    except ValueError:
        return f"'{value}"
