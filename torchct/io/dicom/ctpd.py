"""DICOM-CT-PD, the projection format of the Mayo Clinic's low-dose CT data (Chen et al. 2015)."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchct._findings import doubt, note
from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import VolumeGrid
from torchct.geometry.helical import HelicalBeam
from torchct.io.contents import Contents, Options, Pages, reading
from torchct.io.dicom.ctpd_files import Tag, Views, is_view, series_in
from torchct.io.dicom.ctpd_geometry import is_from_ge, scan_of, view_order
from torchct.io.dicom.series import Series, chosen_series
from torchct.io.dicom.volumes import read_dicom_series
from torchct.io.placement import Placement, in_world, moved_volume
from torchct.io.scanners.ini import as_number

# For each posture, give the patient's left and back in x (right) and y (up), seen from the table.
_LYING = {"S": [[1, 0], [0, -1]], "P": [[-1, 0], [0, 1]]}
_LYING |= {"DR": [[0, 1], [1, 0]], "DL": [[0, -1], [-1, 0]]}
_FEET_FIRST = {"S": -1, "P": -1, "DR": 1, "DL": 1}  # the sign that feet first gives the left
_PER_CENTIMETRE = 0.08  # water's attenuation is below this in 1/mm, and above it in 1/cm
_ESSENTIAL = Tag.GainCorrectionFlag, Tag.DarkFieldCorrectionFlag, Tag.FlatFieldCorrectionFlag
_OPTIONAL = Tag.BeamHardeningCorrectionFlag, Tag.BadPixelCorrectionFlag, Tag.ScatterCorrectionFlag


def holds_views(paths: Sequence[Path]) -> bool:
    """Return whether the files are projections, judging by the first and last of each folder."""
    ends = {p.parent: p for p in paths}, {p.parent: p for p in reversed(paths)}
    return any(is_view(path) for end in ends for path in end.values())


def read_ctpd(paths: Sequence[Path], options: Options) -> Contents:
    series = series_in(paths)
    listed = {
        uid: Series(s.number, s.description, f"{len(s.paths)} {'views' if s.first else 'images'}")
        for uid, s in series.items()
    }
    views = series[chosen_series(listed, options)]
    if not views.first:
        return read_dicom_series(views.paths, replace(options, series=None))
    _check_prepared(views)
    order = view_order(views.table())
    table, files = views.table()[order], [views.paths[n] for n in order]
    scan, middle = scan_of(views, table, lambda n: files[n].name)
    options.check_stream(scan.shape)
    pixels, is_by_channel = _pixels(views, table, files, scan)
    grid = _grid(scan)
    return Contents(
        pixels,
        "sinogram",
        scan=scan,
        grid=grid,
        placement=_placement(files[0], grid, middle, is_from_ge(views)),
        water=_water(views),
        _axes=(2, 0, 1) if is_by_channel else (1, 0, 2),
        _flips=(1, 2),
        _photons=_photons(table, files, scan.channels),
        _hardening=(0, 1) if views.text(Tag.BeamHardeningCorrectionFlag) == "YES" else None,
    )


def _check_prepared(views: Views) -> None:
    if views.misfit:
        raise ValueError(f"{views.misfit}, so they are not one scan. Give each its own folder")
    if views.text(Tag.LogFlag) == "NO":
        raise ValueError("its LogFlag is NO, and only line integrals are read")
    if undone := [tag.name for tag in _ESSENTIAL if views.text(tag) == "NO"]:
        doubt(f"The series says NO to {', '.join(undone)}, so expect rings and wrong values.")
    if undone := [tag.name for tag in _OPTIONAL if views.text(tag) == "NO"]:
        note("found", f"The series says NO to {', '.join(undone)}.")


def _bytes(path: Path, start: float, size: int) -> bytes:
    with reading(path), path.open("rb", buffering=0) as file:
        file.seek(int(start))
        if len(raw := file.read(size)) < size:
            raise ValueError("it is cut short")
        return raw


def _pixels(
    views: Views, table: np.ndarray, files: list[Path], scan: ConeBeam | HelicalBeam
) -> tuple[Pages, bool]:
    """Return the pixels, and whether they are stored by channel, as in the files we have seen."""
    shape, cells = (views.whole(Tag.Rows), views.whole(Tag.Columns)), (scan.channels, scan.rows)
    if shape not in (cells, cells[::-1]) or views.whole(Tag.BitsAllocated) != 16:
        raise ValueError(f"its pixels are {shape}, where {cells} of 16 bits are needed")
    dtype, size = "<i2" if views.whole(Tag.PixelRepresentation) else "<u2", 2 * shape[0] * shape[1]
    slopes, intercepts = (table[name].astype(np.float32) for name in ("slope", "intercept"))
    return Pages(
        (len(files), *shape),
        lambda n: np.frombuffer(_bytes(files[n], table["pixels"][n], size), dtype).reshape(shape),
        lambda n, stored: stored * slopes[n] + intercepts[n],
        in_threads=True,
    ), shape == cells


def _photons(table: np.ndarray, files: list[Path], channels: int) -> Pages | None:
    def page(n: int) -> np.ndarray:
        raw = _bytes(files[n], table["photons"][n], 4 * int(table["photon_count"][n]))
        photons = np.broadcast_to(np.frombuffer(raw, "<f4"), channels)
        if not (photons.min() > 0 and photons.max() < np.inf):
            raise ValueError(f"the PhotonStatistics of {files[n].name} are not all above 0")
        return photons

    if not table["photon_count"].any():
        return None
    with suppress(ValueError):
        if np.isin(table["photon_count"], (1, channels)).all() and len(page(0)):
            return Pages((len(files), channels), page)
    doubt("The series' PhotonStatistics are incomplete or not above 0, and were not used.")
    return None


def _water(views: Views) -> float | None:
    text = views.text(Tag.WaterAttenuationCoefficient)
    if not (text := text or views.text(Tag.OldWaterAttenuationCoefficient)):
        return None
    if (water := as_number(text)) is None:
        raise ValueError(f"its WaterAttenuationCoefficient is {text[:20]!r}, which is no number")
    return round(water / 10, 12) if water > _PER_CENTIMETRE else water if water > 0 else None


def _grid(scan: ConeBeam | HelicalBeam) -> VolumeGrid:
    plane, slices, middle = scan.fan().default_grid(), scan.rows, 0.0
    if isinstance(scan, ConeBeam):
        middle = scan.row_offset * scan.row_width
    else:
        with suppress(ValueError):  # too few turns for any slice
            slices = len(scan.slice_positions())
    return VolumeGrid((slices, *plane.shape), plane.spacing, scan.row_width, (0.0, 0.0, middle))


def _placement(path: Path, grid: VolumeGrid, middle: float, is_in_patient: bool) -> Placement:
    """Place the grid in the patient, whose z is the table's position, negated if feet first.

    If that position `is_in_patient` already, feet first only swaps left and right.
    """
    import pydicom

    header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    position = str(header.get("PatientPosition") or "HFS")
    if position[:2] not in ("HF", "FF") or position[2:] not in _LYING:
        raise ValueError(f"its PatientPosition is {position}, which is not read")
    world = np.eye(4)
    world[:2, :2], world[2, 3] = _LYING[position[2:]], middle
    if position.startswith("FF"):
        left = _FEET_FIRST[position[2:]]
        world = np.diag([left, -left, 1 if is_in_patient else -1, 1]) @ world
    return replace(in_world(moved_volume(None, grid, grid), world), header=header)
