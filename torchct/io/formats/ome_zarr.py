"""Writing OME-Zarr 0.5: a volume in chunks, with a pyramid of halved copies."""

import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchct.io.export import Export
from torchct.io.placement import Placement, separation

_CHUNK = 32, 256, 256
_VOXELS_AT_ONCE = 1 << 25
_SMALLEST = 128  # The pyramid ends once no side is longer.


def zarr_library() -> Any:
    try:
        import zarr
    except ImportError:
        zarr = None  # type: ignore[assignment]
    if zarr is None or int(zarr.__version__.partition(".")[0]) < 3:
        raise ValueError("OME-Zarr needs zarr 3. Run: pip install 'torchct[zarr]'")
    return zarr


def write_zarr(path: Path, export: Export, placement: Placement) -> None:
    group = zarr_library().create_group(str(path), zarr_format=3)
    pixel = float(np.linalg.norm(placement.affine[:3, 0]))
    voxel = np.array([separation(placement), pixel, pixel])
    shape, planes, zoom = export.shape, export.stored(), np.ones(3)
    datasets = list[dict[str, Any]]()
    while True:
        level = _written(group, str(len(datasets)), planes, shape, export.stored_type)
        # A mean of several voxels lies at their middle.
        scale, start = (voxel * zoom).tolist(), (voxel * (zoom - 1) / 2).tolist()
        moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": start}]
        datasets.append({"path": level.path, "coordinateTransformations": moves})
        if max(shape) <= _SMALLEST and (datasets[1:] or max(shape) == 1):
            break
        zoom *= [1 + (side > 1) for side in shape]
        shape, planes = tuple(math.ceil(side / 2) for side in shape), _halved(level)
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    pyramid = {"name": export.symbol, "axes": axes, "datasets": datasets, "type": "mean"}
    # The standard has no place for what the values mean.
    slope, intercept = export.scale or (1.0, 0.0)
    own = {"format_version": 1, "units": export.symbol, "slope": slope, "intercept": intercept}
    group.attrs.update({"ome": {"version": "0.5", "multiscales": [pyramid]}, "torchct": own})


def _written(
    group: Any, name: str, planes: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype
) -> Any:
    """Write whole chunks at a time. Those of wide slices are thinner, to fit in memory."""
    depth = max(1, min(_CHUNK[0], _VOXELS_AT_ONCE // math.prod(shape[1:])))
    chunks = tuple(map(min, (depth, *_CHUNK[1:]), shape))
    level = group.create_array(
        name, shape=shape, chunks=chunks, dtype=dtype, dimension_names=tuple("zyx")
    )
    planes = iter(planes)
    for first in range(0, shape[0], depth):
        level[first : first + depth] = np.stack(list(itertools.islice(planes, depth)))
    return level


def _halved(level: Any) -> Iterator[np.ndarray]:
    """Yield the means of cubes of eight. An odd side's last voxel stands for its missing pair."""
    depth = 2 * math.ceil(level.chunks[0] / 2)
    for first in range(0, level.shape[0], depth):
        slab = level[first : first + depth]
        for n in range(0, len(slab), 2):
            plane = slab[n : n + 2].mean(0, dtype=np.result_type(slab.dtype, np.float32))
            plane = np.pad(plane, [(0, side % 2) for side in plane.shape], "edge")
            plane = plane[::2] + plane[1::2]
            mean = (plane[:, ::2] + plane[:, 1::2]) / 4
            yield (np.rint(mean) if slab.dtype.kind == "u" else mean).astype(slab.dtype)
