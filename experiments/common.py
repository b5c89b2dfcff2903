"""What the experiment scripts share."""

import functools
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
import torch
from omegaconf import DictConfig

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rows = Sequence[dict[str, Any]]


def experiment(name: str) -> Callable[[Callable[[DictConfig], None]], Callable[[], None]]:
    """Make a function the seeded Hydra script of configs/experiment/<name>.yaml."""

    def decorate(study: Callable[[DictConfig], None]) -> Callable[[], None]:
        @hydra.main("pkg://torchct.configs", f"experiment/{name}", version_base="1.3")
        @functools.wraps(study)
        def main(config: DictConfig) -> None:
            torch.manual_seed(config.seed)
            study(config)

        return main

    return decorate


def report(config: DictConfig, tables: dict[str, Rows], figure: "Figure | None" = None) -> None:
    """Print the tables, and save them as results.json beside figure.png."""
    folder = Path(config.output)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "results.json").write_text(json.dumps(tables, indent=1) + "\n")
    if figure is not None:
        figure.savefig(folder / "figure.png", dpi=110)
    for title, rows in tables.items():
        columns = list(dict.fromkeys(key for row in rows for key in row))
        lines = [columns, ["---"] * len(columns)]
        lines += [[_cell(row.get(column, "")) for column in columns] for row in rows]
        print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n")
    print(f"\nResults: {folder.resolve()}")


def _cell(value: object) -> str:
    return f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)
