"""One way in for every format."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from torchct._findings import doubt, muted
from torchct.io.contents import Contents, Options, as_fields, reading
from torchct.io.dicom.series import is_dicom
from torchct.io.formats.hdf5 import is_hdf5
from torchct.io.formats.table import format_of, read_set, start_of, what_we_read
from torchct.io.formats.tiff import is_tiff
from torchct.io.scanners.nexus import layouts_in, nexus_fields

_MOST_STRAYS = 200  # files in subfolders that are looked into for a scan's settings


def read(path: str | Path, **options: Any) -> Contents:
    """Open a file, a scanner's folder, or DICOM or TIFF files by a pattern such as `scan/a*.tif`.

    A file's first bytes decide its format, not its name.

    Args:
        path: what to open.
        **options: `key` names one of several arrays, `series` one of several DICOM series by
            number or UID, and `projections` the file that goes with RTK's geometry. `kind` is
            "image", "sinogram" or "counts". `allow_gaps` accepts missing slices, and `allow_links`
            links that leave the file's folder. `decimal` is "point" or "comma". A file that claims
            more than `max_gigabytes` (default 16) is refused.
    """
    path, settings = Path(path).expanduser(), Options(**options)
    files = _files_of(path)
    with reading(path):
        leader, dicom, tiff = _sorted_out(path, files, settings)
        contents = _read_file(leader, settings) if leader else read_set(dicom, tiff, settings)
        if len(contents.shape) not in (2, 3) or 0 in contents.shape:
            raise ValueError(f"its array has shape {contents.shape}, where 2 or 3 axes are needed")
    return replace(contents, kind=settings.kind or contents.kind, _name=str(path))


def read_fields(path: str, name: str, **options: Any) -> Tensor:
    """Read the "flats" or the "darks" from a file given for them, as stored, repeats first."""
    file, settings = Path(path).expanduser(), Options(**options)
    with reading(file):
        if file.is_file() and is_hdf5(start_of(file)) and layouts_in(file, settings):
            return nexus_fields(file, name, settings)
    return as_fields(read(file, **options), name)


def files_read(path: Path, options: Options) -> list[Path]:
    """Return the files that `read` would open. Leave it to `read` to report any error."""
    files = _files_of(path)
    with suppress(ValueError), reading(path), muted():
        leader, dicom, tiff = _sorted_out(path, files, options)
        if leader is None:
            return dicom + tiff
        if (known := format_of(leader, options)) and known.links:
            return list(dict.fromkeys([leader, *known.read(leader, options)._files]))
    return files


def options_heeded(contents: Contents) -> tuple[str, ...]:
    return contents._heeds


def _files_of(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    found = path.rglob("*") if path.is_dir() else path.parent.glob(path.name.replace("[", "[[]"))
    if files := sorted((p for p in found if not p.name.startswith(".") and p.is_file()), key=str):
        return files
    problem = f"The folder {path} is empty" if path.is_dir() else f"There is no file {path}"
    raise FileNotFoundError(f"{problem} (the current folder is {Path.cwd()}).")


def _read_file(path: Path, options: Options) -> Contents:
    with reading(path):
        if known := format_of(path, options):
            return replace(known.read(path, options), _heeds=known.heeds)
        if not (start := start_of(path)).strip():
            raise ValueError("it is empty")
        cure = " If it is an archive, unpack it." * start.startswith((b"\x1f\x8b", b"PK"))
        if b"ElementDataFile" in start:
            raise ValueError("a MetaImage is read through RTK's geometry. Give that XML file")
        raise ValueError(f"its format is unknown.{cure} {what_we_read()}")


def _sorted_out(
    path: Path, files: list[Path], options: Options
) -> tuple[Path | None, list[Path], list[Path]]:
    """Return the file that stands for the whole scan, if any, the DICOM files, and the TIFFs."""
    if path.is_file():
        return path, [], []
    dicom, tiff, others = list[Path](), list[Path](), list[Path]()
    for file in files:
        start = start_of(file)
        (dicom if is_dicom(start) else tiff if is_tiff(start) else others).append(file)
    # Pictures beside a scan's settings are its frames, or were made from them.
    top = [file for file in others if file.parent == path]
    leaders = list(_leaders(top, options))
    if not (leaders or dicom or tiff):
        leaders = [file for file in top if is_hdf5(start_of(file))]
    if len(leaders) > 1:
        raise ValueError(f"it holds several scans ({_listed(leaders, path)}). Name one")
    strays = others[:_MOST_STRAYS] if path.is_dir() and not (leaders or dicom) else []
    if below := list(_leaders(strays, options)):
        raise ValueError(
            f"its scans lie further down ({_listed(below, path)}). Name one, or give TIFF files by"
            " a pattern"
        )
    if not (leaders or dicom or tiff):
        raise ValueError(
            "it holds no scanner's settings, and no DICOM or TIFF files. Name one file:"
            f" {what_we_read()}"
        )
    if not leaders:
        _check_whole(dicom or tiff, others)
    if dicom and not leaders and sum(file.parent == path for file in tiff) > 1:
        doubt(
            f"{path} holds DICOM files, which were read, and TIFF files. Give those by a pattern."
        )
    return leaders[0] if leaders else None, dicom, tiff


def _check_whole(frames: list[Path], others: list[Path]) -> None:
    """Refuse a file that is named as one of the frames and is none, as a stopped copy leaves it."""
    families = set(map(_family, frames if others else ()))
    for file in (file for file in others if _family(file) in families):
        problem = "is damaged" if file.stat().st_size else "is empty"
        raise ValueError(f"its frame {file.name} {problem}. Copy it again, or move it away")


def _family(file: Path) -> tuple[Path, str]:
    return file.parent, re.sub(r"\d+", "#", file.name.lower())


def _listed(files: list[Path], folder: Path) -> str:
    return ", ".join(str(file.relative_to(folder)) for file in files[:6])


def _leaders(files: list[Path], options: Options) -> Iterator[Path]:
    for file in files:
        # SkyScan copies its log beside the slices that it reconstructs.
        if file.stem.lower().endswith("_rec"):
            continue
        with suppress(Exception):  # a damaged stray is no reason to fail
            if (known := format_of(file, options)) and known.leads:
                yield file
