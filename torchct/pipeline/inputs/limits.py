"""Refusing sizes that cannot fit, before anything is allocated."""

import math
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import torch

from torchct.geometry.helical import HelicalBeam, views_near

# About what the kernels' lanes and tables take, with a method's working copies.
PIXEL_BYTES, RAY_BYTES = 128, 128
SLICE_BYTES = 1000  # far more slices than this admits could never be reconstructed
_WINDOW_BYTES = 12  # a sample of a helix: its piece, the window, and a working copy
HELD_BYTES = 16  # a sample, where all rows are held at once and pass through a stage

_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def check_memory(
    what: str, shape: Sequence[int], item_bytes: int, max_gigabytes: float, cure: str
) -> None:
    gigabytes, at_hand = _gigabytes(shape, item_bytes), memory_at_hand() / 1e9
    if gigabytes <= min(max_gigabytes, at_hand):
        return
    limit = f"the {at_hand:.3g} GB that this process can have"
    if gigabytes <= at_hand:
        limit, cure = f"the limit of {max_gigabytes:g}", f"{cure}, or raise read.max_gigabytes"
    sides = " x ".join(map(str, shape))
    raise ValueError(
        f"{what} ({sides}) would take about {gigabytes:.3g} GB, above {limit}. {cure}."
    )


def check_held(shape: Sequence[int], max_gigabytes: float) -> None:
    cure = "Check geometry.rows, geometry.views and geometry.channels"
    check_memory("The helix", shape, HELD_BYTES, max_gigabytes, cure)


def check_window(helix: HelicalBeam, max_gigabytes: float) -> None:
    shape = helix.rows, len(views_near(helix, torch.zeros(1))), helix.channels
    what, cure = "The views that see a few slices", "Check geometry.feed"
    check_memory(what, shape, _WINDOW_BYTES, max_gigabytes, cure)


def check_disk(folder: Path, size: int) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if size > (free := shutil.disk_usage(existing).free):
        raise ValueError(
            f"The result takes {size / 1e9:.3g} GB, and {folder} has room for {free / 1e9:.3g}."
            " Choose another output=, or fewer slices=."
        )


def _gigabytes(shape: Sequence[int], item_bytes: int) -> float:
    return math.prod(float(min(side, 10**30)) for side in shape) * item_bytes / 1e9


def memory_at_hand() -> float:
    """The least of the machine's, the container's and the process's own limits, where they show."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_DATA, resource.RLIMIT_AS)]
    return min(limit for limit in limits if limit > 0)
