"""Peak memory, from Linux's accounts; not a number elsewhere."""

import importlib
import multiprocessing
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any


def megabytes(field: str) -> float:
    status = Path("/proc/self/status")
    found = status.exists() and re.search(rf"{field}:\s*(\d+)", status.read_text())
    return int(found[1]) / 1024 if found else float("nan")


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the peak MB above the imports."""
    with multiprocessing.get_context("spawn").Pool(1) as fresh:
        return fresh.apply(_measured, (work, *arguments))


def _measured(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    importlib.import_module("numba")
    imports = megabytes("VmRSS")
    return work(*arguments), megabytes("VmHWM") - imports
