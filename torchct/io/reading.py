"""One way in for every format."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchct._findings import muted
from torchct.io.contents import Contents, Options, reading
from torchct.io.dicom_series import is_dicom
from torchct.io.formats import format_of, read_set, start_of, what_we_read
from torchct.io.hdf5 import is_hdf5
from torchct.io.tiff import is_tiff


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


def files_read(path: Path, options: Options) -> list[Path]:
    """Those that `read` would look into. If it would fail, it can say why itself."""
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
        raise ValueError(f"its format is unknown.{cure} {what_we_read()}")


def _sorted_out(
    path: Path, files: list[Path], options: Options
) -> tuple[Path | None, list[Path], list[Path]]:
    """The one file that stands for them all, if there is one; the DICOM files; and the TIFFs."""
    if path.is_file():
        return path, [], []
    dicom, tiff, others = list[Path](), list[Path](), list[Path]()
    for file in files:
        start = start_of(file)
        (dicom if is_dicom(start) else tiff if is_tiff(start) else others).append(file)
    leaders = list(_leaders([f for f in others if f.parent == path], bool(dicom or tiff), options))
    if len(leaders) > 1 and not dicom:
        listed = ", ".join(file.name for file in leaders[:6])
        raise ValueError(f"it holds the settings of several scans ({listed}). Name one")
    if not (leaders or dicom or tiff):
        raise ValueError(
            "it holds no scanner's settings, and no DICOM or TIFF files. Name one file:"
            f" {what_we_read()}"
        )
    return leaders[0] if leaders and not dicom else None, dicom, tiff


def _leaders(files: list[Path], has_pictures: bool, options: Options) -> Iterator[Path]:
    for file in files:
        # SkyScan copies its log beside the slices that it reconstructs.
        if file.stem.lower().endswith("_rec") or (has_pictures and is_hdf5(start_of(file))):
            continue
        with suppress(Exception):  # a damaged stray is no reason to fail
            if (known := format_of(file, options)) and known.leads:
                yield file
