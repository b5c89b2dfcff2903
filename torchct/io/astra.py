"""ASTRA's dictionaries of geometry."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.scans import FanBeam, ParallelBeam, within_two_turns
from torchct.geometry.volumetric import AnyGrid, AnyScan
from torchct.io.formats.matlab import flattened

_KINDS = "fanflat", "parallel", "cone", "cone_vec"
PROJECTION_MARKS, VOLUME_MARKS = ("DetectorCount", "DetectorColCount"), ("GridRowCount",)
_WITHIN = 0.02  # cells by which any view may differ from those of a circular orbit


def from_astra(
    projection: Mapping[str, Any], volume: Mapping[str, Any] | None = None
) -> tuple[Any, Any]:
    """The scan and the grid of ASTRA's dictionaries.

    ASTRA's unit of length is taken as mm. The data keep their order, and x, y and z their meaning.

    Args:
        projection: a `fanflat`, a `parallel`, a `cone`, or a `cone_vec` that circles the z axis.
        volume: its volume geometry.

    Returns:
        The scan, and the grid; or None for that, if no volume is given.
    """
    scan, grid = astra_geometry(
        flattened({"projection": dict(projection), "volume": dict(volume or {})})
    )
    if scan is None:
        raise ValueError("That is no ASTRA projection geometry: it has no DetectorCount.")
    return scan, grid


class _Entries(dict[str, Any]):
    def __missing__(self, name: str) -> None:
        raise ValueError(f"The ASTRA geometry has no {name}.")

    def array(self, name: str) -> np.ndarray:
        return np.asarray(self[name][...], dtype=np.float64)

    def number(self, name: str, default: float | None = None) -> float:
        return default if default is not None and name not in self else self.array(name).item()


def groups_with(names: Iterable[str], marks: tuple[str, ...]) -> list[str]:
    """Return the name prefix of each struct that holds one of these entries."""
    parts = (name.rpartition(".") for name in names)
    return sorted({group + dot for group, dot, last in parts if last in marks})


def astra_geometry(named: Mapping[str, Any]) -> tuple[AnyScan | None, AnyGrid | None]:
    """Return the scan and the grid that any entries with ASTRA's names describe."""
    known = _Entries()
    for marks in VOLUME_MARKS, PROJECTION_MARKS:
        if len(groups := groups_with(named, marks)) > 1:
            listed = ", ".join(group[:-1] for group in groups)
            raise ValueError(f"it holds several geometries ({listed}). Save one")
        # Put the shallowest entry last, so that it wins.
        inside = sorted((k for k in named if k.startswith(tuple(groups))), key=len, reverse=True)
        known |= {name.rpartition(".")[2]: named[name] for name in inside}
    if not groups:
        return None, None
    kind = str(np.asarray(known["type"][...]).astype(str).item()).strip().lower()
    if kind not in _KINDS:
        raise ValueError(f"ASTRA's {kind!r} geometry is not supported, only {', '.join(_KINDS)}.")
    scan = _orbit(known) if kind == "cone_vec" else _scan(known, kind)
    if "GridRowCount" not in known:
        return scan, None
    return scan, _volume(known) if isinstance(scan, ConeBeam) else _plane(known)


def _scan(known: _Entries, kind: str) -> AnyScan:
    angles = known.array("ProjectionAngles").ravel()
    if kind == "parallel":
        return ParallelBeam(
            angles, int(known.number("DetectorCount")), known.number("DetectorWidth")
        )
    source = known.number("DistanceOriginSource")
    distances = source, source + known.number("DistanceOriginDetector")
    if kind == "cone":
        pitches = known.number("DetectorSpacingY"), known.number("DetectorSpacingX")
        return ConeBeam(angles, *_cells(known), *pitches, *distances)
    detector = int(known.number("DetectorCount")), known.number("DetectorWidth")
    return FanBeam(angles, *detector, *distances, "flat")


def _cells(known: _Entries) -> tuple[int, int]:
    return int(known.number("DetectorRowCount")), int(known.number("DetectorColCount"))


def _orbit(known: _Entries) -> ConeBeam:
    """Fit a circular orbit to each view's source, detector middle, channel step and row step."""
    if (vectors := known.array("Vectors")).shape[-1:] != (12,):
        raise ValueError(f"A cone_vec has 12 numbers a view, but its Vectors are {vectors.shape}.")
    vectors, (rows, channels) = vectors.reshape(-1, 4, 3), _cells(known)
    angles = within_two_turns(np.unwrap(np.arctan2(vectors[:, 0, 0], -vectors[:, 0, 1])))
    cos, sin, (x, y, z) = (
        np.cos(angles)[:, None],
        np.sin(angles)[:, None],
        vectors.transpose(2, 0, 1),
    )
    turned_back = np.stack([x * cos + y * sin, y * cos - x * sin, z], -1)
    source, middle, across, up = mean = turned_back.mean(0)
    channel_pitch, row_pitch = float(np.linalg.norm(across)), float(np.linalg.norm(up))
    roll, limit = math.atan2(across[2], across[0]), _WITHIN * min(channel_pitch, row_pitch)
    levers = np.array([1, 1, channels / 2, rows / 2])[:, None]
    square = row_pitch * np.array([-math.sin(roll), 0, math.cos(roll)])
    faults = {
        "its views are not turned copies of each other about z": (turned_back - mean) * levers,
        "its source is not in the plane z = 0": source[2],
        "its detector does not face the axis squarely": [
            across[1] * channels / 2,
            up[1] * rows / 2,
        ],
        "its detector is mirrored or skewed: flip the data, and the step": (up - square) * rows / 2,
    }
    for fault, size in faults.items():
        if not np.abs(size).max() <= limit:
            raise ValueError(f"This cone_vec is no circular orbit that we take: {fault}.")
    offsets = middle @ across / channel_pitch**2, middle @ up / row_pitch**2
    pitches, distances = (row_pitch, channel_pitch), (-source[1], middle[1] - source[1])
    offset, row_offset, roll = (round(float(value), 9) + 0.0 for value in (*offsets, roll))
    return ConeBeam(angles, rows, channels, *pitches, *distances, "flat", offset, row_offset, roll)


def _window(known: _Entries, count: str, axis: str) -> tuple[int, float, float]:
    """Return the number of cells along an axis, their size, and their middle."""
    cells = int(known.number(f"Grid{count}Count"))
    high = known.number(f"WindowMax{axis}", cells / 2)
    low = known.number(f"WindowMin{axis}", -high)
    return cells, (high - low) / cells, (high + low) / 2


def _plane(known: _Entries) -> Grid:
    (rows, tall, y), (columns, wide, x) = _window(known, "Row", "Y"), _window(known, "Col", "X")
    if not np.allclose((x, y, tall), (0, 0, wide)):
        raise ValueError("The ASTRA volume must be centred on the axis, and have square pixels.")
    return Grid((rows, columns), wide)


def _volume(known: _Entries) -> VolumeGrid:
    if "GridSliceCount" not in known:
        raise ValueError("A cone needs an ASTRA volume of three axes.")
    windows = (_window(known, *names) for names in (("Slice", "Z"), ("Row", "Y"), ("Col", "X")))
    shape, (thick, tall, wide), middle = zip(*windows, strict=True)
    if not np.isclose(tall, wide):
        raise ValueError("The ASTRA volume must have square pixels in each slice.")
    return VolumeGrid(shape, wide, thick, middle[::-1])
