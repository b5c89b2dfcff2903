"""Geometry as plain data: our own keys, and ASTRA's dictionaries."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from torchct.geometry.grid import Grid
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import FanBeam, ParallelBeam, Scan
from torchct.io.contents import Options, reading
from torchct.io.matlab import flattened, read_matlab
from torchct.io.trees import read_yaml

BEAMS: dict[str, Any] = {"fan": FanBeam, "parallel": ParallelBeam, "helical": HelicalBeam}


def as_settings(scan: Scan | HelicalBeam) -> dict[str, Any]:
    beam = next(name for name, kind in BEAMS.items() if isinstance(scan, kind))
    values = {field.name: getattr(scan, field.name) for field in fields(scan)}
    return {"beam": beam} | {
        k: v.tolist() if hasattr(v, "tolist") else v for k, v in values.items()
    }


def from_astra(
    projection: Mapping[str, Any], volume: Mapping[str, Any] | None = None
) -> tuple[Scan, Grid | None]:
    """The scan of an ASTRA `fanflat` or `parallel` geometry, and the grid of its volume.

    ASTRA's unit of length is taken as mm.
    """
    scan, grid = astra_geometry(
        flattened({"projection": dict(projection), "volume": dict(volume or {})})
    )
    if scan is None:
        raise ValueError("That is no ASTRA projection geometry: it has no DetectorCount.")
    return scan, grid


def astra_geometry(named: Mapping[str, Any]) -> tuple[Scan | None, Grid | None]:
    """From any entries with ASTRA's names."""
    known = {name.rpartition(".")[2]: value for name, value in named.items()}

    def number(name: str, default: float | None = None) -> float:
        if default is not None and name not in known:
            return default
        return float(np.asarray(known[name][...]).item())

    if not {"DetectorCount", "DetectorColCount"} & known.keys():
        return None, None
    kind = str(np.asarray(known["type"][...]).astype(str).item())
    if kind not in ("fanflat", "parallel"):
        raise ValueError(f"ASTRA's {kind!r} geometry is not supported, only fanflat and parallel.")
    angles = np.asarray(known["ProjectionAngles"][...], dtype=np.float64).ravel()
    detector = angles, int(number("DetectorCount")), number("DetectorWidth")
    scan: Scan = ParallelBeam(*detector)
    if kind == "fanflat":
        source = number("DistanceOriginSource")
        scan = FanBeam(*detector, source, source + number("DistanceOriginDetector"), "flat")
    if "GridRowCount" not in known:
        return scan, None

    rows, columns = int(number("GridRowCount")), int(number("GridColCount"))
    right, top = number("WindowMaxX", columns / 2), number("WindowMaxY", rows / 2)
    corner = number("WindowMinX", -right), number("WindowMinY", -top), top / rows
    if not np.allclose(corner, (-right, -top, right / columns)):
        raise ValueError("The ASTRA volume must be centred on the axis, and have square pixels.")
    return scan, Grid((rows, columns), 2 * right / columns)


def read_geometry(path: Path, options: Options) -> tuple[dict[str, Any], Grid | None]:
    """Settings from a YAML or JSON file of our keys or ASTRA's, or ASTRA's in a MATLAB file."""
    with reading(path):
        is_matlab = path.suffix.lower() == ".mat"
        tree = read_matlab(path, options) if is_matlab else _with_numbers(read_yaml(path))
        if not isinstance(tree, dict):
            raise ValueError("it should hold keys and values, such as channel_pitch: 0.2")
        scan, grid = astra_geometry(flattened(tree))
    return tree.get("geometry", tree) if scan is None else as_settings(scan), grid


def _with_numbers(tree: Any) -> Any:
    """YAML takes 1e3 for text."""
    if isinstance(tree, dict):
        return {str(key): _with_numbers(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return [_with_numbers(value) for value in tree]
    try:
        return (int(tree) if tree.isdigit() else float(tree)) if isinstance(tree, str) else tree
    except ValueError:
        return tree
