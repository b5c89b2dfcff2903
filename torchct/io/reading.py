"""One way in for every format."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from torchct._findings import muted
from torchct.io.contents import Contents, Options, as_fields, reading
from torchct.io.folders import files_of, holdings_of, root_of
from torchct.io.formats.hdf5 import is_hdf5
from torchct.io.formats.series import read_series
from torchct.io.formats.table import format_of, read_dicom_files, start_of, what_we_read
from torchct.io.formats.text import text_start
from torchct.io.scanners.nexus import layouts_in, nexus_fields

# The first words of the files that a scanner writes beside its settings, and the settings' ending.
_COMPANIONS = {
    "projections\tframes": ("Nikon's list of angles", ".xtekct"),
    "proj\tangle": ("Nikon's list of angles", ".xtekct"),
    "datos|x": ("Waygate's list of angles", ".pca"),
    "[versions]": ("Waygate's record of a reconstruction", ".pca"),
}


def read(path: str | Path, **options: Any) -> Contents:
    """Open a file, a folder, or DICOM files or pictures by a pattern such as `scan/a*.tif`.

    A file's first bytes decide its format, not its name.

    Args:
        path: what to open.
        **options: `key` names one of several arrays, `series` one of several DICOM series by
            number or UID, and `projections` the file that goes with RTK's geometry. `kind` is
            "image", "sinogram" or "counts". `allow_gaps` accepts missing slices, and `allow_links`
            links that leave the file's folder. `decimal` is "point" or "comma". No more than
            `max_gigabytes` (default 16) is read into memory at once.
    """
    return _read(Path(path).expanduser(), Options(**options), is_scan=True)


def read_fields(path: str, name: str, **options: Any) -> Tensor:
    """Read the "flats" or the "darks" from a file given for them, as stored, repeats first."""
    file, settings = Path(path).expanduser(), Options(**options)
    with reading(file):
        if file.is_file() and is_hdf5(start_of(file)) and layouts_in(file, settings):
            return nexus_fields(file, name, settings)
    return as_fields(_read(file, settings, is_scan=False), name)


def files_read(path: Path, options: Options) -> list[Path]:
    """Return the files that `read` would open. Leave it to `read` to report any error."""
    files = files_of(path)
    with suppress(ValueError), reading(path), muted():
        held = holdings_of(path, files, options)
        if held.leader is None:
            return held.series.files if held.series else held.dicom
        if (known := format_of(held.leader, options)) and known.links:
            return list(dict.fromkeys([held.leader, *known.read(held.leader, options)._files]))
        return [held.leader]
    return files


def options_heeded(contents: Contents) -> tuple[str, ...]:
    return contents._heeds


def _read(path: Path, options: Options, is_scan: bool) -> Contents:
    files = files_of(path)
    with reading(path):
        held = holdings_of(path, files, options, is_scan)
        if held.leader:
            contents = _read_file(held.leader, options)
        elif held.series:
            contents = read_series(held.series, root_of(path), options)
            contents = replace(contents, _heeds=("allow_gaps",))
        else:
            contents = read_dicom_files(held.dicom, options)
        if len(shape := contents._array.shape) not in (2, 3) or 0 in shape:
            raise ValueError(f"its array has shape {shape}, where 2 or 3 axes are needed")
    return replace(contents, kind=options.kind or contents.kind, _name=str(path), _limit=options)


def _read_file(path: Path, options: Options) -> Contents:
    with reading(path):
        first = text_start(path).lstrip().lower()
        for what, ending in (v for words, v in _COMPANIONS.items() if first.startswith(words)):
            raise ValueError(f"it is {what}. Give the {ending} file beside it, or their folder")
        if known := format_of(path, options):
            return replace(known.read(path, options), _heeds=known.heeds)
        if not (start := start_of(path)).strip():
            raise ValueError("it is empty")
        cure = " If it is an archive, unpack it." * start.startswith((b"\x1f\x8b", b"PK"))
        if b"ElementDataFile" in start:
            raise ValueError("a MetaImage is read through RTK's geometry. Give that XML file")
        raise ValueError(f"its format is unknown.{cure} {what_we_read()}")
