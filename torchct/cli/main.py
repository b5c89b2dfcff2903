"""The Hydra entry point."""

import re
import sys
import warnings
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import CompactHydraException, InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchct.cli.run import run

_PATH_KEYS = "input", "output"


class BadInput(CompactHydraException):
    """Hydra prints these without a traceback."""


@hydra.main(config_path="pkg://torchct.configs", config_name="config", version_base="1.3")
def _job(config: DictConfig) -> dict[str, Any]:
    job = HydraConfig.get()
    warnings.formatwarning = lambda message, *_, **__: f"torchct: warning: {message}\n"
    try:
        folder = job.runtime.output_dir if job.mode == RunMode.MULTIRUN else str(config.output)
        return run(config, job.runtime.choices["method"], Path(folder).expanduser())
    except (
        ValueError,
        TypeError,
        OSError,
        InstantiationException,
        OmegaConfBaseException,
    ) as error:
        cause = error.__cause__ if isinstance(error, InstantiationException) else None
        raise BadInput(f"torchct: error: {cause or error}") from None


def main() -> None:
    sweeping = bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv[1:] = [_quote_paths(argument, sweeping) for argument in sys.argv[1:]]
    _job()


def _quote_paths(argument: str, sweeping: bool) -> str:
    """Let a path through Hydra's grammar as typed, whatever characters it holds."""
    key, _, value = argument.partition("=")
    if key not in _PATH_KEYS or value in ("", "null") or value[0] in "'\"":
        return argument
    is_list = sweeping and key == "input" and not Path(value).exists()
    paths = value.split(",") if is_list else [value]
    if key == "input":  # the output may well be an interpolation, such as out/${method.beta}
        paths = [re.sub(r"(\\*)\$\{", r"\1\1\\${", path) for path in paths]
    return f"{key}=" + ",".join(QuotedString(p, Quote.single).with_quotes() for p in paths)
