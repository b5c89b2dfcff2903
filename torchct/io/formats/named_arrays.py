"""Making sense of a file of named arrays: .npz, MATLAB or HDF5."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchct._findings import doubt
from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import Grid
from torchct.geometry.scans import FanBeam
from torchct.io.angles import named_unit
from torchct.io.astra import PROJECTION_MARKS, VOLUME_MARKS, astra_geometry, groups_with
from torchct.io.contents import Contents, Options, as_real
from torchct.io.formats.hdf5 import SPARE, Unreachable, by_frames, text_of, whole
from torchct.io.formats.scan_files import FORMAT, read_scan_file
from torchct.io.scanners.frames import panel_scan

_ORGANISERS_SHAPE = 512, 512
_ANGLES = "theta", "angles", "angle"
_FLATS = "data_white", "flats", "flat", "white"
_DARKS = "data_dark", "darks", "dark"
_KINDS = {
    "sinogram": "sinogram",
    "sino": "sinogram",
    "image": "image",
    "volume": "image",
    "counts": "counts",
}


def interpret(named: dict[str, Any], options: Options) -> Contents:
    if text_of(named.get("@format")) == FORMAT:
        return read_scan_file(named, options)
    name = _chosen(named, options)
    options.check_stream(named[name].shape)
    group, _, last = name.rpartition(".")
    prefix = f"{group}." if group else ""

    def beside(names: tuple[str, ...]) -> str | None:
        return next((k for n in names for k in named if k.lower() == f"{prefix}{n}".lower()), None)

    contents = Contents(by_frames(named[name]), _KINDS.get(last.lower()))
    if f"{prefix}parameters.distanceSourceOrigin" in named:
        return _helsinki(contents, _within(named, f"{prefix}parameters."))
    scan, grid = astra_geometry(_astra_entries(named, name))
    contents = replace(contents, scan=scan, grid=grid)
    if angles := beside(_ANGLES):
        unit = named_unit(text_of(named.get(f"{angles}@units")))
        contents = replace(contents, angles=whole(named[angles], options).ravel(), angle_unit=unit)
    if group.endswith("exchange") and len(contents.shape) == 3:
        contents = replace(contents, _axes=_exchange_axes(named, name) or (1, 0, 2))
        if angles is None:
            degrees = _exchange_angles(named, contents.shape[1], options)
            contents = replace(contents, angles=degrees, angle_unit="degrees")
    flats, darks = (
        _fields(named, key, contents, options) if (key := beside(names)) else None
        for names in (_FLATS, _DARKS)
    )
    if group.endswith("exchange"):
        flats = _or_stated(flats, _acquired(named, "flat_fields.flat_field_value", options))
        darks = _or_stated(darks, _acquired(named, "dark_fields.dark_field_value", options))
    kind = contents.kind if flats is None else "counts"
    return replace(contents, kind=kind, flats=flats, darks=darks)


def _acquired(named: dict[str, Any], name: str, options: Options) -> float | None:
    """Return a number that Data Exchange records of the acquisition, if it is there."""
    item = named.get(f"process.acquisition.{name}")
    if item is None or isinstance(item, Unreachable) or math.prod(item.shape) != 1:
        return None
    value = whole(item, options)
    return float(value.item()) if value.dtype.kind in "fiu" and np.isfinite(value).all() else None


def _exchange_angles(named: dict[str, Any], views: int, options: Options) -> np.ndarray:
    """Return the degrees of the rotation that was recorded, or else the format's default."""
    start, step = (_acquired(named, f"rotation.rotation_{k}", options) for k in ("start", "step"))
    return (start or 0) + step * np.arange(views) if step else np.linspace(0, 180, views)


def _or_stated(fields: Tensor | None, level: float | None) -> Tensor | None:
    """Where no flats or darks were taken, APS stores a frame of zeros and states their level."""
    return fields + level if fields is not None and level and not fields.any() else fields


def _exchange_axes(named: dict[str, Any], name: str) -> tuple[int, ...] | None:
    """Return the stored axes of the rows, frames and channels, if the data set names them."""
    if (stated := named.get(f"{name}@axes")) is None:
        return None
    text = ":".join(text_of(np.asarray(part)) for part in stated.ravel())
    order = [axis.split("_")[0] for axis in re.findall(r"\w+", text.lower())]
    if sorted(order) != ["theta", "x", "y"]:
        raise ValueError(f"the axes of {name} are {text}, where theta, y and x are needed")
    return tuple(map(order.index, ("y", "theta", "x")))


