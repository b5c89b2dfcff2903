"""Refusing sizes that the memory or the disk cannot hold, before anything is allocated."""

import math
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def memory_at_hand() -> float:
    """Return the least of the machine's, the container's and the process's limits, in bytes."""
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


def memory_in_use() -> float:
    """Return the bytes of data that the process has mapped, or 0 if the system does not say."""
    with suppress(AttributeError, ValueError, OSError):
        return int(Path("/proc/self/statm").read_text().split()[5]) * os.sysconf("SC_PAGE_SIZE")
    return 0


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


def _gigabytes(shape: Sequence[int], item_bytes: int) -> float:
    return math.prod(float(min(side, 10**30)) for side in shape) * item_bytes / 1e9


def check_disk(folder: Path, size: int) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if size > (free := shutil.disk_usage(existing).free):
        raise ValueError(
            f"The result takes {size / 1e9:.3g} GB, and {folder} has room for {free / 1e9:.3g}."
            " Choose another output=, or fewer slices=."
        )
