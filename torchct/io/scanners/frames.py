"""The numbered pictures that a laboratory scanner writes beside its settings."""

import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from torchct._findings import doubt, note
from torchct.geometry.cone import ConeBeam
from torchct.io.contents import Contents, Options, Pages, as_real
from torchct.io.formats.series import one_a_file

# None of these scanners' files defines these beyond doubt, so the data settle them.
_LEFT_TO_THE_DATA = dict.fromkeys(("offset", "roll", "direction"), "auto")
BY_VECTORS = "Give its frames by a pattern, with each view's vectors in geometry.file"


def frames_named(folder: Path, prefix: str) -> dict[int, Path]:
    """Return the frames by number. Other pictures count only if there are no TIFF files."""
    names = sorted(os.listdir(folder)) if folder.is_dir() else []  # noqa: PTH208
    for ending in "tiff?", "png|bmp|jpe?g":
        pattern = re.compile(rf"{re.escape(prefix)}_?([0-9]{{1,9}})\.(?:{ending})", re.IGNORECASE)
        if matches := [match for name in names if (match := pattern.fullmatch(name))]:
            break
    # Another scan's name may be this one's and a digit.
    widths = Counter(len(match[1]) for match in matches)
    return {int(m[1]): folder / m[0] for m in sorted(matches, key=lambda m: widths[len(m[1])])}


def numbered_files(
    folder: Path, prefix: str, numbers: range, may_shift: bool = True, digits: int = 4
) -> list[Path]:
    """Return the frames with these `numbers`. If it `may_shift`, they may count from 0 or 1."""
    found = frames_named(folder, prefix)
    count, other = numbers.stop - numbers.start, 1 - numbers.start
    if may_shift and len(found) == count and (min(found), max(found)) == (other, other + count - 1):
        numbers = range(other, other + count)
    if (missing := next((n for n in numbers if n not in found), None)) is not None:
        like = next(iter(found.values()), Path(f"{prefix}{'0' * min(digits, 9)}.tif"))
        width = len(like.stem[len(prefix) :].lstrip("_"))
        raise ValueError(
            f"{like.stem[:-width]}{missing:0{width}}{like.suffix} is missing from {folder}, which"
            f" holds {len(found)} of its {count} frames"
        )
    if len(found) > count + 1:  # one more is usual: the first view again
        doubt(f"Of {len(found)} frames named {prefix}, the settings list only the first {count}.")
    return [found[n] for n in numbers]


def frames_in(files: list[Path], options: Options, shape: tuple[int, int] | None = None) -> Pages:
    pages = one_a_file(files, options)
    if shape not in (None, pages.shape[1:]) or len(pages.shape) != 3:
        raise ValueError(
            f"{files[0].name} is {pages.shape[1:]}, but the detector's rows and columns are {shape}"
        )
    return pages


def panel_scan(
    frames: Any,
    scan: ConeBeam,
    air: float | None,
    files: list[Path],
    is_from_behind: bool = False,
    may_turn_rows: bool = False,
) -> Contents:
    """Return a panel's frames as counts. Their first row is the top, and ours is the lowest.

    Args:
        scan: in our own rows and channels.
        is_from_behind: whether the pictures are as seen from behind the panel.
        may_turn_rows: whether the data are to settle the sign of the row offset.
    """
    if is_from_behind:
        note(
            "found",
            "The pictures were taken as seen from behind the panel, with the top row first. So"
            " channels, the offset and the roll count from their last column.",
        )
    else:
        note(
            "found",
            "The pictures were taken as the source sees them, with the top row first. If the volume"
            " is a mirror image, read.flip=[rows] mends that, and turns it upside down.",
        )
    flats = None if air is None else as_real(np.full((1, *frames.shape[1:]), air))
    return Contents(
        frames,
        "counts",
        scan=scan,
        flats=flats,
        _axes=(1, 0, 2),
        _flips=(1, 2) if is_from_behind else (1,),
        _geometry=_LEFT_TO_THE_DATA | ({"row_sense": "auto"} if may_turn_rows else {}),
        _world=np.eye(4),
        _files=tuple(files),
    )
