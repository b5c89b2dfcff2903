"""A sweep's folder, and the record of each of its jobs."""

import json
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchct.cli.messages import in_one_line, message_for
from torchct.cli.ranking import TABLE, Row, summarise
from torchct.io.atomic import atomically
from torchct.io.trees import read_json
from torchct.pipeline.fingerprint import fingerprint
from torchct.pipeline.folder import LOCK, Folder, locked
from torchct.pipeline.progress import OnDisk
from torchct.pipeline.read import named_files
from torchct.pipeline.settings import Settings

_RECORD = "job.json"
# The sweep's lock. Launchers pickle the callback, so that cannot hold it.
HELD = ExitStack()


def recorded(
    folder: Path,
    overrides: list[str],
    translate: Callable[[], Settings],
    run: Callable[[Settings, bool], Row],
) -> Row:
    """Run a job and note how it ended. One that finished before, with these settings, stands."""
    earlier = _record(folder)
    record: Row = {}
    try:
        settings = translate()
        record["run"] = fingerprint(settings)
        # Any that lie in the sweep's own folder must outlast the clearing of an earlier sweep.
        inputs, sweep = (path.resolve() for path in named_files(settings)), folder.resolve().parent
        record["inputs"] = [str(path) for path in inputs if sweep in path.parents]
        is_done = earlier.get("run") == record["run"] and (folder / "image.npy").exists()
        stands = is_done and "metrics" in earlier and not settings.overwrite
        record["metrics"] = earlier["metrics"] if stands else run(settings, True)
    except Exception as error:  # the other jobs go on
        record["error"] = message_for(error) or repr(error)
    record |= {"settings": dict(o.partition("=")[::2] for o in overrides), "current": True}
    _write(folder, record)
    return record.get("metrics", {})


class Summary(Callback):
    """Hydra turns a callback's errors into warnings, so these leave by `sys.exit`."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        folder = _folder(config)
        with in_one_line(always=True):
            HELD.enter_context(locked(folder))
            if (folder / TABLE).exists() and config.overwrite not in (True, 1):
                raise ValueError(
                    f"{folder} already holds a sweep. Choose another output=, or add"
                    " overwrite=true."
                )
        # An earlier sweep's jobs count only if they run again.
        for job, record in _records(folder).items():
            _write(job, record | {"current": False})

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = _folder(config)
        records = _records(folder)
        current = {job.name: record for job, record in records.items() if record["current"]}
        if config.overwrite in (True, 1) and any("metrics" in r for r in current.values()):
            inputs = [
                Path(path) for record in current.values() for path in record.get("inputs", ())
            ]
            for job, record in records.items():
                if not (record["current"] and "metrics" in record):
                    _remove(job, inputs, is_current=record["current"])
        if not summarise(folder, current):
            sys.exit(1)


def _folder(config: DictConfig) -> Path:
    return Path(str(config.hydra.sweep.dir)).expanduser()


def _record(job: Path) -> Row:
    with suppress(OSError, ValueError):
        if (
            isinstance(record := read_json(job / _RECORD), dict)
            and {"settings", "current"} <= record.keys()
        ):
            return record
    return {}


def _records(folder: Path) -> dict[Path, Row]:
    jobs = sorted((p.parent for p in folder.glob(f"*/{_RECORD}")), key=lambda p: (len(p.name), p))
    return {job: record for job in jobs if (record := _record(job))}


def _write(job: Path, record: Row) -> None:
    with atomically(job / _RECORD) as temporary:
        temporary.write_text(json.dumps(record))


def _remove(job: Path, inputs: list[Path], is_current: bool) -> None:
    """An earlier sweep's result, which no job of this one has replaced."""
    with suppress(ValueError):  # a run of its own has taken the folder
        with locked(job):
            Folder(job, inputs=inputs).clear()
            if is_current:
                return
            OnDisk(job, "", overwrite=True).clear()
        for name in _RECORD, LOCK:
            (job / name).unlink(missing_ok=True)
        with suppress(OSError):
            job.rmdir()
