"""Choosing one of the series in a folder of DICOM files."""

from collections.abc import Mapping
from typing import NamedTuple

from torchct.io.contents import Options


class Series(NamedTuple):
    number: str
    description: str
    size: str  # such as "24 slices"


def is_dicom(start: bytes) -> bool:
    """Return whether a file has DICOM's preamble, or starts at once with group 2 or 8."""
    return start[128:132] == b"DICM" or (start[:2] in (b"\2\0", b"\x08\0") and start[3:4] == b"\0")


def chosen_series(series: Mapping[str, Series], options: Options) -> str:
    """Return the UID of the series that the options choose, or of the only one."""
    wanted = options.series
    chosen = [uid for uid, s in series.items() if wanted is None or str(wanted) in (uid, s.number)]
    if len(chosen) != 1:
        listed = "".join(
            f"\n  number {s.number}, {s.size}, {s.description!r}, UID {uid}"
            for uid, s in list(series.items())[:40]
        )
        raise ValueError(f"choose one series by its number or UID, with read.series:{listed}")
    return chosen[0]
