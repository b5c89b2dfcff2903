"""Geometry as plain data: our own keys, and ASTRA's dictionaries."""

from pathlib import Path
from typing import Any

import numpy as np

from torchct.geometry.cone import ConeBeam
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import FanBeam, ParallelBeam
from torchct.geometry.values import own_fields
from torchct.geometry.vector import VectorBeam
from torchct.geometry.volumetric import AnyGrid, AnyScan
from torchct.io.astra import astra_geometry
from torchct.io.contents import Options, reading
from torchct.io.formats.matlab import flattened, read_matlab
from torchct.io.formats.text import text_start
from torchct.io.formats.trees import read_yaml
from torchct.io.scanners.helsinki import is_helsinki
from torchct.io.scanners.nikon import is_nikon
from torchct.io.scanners.rtk import is_rtk
from torchct.io.scanners.skyscan import is_skyscan
from torchct.io.scanners.waygate import is_waygate

BEAMS: dict[str, Any] = {
    "fan": FanBeam,
    "parallel": ParallelBeam,
    "cone": ConeBeam,
    "helical": HelicalBeam,
    "vector": VectorBeam,
}


def as_settings(scan: AnyScan) -> dict[str, Any]:
    beam = next(name for name, kind in BEAMS.items() if isinstance(scan, kind))
    values = {k: np.array(v) if isinstance(v, tuple) else v for k, v in own_fields(scan).items()}
    return {"beam": beam} | {
        k: v.tolist() if hasattr(v, "tolist") else v for k, v in values.items()
    }


def read_geometry(path: Path, options: Options) -> tuple[dict[str, Any], AnyGrid | None]:
    """Read our keys or ASTRA's from a YAML or JSON file, or ASTRA's from a MATLAB file."""
    with reading(path):
        scanners = is_nikon, is_skyscan, is_waygate, is_helsinki, is_rtk
        if any(fits(text_start(path)) for fits in scanners):
            raise ValueError(
                "it is a scanner's own file, which finds its frames. Give it as input="
            )
        is_matlab = path.suffix.lower() == ".mat"
        tree = read_matlab(path, options) if is_matlab else _with_numbers(read_yaml(path))
        if not isinstance(tree, dict):
            raise ValueError("it should hold keys and values, such as channel_pitch: 0.2")
        scan, grid = astra_geometry(tree if is_matlab else flattened(tree))
    return tree.get("geometry", tree) if scan is None else as_settings(scan), grid


def _with_numbers(tree: Any) -> Any:
    """Convert strings that spell numbers, since YAML takes 1e3 for text."""
    if isinstance(tree, dict):
        return {str(key): _with_numbers(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return [_with_numbers(value) for value in tree]
    try:
        return (int(tree) if tree.isdigit() else float(tree)) if isinstance(tree, str) else tree
    except ValueError:
        return tree
