"""From a CT volume to all that virtual colonoscopy makes of it."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchct._checks import count
from torchct._files import atomically
from torchct._progress import progress_bar
from torchct.colonography.centreline import centreline
from torchct.colonography.cleansing import cleanse
from torchct.colonography.endoscope import Endoscope
from torchct.colonography.lumen import Lumen, find_lumen
from torchct.colonography.mesh import write_mesh
from torchct.colonography.segmentation import Segmentation, segment
from torchct.colonography.voxels import Spacing
from torchct.geometry.grid import Grid
from torchct.io import Placement, read, write_image
from torchct.io.placement import separation
from torchct.units import WATER

_VERSION = 1
_RECORD, _VOLUME, _MESH = "colonography.json", "cleansed.nii.gz", "colon.ply"
_AXES = "slices", "rows", "columns"


@dataclass(frozen=True)
class Examination:
    """What `examine` found.

    Attributes:
        cleansed: attenuation (slices, rows, columns) in 1/mm.
        spacing: mm along those axes.
        lumen: as `find_lumen` gives it.
        centrelines: one for each segment, as `centreline` gives it.
        upright: the axis that is normal to the fluid's level, or None if nothing is tagged.
        removed: the millilitres of tagged material.
    """

    cleansed: Tensor
    spacing: Spacing
    lumen: Lumen
    centrelines: list[Tensor]
    upright: int | None
    removed: float

    def __str__(self) -> str:
        lines = ["No tagged fluid was found, so nothing was removed."]
        if self.upright is not None:
            lines = [
                f"{self.removed:.1f} ml of bright material was removed as tagged. If it was fluid,"
                f" its level lay across the {_AXES[self.upright]}."
            ]
        pairs = enumerate(zip(self.lumen.millilitres, self.centrelines, strict=True), 1)
        lines += [f"Segment {n} holds {ml:.0f} ml, over {len(line)} mm." for n, (ml, line) in pairs]
        return "\n".join(lines)


def examine(
    input: str | Path | Tensor,
    spacing: Spacing | None = None,
    *,
    output: str | Path | None = None,
    size: int = 256,
    every: int = 3,
    overwrite: bool = False,
) -> Examination:
    """Cleanse a volume, and find the colon's segments and their centrelines.

    Args:
        input: a DICOM series or a NIfTI file; or attenuation (slices, rows, columns) in 1/mm.
        spacing: mm along those axes, if the input does not say.
        output: a folder for cleansed.nii.gz in HU, the mesh colon.ply, each segment's flights
            segment_1_forward.gif and segment_1_back.gif, and colonography.json.
        size: of a flight's frames, in pixels.
        every: the whole mm from one frame to the next.
        overwrite: whether an earlier result there may be replaced.
    """
    count("size", size, least=2), count("every", every)
    folder = None if output is None else Path(output).expanduser()
    earlier = [] if folder is None else _earlier(folder, input, overwrite)
    volume, spacing, placement = _opened(input, spacing)
    classes = segment(volume, spacing)
    cleansed, upright = cleanse(volume, spacing, classes), classes.upright
    removed = _tagged_voxels(classes) * math.prod(spacing) / 1000
    del volume, classes  # Each is as large as the result.
    lumen = find_lumen(cleansed, spacing)
    lines = [centreline(lumen, spacing, n + 1) for n in range(lumen.segments)]
    found = Examination(cleansed, spacing, lumen, lines, upright, removed)
    if folder is not None:
        written = _save(found, folder, placement, size, every)
        for path in set(earlier) - set(written):
            path.unlink()
    return found


def _tagged_voxels(classes: Segmentation) -> float:
    """Sum the shares where tagging has a bearing, which saves another volume."""
    first, second, share = (
        part[classes.affected] for part in (classes.first, classes.second, classes.share)
    )
    return replace(classes, first=first, second=second, share=share).fraction("tagged").sum().item()


def _earlier(folder: Path, input: object, overwrite: bool) -> list[Path]:
    """Return the files of an earlier result, if they may be replaced."""
    if folder.is_file():
        raise ValueError(f"output must be a folder, and {folder} is a file.")
    names = _RECORD, _VOLUME, _MESH, "segment_*_forward.gif", "segment_*_back.gif"
    paths = [path for name in names for path in folder.glob(name)]
    if paths and not overwrite:
        raise ValueError(
            f"{folder} already holds {paths[0].name}. Choose another output=, or add"
            " overwrite=true."
        )
    if isinstance(input, str | Path) and Path(input).expanduser().resolve() in map(
        Path.resolve, paths
    ):
        raise ValueError(f"The result would replace its input, {input}. Choose another output=.")
    return paths


def _opened(
    input: str | Path | Tensor, spacing: Spacing | None
) -> tuple[Tensor, Spacing, Placement]:
    volume, placement = input, None
    if isinstance(input, str | Path):
        contents = read(input)
        if contents.kind not in (None, "image") or len(contents.shape) != 3:
            raise ValueError(f"{input} must be a CT volume: a DICOM series, or a NIfTI file in HU.")
        volume, placement = contents.values(), contents.placement
        if placement is not None and placement.heights is not None:
            raise ValueError(f"The slices of {input} are unevenly spaced. Give an even series.")
        if contents.units != "attenuation":
            if not (contents.units in (None, "hu") and -4000 < volume.min() < -500):
                raise ValueError(f"{input} shows no air at -1000, so its values are not HU.")
            volume.div_(1000).add_(1).mul_(WATER)
    if placement is not None:
        columns, rows = np.linalg.norm(placement.affine[:3, :2], axis=0).tolist()
        spacing = separation(placement), rows, columns
    if spacing is None or np.shape(spacing) != (3,):
        raise ValueError("Give spacing: three numbers, the mm along the slices, rows and columns.")
    placement = placement or Placement(np.diag([*map(float, spacing[::-1]), 1]))
    return torch.as_tensor(volume), tuple(spacing), placement


def _save(
    found: Examination, folder: Path, placement: Placement, size: int, every: int
) -> list[Path]:
    volume, spacing = found.cleansed, found.spacing
    (folder / _RECORD).unlink(missing_ok=True)  # It marks a result that is whole.
    grid = Grid((volume.shape[1], volume.shape[2]), spacing[2])
    write_image(folder / _VOLUME, volume, grid, placement, overwrite=True)
    write_mesh(folder / _MESH, volume, found.lumen, spacing, overwrite=True)
    flights = {
        folder / f"segment_{n}_{way}.gif": points
        for n, line in enumerate(found.centrelines, 1)
        for way, points in (("forward", line), ("back", line.flip(0)))
    }
    camera = Endoscope(volume, spacing, size)
    with progress_bar(total=sum(map(len, flights.values())), desc="Flying", unit="mm") as bar:
        for path, points in flights.items():
            camera.fly_through(path, points, every, overwrite=True)
            bar.update(len(points))
    pairs = zip(found.lumen.millilitres, found.centrelines, strict=True)
    record = {
        "format_version": _VERSION,
        "spacing_mm": [*map(float, spacing)],
        "upright": None if found.upright is None else _AXES[found.upright],
        "removed_millilitres": found.removed,
        "segments": [
            {"millilitres": ml, "centreline_mm": line.round(decimals=2).tolist()}
            for ml, line in pairs
        ],
    }
    with atomically(folder / _RECORD) as temporary:
        temporary.write_text(json.dumps(record))
    return [folder / _RECORD, folder / _VOLUME, folder / _MESH, *flights]
