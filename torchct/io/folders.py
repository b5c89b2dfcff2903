"""What a folder or a pattern holds: a scan's settings, DICOM files, or a series of pictures."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from torchct._findings import doubt
from torchct.io.contents import Options
from torchct.io.dicom.series import is_dicom
from torchct.io.formats.hdf5 import is_hdf5
from torchct.io.formats.pictures import is_picture
from torchct.io.formats.series import Series, is_field
from torchct.io.formats.table import format_of, start_of, what_we_read
from torchct.io.formats.tiff import is_tiff

_MOST_STRAYS = 200  # files in subfolders that are looked into for a scan's settings
_KINDS = {"dicom": is_dicom, "tiff": is_tiff, "picture": is_picture}


@dataclass(frozen=True)
class Holdings:
    """It has one of these. A `leader` is the file that stands for the whole scan."""

    leader: Path | None = None
    dicom: list[Path] = field(default_factory=list)
    series: Series | None = None


def root_of(path: Path) -> Path:
    """Return the folder itself, or the one in which a pattern is matched."""
    return path if path.is_dir() else path.parent


def files_of(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    found = path.rglob("*") if path.is_dir() else path.parent.glob(path.name.replace("[", "[[]"))
    if files := sorted((p for p in found if not p.name.startswith(".") and p.is_file()), key=str):
        return files
    problem = f"The folder {path} is empty" if path.is_dir() else f"There is no file {path}"
    raise FileNotFoundError(f"{problem} (the current folder is {Path.cwd()}).")


def holdings_of(path: Path, files: list[Path], options: Options, is_scan: bool = True) -> Holdings:
    """Sort out the files of a path. If it `is_scan`, flats and darks may lie beside a pattern's."""
    if path.is_file():
        return Holdings(path)
    kinds = _by_kind(files)
    dicom, tiff, others = kinds["dicom"], kinds["tiff"], kinds["other"]
    # Pictures beside a scan's settings are its frames, or were made from them.
    top = [file for file in others if file.parent == path]
    leaders = _leaders(top, options)
    if not (leaders or dicom or tiff):
        leaders = [file for file in top if is_hdf5(start_of(file))]
    if len(leaders) > 1:
        raise ValueError(
            f"it holds several scans ({_paths(leaders, path)}). Name one, or run them all as a"
            f" batch, by a pattern such as 'input={path}/*{leaders[0].suffix}'"
        )
    if leaders:
        return Holdings(leaders[0])
    if below := _leaders(others[:_MOST_STRAYS] if path.is_dir() and not dicom else [], options):
        raise ValueError(
            f"its scans lie further down ({_paths(below, path)}). Name one, or give TIFF files by"
            " a pattern"
        )
    # A few files of one kind beside many of the other are previews, or else flats and darks.
    frames, rest = sorted((tiff, kinds["picture"]), key=len, reverse=True)
    if rest is tiff and sum(not is_field(file, root_of(path)) for file in tiff) > 2:
        frames, rest = rest, frames
    if not (dicom or frames):
        raise ValueError(
            "it holds no scanner's settings, and no DICOM, TIFF, PNG or JPEG files. Name one file:"
            f" {what_we_read()}"
        )
    _check_whole(dicom or frames, others)
    if dicom and sum(file.parent == path for file in tiff) > 1:
        doubt(
            f"{path} holds DICOM files, which were read, and TIFF files. Give those by a pattern."
        )
    if dicom:
        return Holdings(dicom=dicom)
    beside = rest if path.is_dir() else _beside(frames)
    return Holdings(series=Series.of(frames, root_of(path), beside * is_scan))


def is_one_of_many(path: Path) -> bool:
    """Return whether it is a picture or a DICOM file, of which one scan may have many."""
    return path.is_file() and not _by_kind([path])["other"]


def is_a_scan(path: Path) -> bool:
    """Return whether a file is of a format that we read, as far as its start shows."""
    with suppress(Exception):  # The run will say what is wrong with it.
        return format_of(path, Options()) is not None
    return True


def _by_kind(files: list[Path]) -> dict[str, list[Path]]:
    kinds = defaultdict(list)
    for file in files:
        start = start_of(file)
        kinds[next((name for name, fits in _KINDS.items() if fits(start)), "other")].append(file)
    return kinds


def _beside(frames: list[Path]) -> list[Path]:
    """Return the other files of their folder that have the same ending."""
    alike = frames[0].parent.glob(f"[!.]*{frames[0].suffix}")
    return sorted({file for file in alike if file.is_file()} - {*frames})


def _check_whole(frames: list[Path], others: list[Path]) -> None:
    """Refuse a file that is named as one of the frames and is none, as a stopped copy leaves it."""
    families = set(map(_family, frames if others else ()))
    for file in (file for file in others if _family(file) in families):
        problem = "is damaged" if file.stat().st_size else "is empty"
        raise ValueError(f"its frame {file.name} {problem}. Copy it again, or move it away")


def _family(file: Path) -> tuple[Path, str]:
    return file.parent, re.sub(r"\d+", "#", file.name.lower())


def _paths(files: list[Path], folder: Path) -> str:
    return ", ".join(str(file.relative_to(folder)) for file in files[:6])


def _leaders(files: list[Path], options: Options) -> list[Path]:
    found = defaultdict(list)
    for file in files:
        with suppress(Exception):  # a damaged stray is no reason to fail
            if (known := format_of(file, options)) and known.leads:
                found[known].append(file)
    return [file for known, own in found.items() for file in known.among(own)]
