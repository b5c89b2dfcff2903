"""An output folder, which belongs to one run at a time."""

import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchct.io.formats.trees import read_json, read_yaml
from torchct.pipeline.config.choices import CHOICES
from torchct.pipeline.config.sections import IMAGE_FILES, Write
from torchct.pipeline.output.checkpoints import OnDisk

LOCK, JOB_RECORD, PRIOR = ".torchct.lock", "job.json", "prior.json"
SWEEP_FILES = "sweep.csv", "sweep.png"
# metrics.json lists a run's files, so it comes first and goes last. image.npy ends a run.
_ALWAYS = "metrics.json", "config.yaml", "report.png", "report.html", "image.npy"
_DICOM_SLICE = re.compile(r"\d{5,}\.dcm")


def file_names(write: Write, has_prior: bool = False, has_choices: bool = True) -> list[str]:
    """Return the files that a run writes, in the order in which they appear."""
    extras = [IMAGE_FILES[name] for name in dict.fromkeys(write.formats)] + [PRIOR] * has_prior
    extras += [CHOICES] * has_choices + ["sinogram.h5"] * write.sinogram
    return [*_ALWAYS[:-1], *extras, _ALWAYS[-1]]


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock a folder. The system drops the lock when the process ends, in whatever way."""
    from filelock import FileLock, Timeout

    if folder.exists() and not folder.is_dir():
        raise ValueError(f"output must be a folder, and {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"Another run is writing to {folder}. Wait for it to end, or choose another output=."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _is_store(path: Path) -> bool:
    """Return whether it is an OME-Zarr, the one folder that is replaced whole."""
    is_named = path.name == IMAGE_FILES["zarr"] and not path.is_symlink()
    return is_named and (path / "zarr.json").is_file()


def job_record(job: Path) -> dict[str, Any]:
    """Return a sweep job's record, which is empty if there is none or it is not ours."""
    with suppress(OSError, ValueError):
        record = read_json(job / JOB_RECORD)
        if isinstance(record, dict) and {"settings", "current"} <= record.keys():
            return record
    return {}


def job_records(sweep: Path) -> dict[Path, dict[str, Any]]:
    jobs = sorted((p.parent for p in sweep.glob(f"*/{JOB_RECORD}")), key=lambda p: (len(p.name), p))
    return {job: record for job in jobs if not job.is_symlink() and (record := job_record(job))}


@dataclass(frozen=True)
class Folder:
    """`names` are the files that a run will write there, and `inputs` those that it reads."""

    path: Path
    names: Collection[str] = ()
    inputs: Collection[Path] = ()

    def check(self, overwrite: bool) -> None:
        earlier = self._earlier() + self._earlier_sweep()
        in_the_way = [path for name in self.names for path in self._in_the_way(name)]
        if (taken := earlier + in_the_way) and not overwrite:
            raise ValueError(
                f"{self.path} already holds {taken[0].relative_to(self.path).parts[0]}. Choose"
                " another output=, or add overwrite=true."
            )
        inputs, ours = self._resolved_inputs(), set(earlier)
        for path in in_the_way:
            if path.resolve() in inputs:
                raise ValueError(
                    f"The result would replace its input, {path}. Choose another output=."
                )
            if (
                (path.is_dir() and path not in ours)
                or (path not in ours and path.parent != self.path)
                or path.name == "dicom"
            ):
                raise ValueError(
                    f"{path} is in the way, and no run of torchct wrote it. Move it, or choose"
                    " another output=."
                )

    def publish(self, staged: Path) -> None:
        """Put the files that are ready in `staged` in place of the earlier run's."""
        self.clear()
        self._clear_sweep()
        for name in self.names:
            parts = sorted((staged / name).iterdir()) if name == "dicom" else [staged / name]
            for part in parts:
                target = self.path / part.relative_to(staged)
                target.parent.mkdir(exist_ok=True)
                part.replace(target)

    def clear(self) -> None:
        """Remove what the earlier run wrote, unless this one reads it."""
        inputs, earlier = self._resolved_inputs(), self._earlier()
        for path in earlier:
            if path.resolve() not in inputs:
                shutil.rmtree(path) if _is_store(path) else path.unlink()
        if any(path.parent != self.path for path in earlier):
            with suppress(OSError):
                (self.path / "dicom").rmdir()

    def clear_job(self) -> None:
        """Remove a sweep's job: its result, finished or not, its record, and its empty folder."""
        with locked(self.path):
            self.clear()
            OnDisk(self.path, "", overwrite=True).clear()
        for name in JOB_RECORD, LOCK:
            (self.path / name).unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()

    def holds_a_run(self) -> bool:
        return bool(self._earlier())

    def _earlier_sweep(self) -> list[Path]:
        records = [job / JOB_RECORD for job in job_records(self.path)]
        tables = [self.path / name for name in (*SWEEP_FILES, "multirun.yaml") if records]
        return [path for path in tables if path.is_file()] + records

    def _clear_sweep(self) -> None:
        for path in self._earlier_sweep():
            if path.parent == self.path:
                path.unlink()
            else:
                Folder(path.parent, inputs=self.inputs).clear_job()

    def _resolved_inputs(self) -> set[Path]:
        return {path.resolve() for path in self.inputs}

    def _in_the_way(self, name: str) -> list[Path]:
        path = self.path / name
        if name == "dicom" and path.is_dir():
            return sorted(path.glob("*.dcm"))
        return [path] if os.path.lexists(path) else []

    def _earlier(self) -> list[Path]:
        """Return the files that the earlier run's record lists, in an order for deleting."""
        try:
            metrics = read_json(self.path / "metrics.json")
            if not {"format_version", "beta_search", "spacing_mm"} <= metrics.keys():
                return []
            slices = [1, *metrics["shape"]][-3]
            listed = metrics.get("files") or self._listed_by_config()
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return []
        paths = []
        for name in reversed(file_names(Write(tuple(IMAGE_FILES), True), True)):
            found = self._in_the_way(name) if name in listed else []
            if name == "dicom":
                found = [
                    p for p in found if _DICOM_SLICE.fullmatch(p.name) and int(p.stem) <= slices
                ]
            paths += [path for path in found if _is_store(path) or not path.is_dir()]
        return paths

    def _listed_by_config(self) -> list[str]:
        """Return the files of a run by release 0.1, which kept no list and wrote no report.html."""
        try:
            write = Write(**read_yaml(self.path / "config.yaml", aliases=True)["write"])
        except Exception:  # Any file may have that name.
            write = Write()
        return [name for name in file_names(write) if name not in ("report.html", CHOICES)]
