"""Making sense of a file of named arrays: .npz, MATLAB or HDF5."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchct.geometry.grid import Grid
from torchct.geometry.scans import FanBeam
from torchct.io.angles import named_unit
from torchct.io.astra import astra_geometry
from torchct.io.contents import Contents, Options, as_real
from torchct.io.scan_files import FORMAT, read_scan_file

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
        return read_scan_file(named, text_of, options)
    name = _chosen(named, options)
    group, _, last = name.rpartition(".")
    prefix = f"{group}." if group else ""

    def beside(names: tuple[str, ...]) -> str | None:
        return next((k for n in names for k in named if k.lower() == f"{prefix}{n}".lower()), None)

    contents = Contents(named[name], _KINDS.get(last.lower()))
    if f"{prefix}parameters.distanceSourceOrigin" in named:
        return _helsinki(
            contents, {k.removeprefix(f"{prefix}parameters."): v for k, v in named.items()}
        )
    scan, grid = astra_geometry(named)
    contents = replace(contents, scan=scan, grid=grid)
    if angles := beside(_ANGLES):
        unit = named_unit(text_of(named.get(f"{angles}@units")))
        contents = replace(contents, angles=np.asarray(named[angles][...]).ravel(), angle_unit=unit)
    if group.endswith("exchange") and len(contents.shape) == 3:
        axes = text_of(named.get(f"{name}@axes")) or "theta:y:x"
        order = [axis.split("_")[0] for axis in axes.split(":")]
        contents = replace(contents, _axes=tuple(map(order.index, ("y", "theta", "x"))))
        if angles is None:  # the format's own default
            views = contents.shape[1]
            contents = replace(contents, angles=np.linspace(0, 180, views), angle_unit="degrees")
    if flats := beside(_FLATS):
        fields = (as_real(named[k][...]) if k else None for k in (flats, beside(_DARKS)))
        flat, dark = (
            f.transpose(0, 1) if f is not None and contents._axes == (0, 1, 2) else f
            for f in fields
        )
        contents = replace(contents, kind="counts", flats=flat, darks=dark)
    return contents


def text_of(value: Any) -> str:
    item = "" if value is None else np.asarray(value[...]).item()
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def _chosen(named: dict[str, Any], options: Options) -> str:
    arrays = [
        k for k, v in named.items() if "@" not in k and math.prod(v.shape) > max(v.shape, default=1)
    ]
    listed = ", ".join(f"{k} {tuple(named[k].shape)}" for k in arrays[:12]) or "none"
    if options.key is not None:
        if (key := str(options.key).strip("/").replace("/", ".")) not in arrays:
            raise ValueError(f"it has no array {options.key}. Its arrays: {listed}")
        return key
    if "exchange.data" in arrays:
        return "exchange.data"
    arrays = [k for k in arrays if k.rpartition(".")[2].lower() not in _FLATS + _DARKS]
    scans = [k for k in arrays if f"{k.removesuffix('sinogram')}parameters.angles" in named]
    if not arrays:
        raise ValueError("it holds no array of 2 or 3 axes")
    if len(scans or arrays) > 1:
        raise ValueError(f"choose one of its arrays with read.key: {listed}")
    return (scans or arrays)[0]


def _helsinki(contents: Contents, parameters: dict[str, Any]) -> Contents:
    def number(name: str) -> float:
        return float(np.asarray(parameters[name][...]).item())

    angles = np.radians(np.asarray(parameters["angles"][...], dtype=np.float64).ravel())
    first, second = contents.shape[-2:]
    distances = number("distanceSourceOrigin"), number("distanceSourceDetector")
    channels = first if second == len(angles) != first else second
    scan = FanBeam(angles, channels, number("pixelSizePost"), *distances, detector="flat")
    grid = Grid(_ORGANISERS_SHAPE, number("effectivePixelSizePost"))
    return replace(contents, kind="sinogram", scan=scan, grid=grid)
