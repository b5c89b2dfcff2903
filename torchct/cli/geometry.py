"""The scan and the grid, from a file's own and the config's."""

import math
from dataclasses import fields
from typing import Any

import numpy as np
from omegaconf import DictConfig

from torchct._checks import count, finite_number, one_of
from torchct.geometry.grid import Grid
from torchct.geometry.scans import FanBeam, ParallelBeam, Scan

_BEAMS: dict[str, type[Scan]] = {"fan": FanBeam, "parallel": ParallelBeam}


def scan_from(config: DictConfig, base: Scan | None, shape: tuple[int, ...] | None = None) -> Scan:
    """The config's keys win over `base`. A sinogram's `shape` supplies the views and channels."""
    stated: dict[str, Any] = {str(key): value for key, value in config.items() if value is not None}
    beam = stated.pop("beam", "parallel" if isinstance(base, ParallelBeam) else "fan")
    one_of("geometry.beam", beam, _BEAMS)
    arc_degrees = stated.pop("arc_degrees", None)
    names = [field.name for field in fields(_BEAMS[beam])]
    if extra := [key for key in stated if key not in names]:
        raise ValueError(f"geometry.{extra[0]} has no meaning for a {beam} beam.")

    settings: dict[str, Any] = {"offset": 0.0}
    if shape is not None:
        settings |= {"angles": shape[-2], "channels": shape[-1]}
    settings |= {name: getattr(base, name) for name in names if hasattr(base, name)} | stated
    if missing := [name for name in names if name not in settings]:
        raise ValueError(
            f"The input gives no geometry. State {', '.join(f'geometry.{n}' for n in missing)}; or"
            " geometry=parallel with its geometry.channel_pitch; or geometry=ge."
        )
    if arc_degrees is not None:
        angles = settings["angles"]
        views = len(angles) if hasattr(angles, "__len__") else count("geometry.angles", angles)
        arc = math.radians(finite_number("geometry.arc_degrees", arc_degrees))
        settings["angles"] = np.arange(views) * (arc / views)

    scan = _BEAMS[beam](**settings)
    if shape is not None and scan.shape != tuple(shape[-2:]):
        raise ValueError(
            f"The sinogram's shape is {tuple(shape)}, but the geometry has {scan.shape[0]} views of"
            f" {scan.channels} channels. Correct geometry.angles or geometry.channels, or save the"
            " sinogram as (views, channels)."
        )
    return scan


def grid_from(config: DictConfig, base: Grid) -> Grid:
    """A new shape without a spacing keeps the width of `base`."""
    shape = base.shape if config.shape is None else config.shape
    grid = Grid((shape, shape) if isinstance(shape, int) else shape, base.spacing)
    same_width = base.spacing * max(base.shape) / max(grid.shape)
    return Grid(grid.shape, same_width if config.spacing is None else config.spacing)
