"""Peak memory, from Linux's accounts; not a number elsewhere."""

import importlib
import multiprocessing
import re
import sys
from collections.abc import Callable
from multiprocessing.pool import Pool
from pathlib import Path
from typing import Any


def megabytes(field: str) -> float:
    status = Path("/proc/self/status")
    found = status.exists() and re.search(rf"{field}:\s*(\d+)", status.read_text())
    return int(found[1]) / 1024 if found else float("nan")


def fresh_process(checkout: str | None = None) -> Pool:
    """Start one, which imports torchct from another `checkout` since it inherits this path."""
    before, sys.path = sys.path, [checkout, *sys.path] if checkout else sys.path
    try:
        return multiprocessing.get_context("spawn").Pool(1)
    finally:
        sys.path = before


def in_fresh_process(
    work: Callable[..., Any], *arguments: Any, checkout: str | None = None
) -> tuple[Any, float]:
    """The result, and the peak MB above the imports."""
    with fresh_process(checkout) as fresh:
        return fresh.apply(_measured, (work, *arguments))


def _measured(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    importlib.import_module("numba")
    imports = megabytes("VmRSS")
    return work(*arguments), megabytes("VmHWM") - imports
