"""What the experiment scripts share: their entry point, resuming, and their report."""

import functools
import hashlib
import json
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import hydra
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf

from torchct._files import atomically

Row = dict[str, Any]
# These place a study, or pick among its parts.
_NO_BEARING = "output", "data", "quick", "parts", "priors"


def experiment(name: str) -> Callable[[Callable[[DictConfig], None]], Callable[[], None]]:
    """Make a function the seeded Hydra script of configs/experiment/<name>.yaml."""

    def decorate(study: Callable[[DictConfig], None]) -> Callable[[], None]:
        @hydra.main("pkg://torchct.configs", f"experiment/{name}", version_base="1.3")
        @functools.wraps(study)
        def main(config: DictConfig) -> None:
            if config.preset not in ("full", "quick"):
                raise SystemExit(f"preset must be full or quick, not {config.preset}.")
            torch.manual_seed(config.seed)
            settings: Any = OmegaConf.merge(
                config, config.quick if config.preset == "quick" else {}
            )
            OmegaConf.resolve(settings)
            study(settings)

        return main

    return decorate


def settings_id(config: DictConfig) -> str:
    settings = {k: v for k, v in config.items() if k not in _NO_BEARING}
    return hashlib.sha256(repr(settings).encode()).hexdigest()[:10]


def kept(config: DictConfig, name: str, compute: Callable[..., Any], *arguments: Any) -> Any:
    """A part of a study, saved once done. It has its own seed, so resuming changes nothing."""
    path = Path(config.output) / "parts" / settings_id(config) / f"{name}.pt"
    if not path.exists():
        with torch.random.fork_rng(devices=[]), atomically(path) as temporary:
            torch.manual_seed(
                int(hashlib.sha256(f"{config.seed} {name}".encode()).hexdigest()[:8], 16)
            )
            torch.save(compute(*arguments), temporary)
    return torch.load(path, weights_only=True)


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The median of warm runs."""
    return statistics.median([timed(work)[1] for _ in range(repeats + 1)][1:])


def report(
    config: DictConfig, tables: Mapping[str, Sequence[Row]], figure: Figure | None = None
) -> None:
    """Print the tables, and save them as results.json beside figure.png."""
    folder = Path(config.output)
    with atomically(folder / "results.json") as path:
        path.write_text(json.dumps(tables, indent=1, default=float) + "\n")
    if figure is not None:
        figure.savefig(folder / "figure.png", dpi=100)
    for title, rows in tables.items():
        columns = list(dict.fromkeys(key for row in rows for key in row))
        lines = [columns, ["---"] * len(columns)]
        lines += [[_cell(row.get(column, "")) for column in columns] for row in rows]
        print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n")
    print(f"\nResults: {folder.resolve()}")


def _cell(value: object) -> str:
    is_real = isinstance(value, float | torch.Tensor)
    return f"{float(f'{value:.3g}'):g}" if is_real else str(value)