def _fields(named: dict[str, Any], name: str, data: Contents, options: Options) -> Tensor:
    """Return flats or darks (repeats, ..., channels), by their own axes or else the data's."""
    values = as_real(whole(named[name], options))
    if values.ndim != 3 or data._axes is None:
        return values
    own, frame = _exchange_axes(named, name), data.shape[::2]
    orders = [own] if own else [data._axes, (1, 0, 2)]
    ordered = [values.permute(order).transpose(0, 1) for order in orders]
    return next((fields for fields in ordered if fields.shape[1:] == frame), ordered[0])


def _arrays(named: dict[str, Any]) -> list[str]:
    shapes = {name: value.shape for name, value in named.items() if "@" not in name}
    return [name for name, shape in shapes.items() if math.prod(shape) > max(shape, default=1)]


def _chosen(named: dict[str, Any], options: Options) -> str:
    arrays = _arrays(named)
    listed = ", ".join(f"{k} {tuple(named[k].shape)}" for k in arrays[:12]) or "none"
    key = "exchange.data" if options.key is None else str(options.key).strip("/").replace("/", ".")
    if key in arrays:
        return key
    lost = {name: value for name, value in named.items() if isinstance(value, Unreachable)}
    if key in lost:
        raise ValueError(lost[key].reason)
    if options.key is not None:
        raise ValueError(f"it has no array {options.key}. Its arrays: {listed}")
    arrays = [k for k in arrays if k.rpartition(".")[2].lower() not in _FLATS + _DARKS] or arrays
    arrays = [k for k in arrays if k + SPARE not in named] or arrays
    scans = [k for k in arrays if f"{k.removesuffix('sinogram')}parameters.angles" in named]
    if not arrays:
        reasons = (value.reason for value in lost.values())
        raise ValueError(next(reasons, "it holds no array of 2 or 3 axes"))
    if len(scans or arrays) > 1:
        raise ValueError(f"choose one of its arrays with read.key: {listed}")
    return (scans or arrays)[0]


def _within(named: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {k.removeprefix(prefix): value for k, value in named.items() if k.startswith(prefix)}


def _astra_entries(named: dict[str, Any], name: str) -> dict[str, Any]:
    """Return the ASTRA entries nearest the array, skipping structs that have data of their own."""
    parts, arrays = name.split("."), [k for k in _arrays(named) if not k.endswith("Vectors")]
    homes = {k.rpartition(".")[0] + "." for k in arrays}
    foreign = tuple(home for home in homes if not name.startswith(home))
    own = {key: value for key, value in named.items() if not key.startswith(foreign)}
    entries: dict[str, Any] = {}
    for marks in PROJECTION_MARKS, VOLUME_MARKS:
        for depth in reversed(range(len(parts))):
            prefix = "".join(f"{part}." for part in parts[:depth])
            if found := groups_with((k for k in own if k.startswith(prefix)), marks):
                break
        if len(found) > 1:
            doubt(
                f"Which of the geometries {', '.join(group[:-1] for group in found)} belongs to"
                f" {name} is not known, so none was taken."
            )
        elif found:
            entries |= {key: value for key, value in own.items() if key.startswith(found[0])}
    return entries


def _helsinki(contents: Contents, parameters: dict[str, Any]) -> Contents:
    def number(name: str) -> float:
        return float(np.asarray(parameters[name][...]).item())

    angles = np.radians(np.asarray(parameters["angles"][...], dtype=np.float64).ravel())
    distances = number("distanceSourceOrigin"), number("distanceSourceDetector")
    if len(contents.shape) == 3:
        return _helsinki_cone(contents, angles, number("pixelSizePost"), distances)
    first, second = contents.shape
    channels = first if second == len(angles) != first else second
    scan = FanBeam(angles, channels, number("pixelSizePost"), *distances, detector="flat")
    grid = Grid(_ORGANISERS_SHAPE, number("effectivePixelSizePost"))
    return replace(contents, kind="sinogram", scan=scan, grid=grid)


def _helsinki_cone(
    contents: Contents, angles: np.ndarray, pitch: float, distances: tuple[float, float]
) -> Contents:
    """Return a project of HelTomo's in 3D, which holds (columns, views, rows) of the pictures."""
    channels, views, rows = contents.shape
    if views != len(angles):
        raise ValueError(
            f"its sinogram is {contents.shape}, where a 3D project's is (columns, {len(angles)}"
            " views, rows)"
        )
    scan = ConeBeam(angles, rows, channels, pitch, pitch, *distances)
    panel = panel_scan(contents._array, scan, None, [])
    return replace(panel, kind="sinogram", _axes=(2, 1, 0), _flips=(2,))
