"""One thread pool for all kernels, sized by `torch.get_num_threads()`.

numba's own parallel loops kill forked DataLoader workers and clash with torch's OpenMP.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import lru_cache

import torch

# Steps of an inner loop that repay waking a thread.
_LEAST_WORK = 200_000
# Several jobs a thread even out unequal work and busy cores.
_JOBS_PER_THREAD = 8


@lru_cache(maxsize=1)
def _pool(helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, thread_name_prefix="torchct")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(job: Callable[[int, int], object], items: int, work: int) -> None:
    """Call `job(first, last)` on ranges that cover `items`, which take `work` steps in all."""
    threads = torch.get_num_threads()
    jobs = min(items, threads * _JOBS_PER_THREAD, work // _LEAST_WORK)
    if threads == 1 or jobs <= 1:
        job(0, items)
        return

    waiting = iter([(items * n // jobs, items * (n + 1) // jobs) for n in range(jobs)])

    def take_jobs() -> None:
        for first, last in waiting:
            job(first, last)

    helpers = []
    with suppress(RuntimeError):  # once the main thread has returned, pools take no more work
        for _ in range(min(threads, jobs) - 1):
            helpers.append(_pool(threads - 1).submit(take_jobs))
    try:
        take_jobs()
    finally:
        started = [future for future in helpers if not future.cancel()]
        wait(started)
    for future in started:
        future.result()
