"""From an acquisition to an image, by the config's method."""

import inspect
from collections.abc import Callable
from typing import Any

from hydra.utils import get_object, instantiate
from omegaconf import DictConfig
from torch import Tensor

from torchct.cli.acquisition import Acquisition
from torchct.geometry.coverage import order_around
from torchct.operators.fbp import FBP
from torchct.operators.projector import Projector


def reconstruct(config: DictConfig, acquisition: Acquisition) -> Tensor:
    """Build the method with those arguments below that it names, and run it.

    One that takes `grid` or `projector` returns an image. Any other returns a sinogram, for FBP.
    """
    scan, grid, y = acquisition.scan, acquisition.grid, acquisition.sinogram
    offered: dict[str, Callable[[], Any]] = {
        "scan": lambda: scan,
        "grid": lambda: grid,
        "projector": lambda: Projector(scan, grid, config.projector.model),
        "noise": lambda: acquisition.noise,
        "wrap": lambda: scan.full_circle,
    }
    named = inspect.signature(get_object(config.method._target_)).parameters
    arguments = {k: make() for k, make in offered.items() if k in named and k not in config.method}
    method = instantiate(config.method, _partial_=True, _convert_="all")(**arguments)
    if {"grid", "projector"} & arguments.keys():
        return method(y)

    # Sinogram methods take neighbouring rows for neighbouring views.
    order = order_around(scan.angles)
    restored = method(y[..., order, :])[..., order.argsort(), :]
    return FBP(scan, grid, **config.fbp)(restored)
