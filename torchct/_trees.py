"""Nested dictionaries and lists of plain values, as configs hold them."""

import os
import re
from collections.abc import Mapping, MutableSequence
from typing import Any

import numpy as np


def is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and is_plain(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def simplified(value: Any) -> Any:
    """Turn any mapping, list, path or numpy number into Python's own. Other objects stay."""
    if isinstance(value, Mapping):
        return {key: simplified(item) for key, item in value.items()}
    if isinstance(value, MutableSequence):
        return list(map(simplified, value))
    if isinstance(value, tuple):
        return tuple(map(simplified, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if isinstance(value, np.generic) else value


def escaped(tree: Any) -> Any:
    """Escape each ${...} in a tree, so that Hydra takes it as it stands."""
    if isinstance(tree, dict):
        return {key: escaped(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return list(map(escaped, tree))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", tree) if isinstance(tree, str) else tree


def merged(tree: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Merge changes into a tree. A change that has a `_target_` replaces its part whole."""
    result = dict(tree)
    for key, value in changes.items():
        adds = isinstance(tree.get(key), dict) and isinstance(value, Mapping)
        result[key] = merged(tree[key], value) if adds and "_target_" not in value else value
    return result
