"""The Hydra entry point."""

import gc
import os
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import CompactHydraException, InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchct._checks import count
from torchct.cli.outputs import escaped
from torchct.cli.progress import fingerprint
from torchct.cli.run import run
from torchct.cli.sweep import recorded

_PATH_KEYS = "input", "output", "read.flats", "read.darks", "geometry.file", "noise.calibration"
_USERS_ERRORS = ValueError, TypeError, OSError, InstantiationException, OmegaConfBaseException


class BadInput(CompactHydraException):
    """Hydra prints these without a traceback."""


@hydra.main(config_path="pkg://torchct.configs", config_name="config", version_base="1.3")
def _job(config: DictConfig) -> dict[str, Any]:
    job = HydraConfig.get()
    warnings.formatwarning = lambda message, *_, **__: f"torchct: warning: {message}\n"
    method = job.runtime.choices["method"]
    try:
        if threads := _threads(config, job):
            torch.set_num_threads(threads)
        if job.mode != RunMode.MULTIRUN:
            return run(config, method, Path(str(config.output)).expanduser())
        folder = Path(job.runtime.output_dir)
        work = partial(run, config, method, folder, in_sweep=True)
        return recorded(
            folder, list(job.overrides.task), fingerprint(config), config.overwrite, work
        )
    except _USERS_ERRORS as error:
        cause = error.__cause__ if isinstance(error, InstantiationException) else None
        raise BadInput(f"torchct: error: {cause or error}") from None


def _threads(config: DictConfig, job: HydraConf) -> int | None:
    """As stated; else a job's share of the cores under a launcher; else torch's own choice."""
    if config.threads is not None:
        return count("threads", config.threads)
    if job.mode != RunMode.MULTIRUN:
        return None
    if workers := job.launcher.get("n_jobs"):
        from joblib import cpu_count

        return max(1, cpu_count() // workers)
    return job.launcher.get("cpus_per_task")


def script() -> None:
    """`main` in a process of its own, which would spend a second collecting its imports."""
    gc.freeze()
    gc.set_threshold(200_000)
    try:
        main()
    finally:
        gc.freeze()


def main() -> None:
    sweeping = bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv[1:] = [_quote_paths(argument, sweeping) for argument in sys.argv[1:]]
    try:
        _job()
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # as in torchct --help | head
        sys.stderr.close()


def _quote_paths(argument: str, sweeping: bool) -> str:
    """Let a path through Hydra's grammar as typed, whatever characters it holds."""
    key, _, value = argument.partition("=")
    is_path = key in _PATH_KEYS or (key == "geometry.angles" and os.path.isfile(value))  # noqa: PTH113
    if not is_path or value in ("", "null") or value[0] in "'\"":
        return argument
    if key == "output":  # it may well be an interpolation, such as out/${method.beta}
        paths = [os.path.expanduser(value)]  # noqa: PTH111
    else:
        is_list = sweeping and not os.path.exists(value)  # noqa: PTH110
        paths = [escaped(path) for path in (value.split(",") if is_list else [value])]
    return f"{key}=" + ",".join(QuotedString(p, Quote.single).with_quotes() for p in paths)
