"""A ridge prior's weights as a JSON file."""

import json
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from torchct._files import atomically, check_version

_FORMAT, _VERSION = "torchct-ridge-prior", 1
_MOST_BYTES = 4e6


def shipped_ridges(convex: bool) -> Path:
    """The number counts releases of the weights, which are never changed once they are out."""
    return Path(__file__).with_name(f"{'convex' if convex else 'weakly_convex'}_ridges_1.json")


def save_ridges(path: Path, convex: bool, state: Mapping[str, Tensor], overwrite: bool) -> None:
    if not all(value.isfinite().all() for value in state.values()):
        raise ValueError("The prior's weights are not finite. Train it at a lower learning rate.")
    saved = {"format": _FORMAT, "version": _VERSION, "convex": convex}
    saved |= {name: value.tolist() for name, value in state.items()}
    with atomically(path, overwrite) as temporary:
        temporary.write_text(json.dumps(saved) + "\n")


def load_ridges(path: Path) -> tuple[bool, dict[str, Tensor]]:
    """Whether it is convex, and its parameters."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path} (the current folder is {Path.cwd()}).")
    try:
        return _parsed(path)
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"Cannot read {path} as a prior from RidgePrior.save: {cause}.") from None


def _parsed(path: Path) -> tuple[bool, dict[str, Tensor]]:
    is_small = path.stat().st_size < _MOST_BYTES
    saved = json.loads(path.read_bytes()) if is_small else None
    if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
        raise ValueError("it is another kind of file")
    check_version(saved["version"], _VERSION)
    n, size = len(saved["taps"]), len(next(iter(saved["taps"]), ()))
    shapes = {"taps": (n, size, size), "log_floors": (n,), "exponents": (2,)}
    shapes |= dict.fromkeys(("log_weights", "log_widths", "bends"), (n, 2))
    state = {name: torch.tensor(saved[name], dtype=torch.float32) for name in shapes}
    for name, value in state.items():
        if value.shape != shapes[name] or not value.isfinite().all():
            raise ValueError(f"its {name} are not {shapes[name]} finite numbers")
    if not isinstance(saved["convex"], bool):
        raise ValueError("its convex is neither true nor false")
    return saved["convex"], state
