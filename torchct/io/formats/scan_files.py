"""Our own scan file: data and geometry in HDF5."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchct._files import atomically, check_version
from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.vector import VectorBeam, is_batch
from torchct.geometry.volumetric import AnyGrid, AnyScan
from torchct.io.contents import Contents, Options, as_real
from torchct.io.export import slices_of
from torchct.io.formats.hdf5 import text_of, whole
from torchct.io.formats.trees import parse_json
from torchct.io.geometry_files import BEAMS, as_settings
from torchct.io.placement import Placement

FORMAT, _VERSION = "torchct-scan", 4
_GEOMETRY_BYTES = 64  # worked out for each view or channel


def write_scan(
    path: str | Path,
    data: Tensor | np.ndarray,
    scan: AnyScan,
    grid: AnyGrid | None = None,
    *,
    flats: Tensor | None = None,
    darks: Tensor | None = None,
    placement: Placement | None = None,
    overwrite: bool = False,
) -> None:
    """Save a scan with its geometry, as HDF5 that `read` and the command open.

    Args:
        path: the file.
        data: line integrals, or with `flats` raw counts: (views, channels), or (slices or rows,
            views, channels). They are saved in float32.
        scan: their geometry.
        grid: the default for their reconstruction.
        flats: readings through air, (repeats, rows, channels).
        darks: readings with no beam, likewise.
        placement: where the grid lies in the patient.
        overwrite: whether a file there may be replaced.
    """
    import h5py

    shape = tuple(data.shape)
    if shape[-len(scan.shape) :] != scan.shape or len(shape) > 3:
        raise ValueError(
            f"The data are {shape}, but the scan is {scan.shape}, for one slice or a stack."
        )
    if is_batch(scan):
        raise ValueError("A file holds one geometry. Write each item of the batch to its own.")
    if darks is not None and flats is None:
        raise ValueError("Counts need their flats too, not darks alone.")
    geometry = {
        "scan": as_settings(scan),
        "grid": grid and asdict(grid),
        "affine": placement and placement.affine.tolist(),
    }
    if placement and placement.heights is not None:
        geometry["heights"] = placement.heights.tolist()
    # Write the oldest version that can hold the scan, so that older releases can open it.
    version = 2 if isinstance(scan, ConeBeam) or isinstance(grid, VolumeGrid) else 1
    version = 3 if "spot_shifts" in geometry["scan"] else version  # type: ignore[operator]
    version = 4 if isinstance(scan, VectorBeam) else version
    path = Path(path).expanduser()
    with atomically(path, overwrite) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update(
            format=FORMAT, version=version, kind="sinogram" if flats is None else "counts"
        )
        file["geometry"] = json.dumps(geometry)
        for name, values in ("data", data), ("flats", flats), ("darks", darks):
            if values is not None:
                stored = file.create_dataset(name, tuple(np.shape(values)), np.float32)
                for n, plane in enumerate(slices_of(values)):
                    stored[n if stored.ndim == 3 else ...] = plane


def read_scan_file(named: dict[str, Any], options: Options) -> Contents:
    check_version(named["@version"].item(), _VERSION)
    geometry, data = parse_json(text_of(named["geometry"])), named["data"]
    for size in (v for v in geometry["scan"].values() if isinstance(v, int)):
        options.check_size([size], _GEOMETRY_BYTES)
    scan = BEAMS[geometry["scan"].pop("beam")](**geometry["scan"])
    grid, affine = geometry["grid"], geometry["affine"]
    heights = np.array(geometry["heights"], float) if "heights" in geometry else None
    fields = (named.get(name) for name in ("flats", "darks"))
    flats, darks = (None if f is None else as_real(whole(f, options)) for f in fields)
    options.check_stream(data.shape)
    return Contents(
        data,
        text_of(named["@kind"]),
        scan=scan,
        grid=grid and (VolumeGrid if len(grid["shape"]) == 3 else Grid)(**grid),
        flats=flats,
        darks=darks,
        placement=affine and Placement(np.array(affine), heights=heights),
        _axes=tuple(range(len(data.shape))),
    )
