"""Modules from their configs."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from hydra.utils import get_object, instantiate
from omegaconf import DictConfig


def parameters_of(settings: DictConfig) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(get_object(settings._target_)).parameters


def build(settings: DictConfig, offered: Mapping[str, Callable[[], Any]], **replaced: Any) -> Any:
    """Instantiate a config, adding those offered arguments that its target names and it lacks."""
    named = parameters_of(settings)
    added = {k: make() for k, make in offered.items() if k in named and k not in settings}
    return instantiate(settings, _partial_=True, _convert_="all")(**added | replaced)
