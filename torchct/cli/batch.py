"""Several inputs in one command, and the folders that are named after them."""

import glob
import os
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

from torchct._findings import doubt
from torchct.io.folders import is_a_scan, is_one_of_many
from torchct.pipeline.config.sections import IMAGE_FILES, Write
from torchct.pipeline.output.folder import JOB_RECORD, LOCK, SWEEP_FILES, file_names

_ENDING = re.compile(r"(?<=.)\.[A-Za-z]\w{0,5}(\.gz)?$")


def inputs_in(value: str, sweeping: bool) -> list[str]:
    """Return the scans that `input=` lists or matches, or nothing if it is one scan."""
    if os.path.exists(os.path.expanduser(value)):  # noqa: PTH110, PTH111
        return []
    is_list = value.startswith("[") and value.endswith("]")
    listed = re.findall(
        r"""\s*(?:'([^']*)'|"([^"]*)"|([^,]+))""", value[1:-1] if is_list else value
    )
    parts = ["".join(part).strip() for part in listed]
    scans = list(dict.fromkeys(scan for part in parts for scan in _matches(part) or [part]))
    are_there = all(os.path.exists(os.path.expanduser(scan)) for scan in scans)  # noqa: PTH110, PTH111
    is_batch = is_list or (len(scans) > 1 and (sweeping or are_there))
    return scans if is_batch or (are_there and _matches(value)) else []


def _matches(pattern: str) -> list[str]:
    """Return the scans that a pattern matches, unless it stands for the frames of one."""
    if not {"*", "?"} & {*pattern}:
        return []
    paths = sorted(glob.glob(os.path.expanduser(pattern).replace("[", "[[]")))  # noqa: PTH111, PTH207
    scans = [path for path in paths if not _holds_only_results(Path(path))]
    if sum(is_one_of_many(Path(path)) for path in scans[:8] + scans[-8:]) > 1:
        return []
    # Notes may lie beside the scans, and a scanner's settings beside its own subfolders.
    is_folder = [Path(path).is_dir() for path in scans]
    if any(is_folder):
        scans = [p for p, own in zip(scans, is_folder, strict=True) if own or is_a_scan(Path(p))]
    if others := [path for path in paths if path not in scans]:
        doubt(f"{pattern} also matches {', '.join(others[:6])}, in which no scan was seen.")
    return scans if scans[1:] or all(is_folder) else []


def _holds_only_results(path: Path) -> bool:
    if not (path / LOCK).exists():
        return False
    ours = {*file_names(Write(tuple(IMAGE_FILES), True), True), *SWEEP_FILES, JOB_RECORD}
    ours |= {"unfinished", "multirun.yaml"}
    others = (part for part in path.iterdir() if part.name not in ours and part.name[0] != ".")
    return all((part / JOB_RECORD).exists() for part in others)


def folder_names(inputs: list[str]) -> list[str]:
    """Name each input by its last part, and by as many of its folders as tell it from others."""
    paths = [Path(os.path.abspath(os.path.expanduser(text))) for text in inputs]  # noqa: PTH100, PTH111
    paths = [path.parent if {"*", "?"} & {*path.name} else path for path in paths]
    ends = [path.name if path.is_dir() else _ENDING.sub("", path.name) for path in paths]
    names = ends
    for depth in range(1, max(len(path.parts) for path in paths)):
        if not (shared := _shared(names)) or len({path.parent for path in paths}) == 1:
            break
        longer = (
            "_".join([*p.parent.parts[1:][-depth:], end])
            for p, end in zip(paths, ends, strict=True)
        )
        names = [
            new if old.lower() in shared else old for old, new in zip(names, longer, strict=True)
        ]
    shared = _shared(names)
    return [
        f"{name}_{n}" if name.lower() in shared else name or str(n) for n, name in enumerate(names)
    ]


def _shared(names: list[str]) -> set[str]:
    """Some disks ignore case."""
    return {name for name, count in Counter(map(str.lower, names)).items() if count > 1}


def link_numbers(folder: Path, jobs: dict[int, str]) -> None:
    """Let a script find each job by its number too, as in any other sweep."""
    for link in folder.iterdir():
        if link.name.isdecimal() and link.is_symlink() and len(link.readlink().parts) == 1:
            link.unlink()
    for number, name in jobs.items():
        with suppress(OSError):  # The name may be taken, and some disks have no links.
            (folder / str(number)).symlink_to(name, target_is_directory=True)
