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
    has_team = os.getpid() == _FIRST_PROCESS and _openmp()
    (_on_torchs_team if has_team else _on_pool)(take_jobs, threads)
    if errors:
        raise errors.pop(0)


@cache
def _openmp() -> tuple[Callable[..., None], Callable[[], None]] | None:
    """Return the calls that start and end a task on torch's other threads, if it has GNU's."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
        start, end = library.GOMP_parallel_start, library.GOMP_parallel_end
    except (OSError, AttributeError):
        return None
    start.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint
    start.restype = end.restype = None
    return start, end


def _on_torchs_team(task: Callable[[], None], threads: int) -> None:
    """The caller takes its part outside any callback, in which a signal's error would be lost."""
    calls, callback = _openmp(), _Task(task)
    assert calls is not None
    start, end = calls
    try:
        start(callback, None, threads)
        task()
    finally:
        end()


@lru_cache(maxsize=1)
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, thread_name_prefix="torchct")


def _on_pool(task: Callable[[], None], threads: int) -> None:
    helpers = []
    with suppress(RuntimeError):  # Once the main thread has returned, pools take no more work.
        for _ in range(threads - 1):
            helpers.append(_pool(threads - 1, os.getpid()).submit(task))
    try:
        task()
    finally:
        wait([future for future in helpers if not future.cancel()])
