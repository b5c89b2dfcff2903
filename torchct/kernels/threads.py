"""Sharing a kernel's work among `torch.get_num_threads()` threads.

After each operation, torch's OpenMP threads spin for a while and would take the cores from any
others. So the work goes to those same threads. numba's own parallel loops would start a rival team,
and they kill forked DataLoader workers.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, lru_cache

import torch

# Steps of an inner loop that repay waking a thread.
_LEAST_WORK = 200_000
# Several jobs a thread even out unequal work and busy cores.
_JOBS_PER_THREAD = 8
_FIRST_PROCESS = os.getpid()
_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def in_parallel(job: Callable[[int, int], object], items: int, work: int) -> None:
    """Call `job(first, last)` on ranges that cover `items`, which take `work` steps in all."""
    threads = torch.get_num_threads()
    jobs = min(items, threads * _JOBS_PER_THREAD, work // _LEAST_WORK)
    if threads == 1 or jobs <= 1:
        job(0, items)
        return

    waiting = iter([(items * n // jobs, items * (n + 1) // jobs) for n in range(jobs)])
    errors = list[BaseException]()

    def take_jobs(_: object = None) -> None:
        try:
            for first, last in waiting:
                if not errors:
                    job(first, last)
        except BaseException as error:  # It could not pass through OpenMP.
            errors.append(error)

    # A forked process has lost the threads that its copy of OpenMP would wait for.
    if os.getpid() == _FIRST_PROCESS and (on_team := _torchs_team()):
        on_team(_Task(take_jobs), None, threads, 0)
    else:
        _on_pool(take_jobs, threads)
    take_jobs()  # A signal can end a task before its first line.
    if errors:
        raise errors.pop(0)


@cache
def _torchs_team() -> Callable[..., None] | None:
    """Return the call that runs a task on each of torch's threads, if its OpenMP has GNU's."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel


@lru_cache(maxsize=1)
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, thread_name_prefix="torchct")


def _on_pool(task: Callable[[], None], threads: int) -> None:
    helpers = []
    with suppress(RuntimeError):  # Once the main thread has returned, pools take no more work.
        for _ in range(threads - 1):
            helpers.append(_pool(threads - 1, os.getpid()).submit(task))
    task()
    wait([future for future in helpers if not future.cancel()])
