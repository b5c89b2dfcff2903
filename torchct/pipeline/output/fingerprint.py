"""Telling whether a run is the same as an earlier one."""

import hashlib
import inspect
import json
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
from torch import Tensor

from torchct._version import __version__
from torchct.noise.models import ElectronicNoise, ExponentialNoise
from torchct.pipeline.config.recipes import IN_MEMORY
from torchct.pipeline.config.settings import Settings, as_tree
from torchct.pipeline.inputs.read import named_files

_OURS = Path(__file__).parents[2]
_NO_BEARING = "output", "overwrite"
# Files beyond this many bytes in all go by their size and dates, so that no run reads a disk twice.
_READ_WHOLE = 1 << 28


def fingerprint(settings: Settings) -> str:
    """Return a hash of the release, the settings, the data, and every file that they name.

    A module that lives only in memory may hide any state, so no two runs with one are the same.
    """
    tree = {key: value for key, value in as_tree(settings).items() if key not in _NO_BEARING}
    stages = [recipe.tree for recipe in (*settings.counts, *settings.stages)]
    stages += [{"_target_": tree["rank"]["by"]}] if settings.rank.function() else []
    if IN_MEMORY in (tree["geometry"], *_texts(stages)):
        return uuid.uuid4().hex
    digest = hashlib.sha256(json.dumps([__version__, tree]).encode())
    noise = settings.noise
    for values in (
        settings.input,
        *settings.read.sets_of_flats,
        settings.read.darks,
        noise.f,
        noise.calibration,
    ):
        if type(values) in (ExponentialNoise, ElectronicNoise):
            values = [getattr(values, name, 0.0) for name in ("f", "eta", "sigma")]
        elif isinstance(values, ExponentialNoise):
            return uuid.uuid4().hex
        _add_values(digest, values)

    paths, budget = [*named_files(settings), *_files_of_stages(stages)], _READ_WHOLE
    for path in sorted(paths, key=lambda path: (path.stat().st_size, path.name)):
        status = path.stat()
        digest.update(repr((path.name, status.st_size)).encode())
        if (budget := budget - status.st_size) < 0:
            digest.update(repr((status.st_mtime_ns, status.st_ctime_ns)).encode())
        else:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _add_values(digest: Any, values: Any) -> None:
    """Hash a slice at a time, since an array may be mapped from a file that exceeds memory."""
    digest.update(repr(getattr(values, "shape", None)).encode())
    if isinstance(values, list) or getattr(values, "ndim", 0) > 2:
        for part in values:
            _add_values(digest, part)
    elif isinstance(values, Tensor):
        digest.update(values.detach().cpu().double().contiguous().numpy().tobytes())
    elif not isinstance(values, str | None):
        digest.update(np.asarray(values, np.float64).tobytes())


def _files_of_stages(stages: list[Any]) -> Iterator[Path]:
    """Yield the files that stages depend on: those that they name, and their classes' source."""
    for text in _texts(stages):
        if os.path.isfile(text):  # noqa: PTH113 (any text may be asked about)
            yield Path(text)
    homes = set()
    for target in _texts(stages, "_target_"):
        with suppress(TypeError, ValueError, ImportError, AttributeError):
            source = Path(inspect.getfile(resolve_name(target)))
            if source.is_file() and _OURS not in source.parents:
                yield source
                homes.add(source.parents[max(0, target.count(".") - 1)])
    # What a user's class imports from beside it, but not what is installed.
    for module in list(sys.modules.values()) if homes else ():
        path = Path(str(getattr(module, "__dict__", {}).get("__file__")))
        is_installed = {_OURS, Path(sys.prefix), Path(sys.base_prefix)} & set(path.parents)
        if homes & set(path.parents) and not is_installed and path.is_file():
            yield path


def _texts(tree: Any, under: str | None = None) -> Iterator[str]:
    """Yield all the texts in a tree, or those under one key."""
    items = tree.items() if isinstance(tree, dict) else enumerate(tree)
    for key, value in items:
        if isinstance(value, dict | list):
            yield from _texts(value, under)
        elif isinstance(value, str) and under in (None, key):
            yield value
