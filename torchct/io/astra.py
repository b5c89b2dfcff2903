"""ASTRA's dictionaries of geometry."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchct._findings import doubt
from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.scans import FanBeam, ParallelBeam
from torchct.geometry.simplest import simplest
from torchct.geometry.vector import VectorBeam, poses_of, with_rows_along_z
from torchct.geometry.volumetric import AnyGrid, AnyScan
from torchct.io.formats.matlab import flattened

_PLAIN = "fanflat", "parallel", "cone"
_KINDS = *_PLAIN, "parallel3d", "fanflat_vec", "parallel_vec", "cone_vec", "parallel3d_vec"
PROJECTION_MARKS, VOLUME_MARKS = ("DetectorCount", "DetectorColCount"), ("GridRowCount",)


def from_astra(
    projection: Mapping[str, Any], volume: Mapping[str, Any] | None = None
) -> tuple[Any, Any]:
    """The scan and the grid of ASTRA's dictionaries.

    ASTRA's unit of length is taken as mm. The data keep their order, and x, y and z their meaning.
    The scan is of the simplest class that fits, or else a `VectorBeam`. A circle about z at any
    height is a `ConeBeam`, whose source is at z = 0, so its grid is lowered by that height.

    Args:
        projection: a `fanflat`, `parallel`, `cone` or `parallel3d`, or the `_vec` of any of them.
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
    if kind not in _PLAIN:
        return _simplified(_by_vectors(known, kind), known)
    scan = _scan(known, kind)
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


def _by_vectors(known: _Entries, kind: str) -> VectorBeam:
    if kind == "parallel3d":
        rows, channels = _cells(known)
        angles, pitch = known.array("ProjectionAngles").ravel(), known.number("DetectorSpacingX")
        plane = ParallelBeam(angles, channels, pitch).vectors()
        return with_rows_along_z(plane, rows, known.number("DetectorSpacingY"))
    has_rows = kind in ("cone_vec", "parallel3d_vec")
    parts, axes = (4, 3) if has_rows else (3, 2)
    if (vectors := known.array("Vectors")).shape[-1:] != (parts * axes,):
        raise ValueError(
            f"A {kind} has {parts * axes} numbers a view, but its Vectors are {vectors.shape}."
        )
    first, middle, across, *up = vectors.reshape(-1, parts, axes).transpose(1, 0, 2)
    rays = {"direction" if kind.startswith("parallel") else "source": first}
    if not has_rows:
        return VectorBeam(middle, across, int(known.number("DetectorCount")), **rays)
    rows, channels = _cells(known)
    return VectorBeam(middle, across, channels, row_step=up[0], rows=rows, **rays)


def _simplified(given: VectorBeam, known: _Entries) -> tuple[AnyScan, AnyGrid | None]:
    scan, height = simplest(given)
    if given.rows is None:
        return scan, _plane(known) if "GridRowCount" in known else None
    volume = _volume(known) if "GridRowCount" in known else None
    if isinstance(scan, ParallelBeam):  # A stack's slices are its rows, and its voxels are cubes.
        step = poses_of(given).up[0, 2].item()
        own = volume or VolumeGrid((given.rows, 1, 1), scan.channel_pitch, center=(0, 0, height))
        found = own.shape[0], own.spacing, own.slice_spacing, *own.center
        is_stack = np.allclose(found, (given.rows, step, step, 0, 0, height), 1e-6, 1e-6 * step)
        return (scan, volume and volume.plane()) if is_stack else (given, volume)
    if height and volume is None:
        doubt(
            f"The source circles at z = {height:g} mm, which is z = 0 for a ConeBeam. Subtract that"
            " from your grid's center, or give ASTRA's volume too."
        )
    return scan, volume and replace(volume, center=(*volume.center[:2], volume.center[2] - height))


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
        raise ValueError("A scan with rows needs an ASTRA volume of three axes.")
    windows = (_window(known, *names) for names in (("Slice", "Z"), ("Row", "Y"), ("Col", "X")))
    shape, (thick, tall, wide), middle = zip(*windows, strict=True)
    if not np.isclose(tall, wide):
        raise ValueError("The ASTRA volume must have square pixels in each slice.")
    return VolumeGrid(shape, wide, thick, middle[::-1])
