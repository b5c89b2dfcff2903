"""Scans that were measured."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from torchct.cli.acquisition import (
    Acquisition,
    CountChain,
    Slices,
    all_at_once,
    crosstalk_from,
    stated_noise,
)
from torchct.cli.geometry import Geometry, grid_from
from torchct.cli.settling import check_line_integrals, with_scan_axes
from torchct.geometry.grid import Grid
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import ParallelBeam, Scan
from torchct.io.contents import Contents, Options
from torchct.io.reading import read
from torchct.methods.centre import find_offset
from torchct.methods.filling import fill_masked
from torchct.noise.detector import Detector, FlatField
from torchct.noise.estimation import estimate_noise
from torchct.noise.models import ExponentialNoise

# A smaller offset, in channels, is within the search's error, and 0 projects twice as fast.
_NO_OFFSET = 0.1
_LARGEST_DEFAULT_GRID = 2048

_Read = Callable[[int, int], tuple[Tensor, Tensor | None]]  # values, and where they are usable


def measured(
    config: DictConfig, geometry: Geometry, name: str, contents: Contents, options: Options
) -> Acquisition:
    notes: dict[str, Any] = {}
    if contents.angles is not None and geometry.assume_parallel():
        warnings.warn(
            f"{name} gives no pixel size, so lengths are in channels, and attenuation is per"
            " channel. State geometry.channel_pitch for mm.",
            stacklevel=1,
        )
        name += " (1 mm stands for one channel)"
    if not geometry.is_stated and contents.scan is None and contents.angles is None:
        geometry.scan(contents.shape)  # says what is missing
    contents = with_scan_axes(contents, config.read.axes, geometry.sizes())
    scan, total = geometry.scan(contents.shape), (1, *contents.shape)[-3]
    values = _masked(config.mask, name, contents)

    def line_integrals(first: int, last: int) -> Slices:
        y, mask = values(first, last)
        return Slices(y if mask is None else fill_masked(y, mask), mask)

    load: Callable[[int, int], Slices] = line_integrals
    noise = None
    if contents.kind == "counts":
        load, noise = _counted(config, contents, values, options)
    elif config.counts or config.noise.weights != "model":
        raise ValueError(f"{name} holds line integrals, but these settings need counts.")
    elif config.read.kind is None and contents.scan is None:
        check_line_integrals(load(total // 2, total // 2 + 1).y)

    helix = scan if isinstance(scan, HelicalBeam) else None
    if geometry.finds_offset and helix is None:
        middle = load(total // 2, total // 2 + 1).y[0]
        notes["offset"] = _found_offset(middle, scan, config.geometry.offset == "auto")
        scan = replace(scan, offset=notes["offset"])
    elif helix is not None:
        if config.geometry.offset == "auto":
            raise ValueError("The offset of a helical scan cannot be found. State geometry.offset.")
        scan, load = helix.fan(), all_at_once(load, total)
    own_grid = geometry.grid or contents.grid or _default_grid(scan)
    grid = grid_from(config.grid, own_grid)
    placement = geometry.placement(contents, own_grid, grid)
    noise, is_stack = stated_noise(config.noise) or noise, len(contents.shape) == 3
    return Acquisition(name, scan, grid, total, load, is_stack, placement, noise, helix, notes)


def _masked(config: DictConfig, name: str, contents: Contents) -> _Read:
    channels = contents.shape[-1]
    dead = [config.channels] if isinstance(config.channels, int) else list(config.channels)
    if not all(isinstance(n, int) and 0 <= n < channels for n in dead):
        raise ValueError(f"mask.channels must list channels from 0 to {channels - 1}.")

    def values(first: int, last: int) -> tuple[Tensor, Tensor | None]:
        y = contents.values(first, last).view(-1, *contents.shape[-2:])
        if not dead and y.sum().isfinite():
            return y, None
        usable = y.isfinite()
        usable[..., dead] = True
        if not (config.non_finite or usable.all()):
            raise ValueError(
                f"{name} holds {int((~usable).sum())} NaN or infinite values. Pass"
                " mask.non_finite=true to give them weight 0."
            )
        usable[..., dead] = False
        if not usable.flatten(1).any(1).all():
            raise ValueError(f"A slice of {name} has no usable sample.")
        return y, usable

    return values


def _counted(
    config: DictConfig, contents: Contents, values: _Read, options: Options
) -> tuple[Callable[[int, int], Slices], ExponentialNoise | None]:
    total, channels = (1, *contents.shape)[-3], contents.shape[-1]
    middle = slice(total // 2, total // 2 + 1)
    raw, usable = values(middle.start, middle.stop)
    raw = raw if usable is None else fill_masked(raw, usable)

    flats = _field(config.read.flats, contents.flats, total, channels, options)
    darks = _field(config.read.darks, contents.darks, total, channels, options)
    if flats is None:
        warnings.warn("With no read.flats, the brightest channels stand for air.", stacklevel=1)
        brightest = raw[0].median(0).values.topk(max(1, channels // 50)).values.median()
        flats = brightest.expand(1, total, channels)

    # The scan's own noise says how many photons a unit is: flats may be averages, or single.
    unit = FlatField(flats, darks, 1.0)
    air = unit.detector()._blank(unit.air)
    y = (air[middle] / (raw - unit.dark[middle]).maximum(1e-5 * air[middle])).log()
    try:
        f = (stated_noise(config.noise) or estimate_noise(y, mask=usable)).f
        units = float((torch.as_tensor(f) * air[middle]).median())
    except ValueError:  # noise-free data
        units = 1e-7 * float(air.median())
    field = FlatField(flats, darks, units)
    photons, live = field.detector()._blank(field.air), field.live()
    if crosstalk := crosstalk_from(config.detector):
        through_air = Detector(1.0, crosstalk=crosstalk)._air(photons)
        photons = photons / through_air
    chain = CountChain(config, photons.float(), field.detector().sigma)

    def load(first: int, last: int) -> Slices:
        rows, (raw, usable) = slice(first, last), values(first, last)
        if not live[rows].all():
            usable = live[rows].expand_as(raw) if usable is None else usable & live[rows]
        return chain((raw - field.dark[rows].float()).div_(units), rows, usable)

    return all_at_once(load, total) if crosstalk else load, chain.noise()


def _field(
    path: str | None, own: Tensor | None, rows: int, channels: int, options: Options
) -> Tensor | None:
    """Flats or darks: from their own file, else from the scan's."""
    repeats = own
    if path is not None:
        repeats = read(str(path), **asdict(options) | {"key": None}).values()
    if repeats is None:
        return None
    if repeats.shape[-1] != channels or repeats.numel() % (rows * channels):
        raise ValueError(
            f"Flats and darks must be (repeats, {rows}, {channels}), not {tuple(repeats.shape)}."
        )
    return repeats.reshape(-1, rows, channels).nan_to_num(0, 0, 0)


def _found_offset(y: Tensor, scan: Scan, asked_for: bool) -> float:
    try:
        offset = find_offset(y, scan)
    except ValueError as error:
        if asked_for:
            raise
        warnings.warn(f"{error} It is taken as 0.", stacklevel=1)
        return 0.0
    return 0.0 if abs(offset) < _NO_OFFSET else round(offset, 2)


def _default_grid(scan: Scan) -> Grid:
    if isinstance(scan, ParallelBeam) and scan.channels <= _LARGEST_DEFAULT_GRID:
        return Grid((scan.channels, scan.channels), scan.channel_pitch)
    return scan.default_grid(_LARGEST_DEFAULT_GRID if isinstance(scan, ParallelBeam) else 512)
