"""A ridge prior's weights as a JSON file."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from torchct._files import atomically, check_version

_FORMAT, _VERSION = "torchct-ridge-prior", 1
_MOST_BYTES = 4e6
SIZES = range(3, 16, 2)  # of a filter's side


def weight_shapes(filters: int, size: int) -> dict[str, tuple[int, ...]]:
    by_kink = dict.fromkeys(("log_weights", "log_widths", "bends"), (filters, 2))
    return {"taps": (filters, size, size), "log_floors": (filters,), **by_kink, "exponents": (2,)}


def shipped_ridges(convex: bool) -> Path:
    """Return the path of our weights. Its number counts releases, which never change once out."""
    return Path(__file__).with_name(f"{'convex' if convex else 'weakly_convex'}_ridges_1.json")


def save_ridges(path: Path, plain: Mapping[str, Any], overwrite: bool) -> None:
    try:
        _check(plain)
    except ValueError as error:
        raise ValueError(f"The prior cannot be saved: {error}. Lower the learning rate.") from None
    with atomically(path, overwrite) as temporary:
        temporary.write_text(json.dumps({"format": _FORMAT, "version": _VERSION, **plain}) + "\n")


def load_ridges(path: Path) -> dict[str, Any]:
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the prior.json in it.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path} (the current folder is {Path.cwd()}).")
    try:
        saved = json.loads(path.read_bytes()) if path.stat().st_size < _MOST_BYTES else None
        if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
            raise ValueError("it is another kind of file")
        check_version(saved["version"], _VERSION)
        _check(saved)
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"Cannot read {path} as a prior from RidgePrior.save: {cause}.") from None
    return saved


def _check(plain: Mapping[str, Any]) -> None:
    if not isinstance(plain["convex"], bool):
        raise ValueError("its convex is neither true nor false")
    if (size := len(next(iter(plain["taps"]), ()))) not in SIZES:
        raise ValueError(f"its filters have a side of {size}")
    for name, shape in weight_shapes(len(plain["taps"]), size).items():
        values = torch.tensor(plain[name], dtype=torch.float32, device="cpu")
        if values.shape != shape or not values.isfinite().all():
            raise ValueError(f"its {name} are not {shape} finite numbers")
