"""The numbered TIFF files that a laboratory scanner writes beside its settings."""

import os
import re
from collections import Counter
from pathlib import Path

import numpy as np

from torchct._findings import doubt
from torchct.geometry.cone import ConeBeam
from torchct.io.contents import Contents, Options, Pages, as_real
from torchct.io.formats.tiff import one_a_file

# None of these scanners' files defines these beyond doubt, so the data settle them.
_LEFT_TO_THE_DATA = dict.fromkeys(("offset", "roll", "direction"), "auto")


def numbered_files(folder: Path, prefix: str, numbers: range, may_shift: bool = True) -> list[Path]:
    """Return the frames with these `numbers`. If it `may_shift`, they may count from 0 or 1."""
    pattern = re.compile(re.escape(prefix) + r"_?([0-9]{1,9})\.tiff?", re.IGNORECASE)
    names = sorted(os.listdir(folder)) if folder.is_dir() else []  # noqa: PTH208
    matches = [match for name in names if (match := pattern.fullmatch(name))]
    # Another scan's name may be this one's and a digit.
    widths = Counter(len(match[1]) for match in matches)
    found = {int(m[1]): folder / m[0] for m in sorted(matches, key=lambda m: widths[len(m[1])])}
    count, other = numbers.stop - numbers.start, 1 - numbers.start
    if may_shift and len(found) == count and (min(found), max(found)) == (other, other + count - 1):
        numbers = range(other, other + count)
    if (missing := next((n for n in numbers if n not in found), None)) is not None:
        raise ValueError(
            f"{prefix}{missing:0{max(widths, key=widths.__getitem__, default=4)}}.tif is missing"
            f" from {folder}, which holds {len(found)} of its {count} frames"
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


def panel_scan(frames: Pages, scan: ConeBeam, air: float | None, files: list[Path]) -> Contents:
    """Return a panel's frames as counts, with rows flipped: the first is the top, but z is up."""
    flats = None if air is None else as_real(np.full((1, *frames.shape[1:]), air))
    return Contents(
        frames,
        "counts",
        scan=scan,
        flats=flats,
        _axes=(1, 0, 2),
        _flips=(1,),
        _geometry=_LEFT_TO_THE_DATA,
        _world=np.eye(4),
        _files=tuple(files),
    )
