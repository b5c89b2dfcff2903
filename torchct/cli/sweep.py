"""A sweep's folder, and the record of each of its jobs."""

import json
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any

from hydra.conf import HydraConf
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchct._files import atomically
from torchct._findings import doubt
from torchct._text import printable
from torchct.cli.batch import link_numbers
from torchct.cli.messages import in_one_line, message_for
from torchct.cli.ranking import Row, summarise
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.inputs.read import named_files
from torchct.pipeline.output.fingerprint import fingerprint
from torchct.pipeline.output.folder import (
    JOB_RECORD,
    SWEEP_FILES,
    Folder,
    job_record,
    job_records,
    locked,
)

# This holds the sweep's lock. The callback cannot, because launchers pickle it.
HELD = ExitStack()


def job_folder(job: HydraConf, config: DictConfig) -> Path:
    """Return Hydra's numbered folder, or in a batch one that is named after the input."""
    folder, batch = Path(job.runtime.output_dir), _batch(job)
    if not batch:
        return folder
    name = batch["names"][list(batch["inputs"]).index(config.input)]
    return folder / (name if batch["is_alone"] else f"{name}_{job.job.num}")


def _batch(job: HydraConf) -> Any:
    return job.callbacks.get("summary", {}).get("batch", {})


def recorded(
    folder: Path,
    job: HydraConf,
    translate: Callable[[], Settings],
    run: Callable[[Settings, bool], Row],
) -> Row:
    """Run a job and record how it ended. Reuse an earlier result with the same settings."""
    earlier = job_record(folder)
    earlier = earlier.get("kept", earlier)
    is_ranked = not _batch(job).get("is_alone")
    record: Row = {"number": job.job.num} | ({} if is_ranked else {"sample": True})
    if not is_ranked:
        print(printable(f"{folder.name}:"), flush=True)
    try:
        settings = translate()
        earlier = {} if settings.overwrite else earlier
        record["run"] = fingerprint(settings)
        # Inputs in the sweep's own folder must survive the clearing of an earlier sweep.
        inputs, sweep = (path.resolve() for path in named_files(settings)), folder.resolve().parent
        record["inputs"] = [str(path) for path in inputs if sweep in path.parents]
        is_done = earlier.get("run") == record["run"] and (folder / "image.npy").exists()
        if is_done and "metrics" in earlier:
            record["metrics"] = earlier["metrics"]
            if not is_ranked:
                print("It was done earlier.")
        else:
            # Python gives a warning only once, but each sample needs its own.
            with nullcontext() if is_ranked else warnings.catch_warnings():
                record["metrics"] = run(settings, is_ranked)
    except Exception as error:  # the other jobs go on
        record["error"] = message_for(error) or repr(error)
        if "metrics" in earlier:  # Nothing was overwritten, so that result still stands.
            record["kept"] = {key: earlier.get(key) for key in ("run", "metrics")}
    record |= {"settings": dict(o.partition("=")[::2] for o in job.overrides.task), "current": True}
    _write(folder, record)
    return record.get("metrics", {})


class Summary(Callback):
    """Opens and ends a sweep. Errors call `sys.exit`, or Hydra would turn them into warnings."""

    def __init__(self, batch: Any = None) -> None:
        self._has_links = bool(batch and batch["links"])
        self._is_batch = bool(batch and batch["is_alone"])

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        folder = _folder(config)
        with in_one_line(always=True):
            HELD.enter_context(locked(folder))
            taken = [name for name in SWEEP_FILES if (folder / name).exists()]
            taken = [] if self._samples(job_records(folder)) else taken
            taken += ["a run"] * Folder(folder).holds_a_run()
            if taken and config.overwrite not in (True, 1):
                raise ValueError(
                    f"{folder} already holds {taken[0]}. Choose another output=, or add"
                    " overwrite=true."
                )
        link_numbers(folder, {})
        # An earlier sweep's jobs count only if they run again.
        for job, record in job_records(folder).items():
            _write(job, record | {"current": False})

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = _folder(config)
        records = job_records(folder)
        current = {job.name: record for job, record in records.items() if record["current"]}
        current = dict(sorted(current.items(), key=lambda job: job[1]["number"]))
        if not current:
            doubt(f"No job wrote to {folder}, so there is no table. Give all jobs one output=.")
            return
        has_results = any("metrics" in record for record in current.values())
        samples = self._samples(records)
        with in_one_line(always=True):
            if has_results and config.overwrite in (True, 1):
                _clear_earlier(folder, records, samples)
            if has_results or not (folder / SWEEP_FILES[0]).exists():
                summarise(folder, {job.name: records[job] for job in samples} | current)
            numbers = {record["number"]: job for job, record in current.items()}
            link_numbers(folder, numbers if self._has_links else {})
        errors = {job: record["error"] for job, record in current.items() if "error" in record}
        for job, error in errors.items():
            print(f"torchct: error in job {job}: {error}", file=sys.stderr)
        if errors:
            sys.exit(1)

    def _samples(self, records: dict[Path, Row]) -> list[Path]:
        """Return the folders that a batch adds to. Each holds a sample, and no trial of a sweep."""
        return [job for job, record in records.items() if self._is_batch and record.get("sample")]


def _folder(config: DictConfig) -> Path:
    return Path(str(config.hydra.sweep.dir)).expanduser()


def _write(job: Path, record: Row) -> None:
    with atomically(job / JOB_RECORD) as temporary:
        temporary.write_text(json.dumps(record))


def _clear_earlier(folder: Path, records: dict[Path, Row], samples: list[Path]) -> None:
    """Delete the earlier results that no job of this sweep has replaced, but for `samples`."""
    current = [record for record in records.values() if record["current"]]
    inputs = [Path(path) for record in current for path in record.get("inputs", ())]
    Folder(folder, inputs=inputs).clear()
    for job, record in records.items():
        if job in samples:
            continue
        if not record["current"]:
            Folder(job, inputs=inputs).clear_job()
        elif "metrics" not in record:
            with locked(job):
                Folder(job, inputs=inputs).clear()
