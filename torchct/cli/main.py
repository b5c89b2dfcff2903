"""The Hydra entry point."""

import argparse
import gc
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torchct._findings import doubt
from torchct._text import printable
from torchct._version import __version__
from torchct.cli import colonography, sweep
from torchct.cli.arguments import for_hydra
from torchct.cli.messages import in_one_line, reported
from torchct.cli.translation import threads, translated
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.run import run_into_folder


@hydra.main(config_path="pkg://torchct.configs", config_name="config", version_base="1.3")
def _job(config: DictConfig) -> dict[str, Any]:
    job = HydraConfig.get()
    in_sweep = job.mode == RunMode.MULTIRUN
    warnings.formatwarning = _as_a_line  # A launcher's processes start here.

    def settings(output: str | None = None) -> Settings:
        if count := threads(config, job, in_sweep):
            torch.set_num_threads(count)
        return translated(config, job, output)

    if in_sweep:
        folder = sweep.job_folder(job, config)
        return sweep.recorded(folder, job, partial(settings, str(folder)), _run)
    if job.runtime.choices.get("launcher"):
        doubt("launcher has no effect: it runs the jobs of a sweep, which starts with -m.")
    with in_one_line():
        return _run(settings())


def _as_a_line(message: Warning | str, *_: object, **__: object) -> str:
    return f"torchct: warning: {printable(str(message))}\n"


def _run(settings: Settings, ranked: bool = False) -> dict[str, Any]:
    folder = Path(str(settings.output)).expanduser()
    try:
        outcome = run_into_folder(settings, ranked)
    except KeyboardInterrupt:
        if (folder / "unfinished").exists() and not ranked:
            print(f"\nTo resume, repeat the command with output={folder}", file=sys.stderr)
        raise
    for finding in outcome.findings:
        if finding.kind != "doubted":  # doubts have been given as warnings
            print(finding)
    print(printable(outcome.report.label))
    for title, name in ("For a browser", "report.html"), ("Report", "report.png"):
        print(f"{title}: {(folder / name).resolve()}")
    return outcome.metrics


def _check_device() -> bool:
    from torchct.cli.device_check import check

    parser = argparse.ArgumentParser("torchct")
    parser.add_argument("--check-device", nargs="?", help="the default is any accelerator")
    parser.add_argument("--size", type=int, default=64, help="of the images, in pixels")
    given, accelerator = parser.parse_args(), torch.accelerator.current_accelerator(True)
    return check(given.check_device or str(accelerator or "cpu"), given.size)


def script() -> None:
    """Run `main` as its own process, and save the second spent garbage-collecting imports."""
    gc.freeze()
    gc.set_threshold(200_000)
    try:
        main()
    finally:
        gc.freeze()


def main() -> None:
    if "--version" in sys.argv:
        print(f"torchct {__version__}")
        return
    warnings.formatwarning = _as_a_line
    try:
        with reported(), sweep.HELD:
            if sys.argv[1:2] == ["colonography"]:
                colonography.run(sys.argv[2:])
                return
            if any(word.partition("=")[0] == "--check-device" for word in sys.argv):
                sys.exit(0 if _check_device() else 1)
            sys.argv[1:] = for_hydra(sys.argv[1:])
            _job()
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # as in torchct --help | head
        sys.stderr.close()
