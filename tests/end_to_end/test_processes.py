"""Threads, worker processes, memory and installation."""

import gc
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from support import SMALL, TINY_GRID
from torch.utils.data import DataLoader

import torchct as ct
from torchct.kernels.threads import in_parallel

ROOT = Path(__file__).parents[2]
SCAN, GRID = ct.FanBeam(203, 200, 1.5, 300.0, 500.0), ct.Grid((128, 128), 1.0)
PROJECTOR = ct.Projector(SCAN, GRID)


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


class Reconstructions:
    def __init__(self):
        self.A, self.fbp = ct.Projector(SCAN, GRID), ct.FBP(SCAN, GRID)
        self.images = torch.rand(2, *GRID.shape)

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return self.fbp(ct.KLPWLS(ct.ExponentialNoise(1.0, 100.0))(self.A(self.images[index])))


def test_the_result_does_not_depend_on_the_threads(three_threads):
    A, x = ct.Projector(SCAN, GRID), torch.rand(GRID.shape)
    with ThreadPoolExecutor(3) as callers:
        results = list(callers.map(lambda x: A.T(A(x)), [x] * 3))
    torch.set_num_threads(1)
    assert all(torch.equal(result, A.T(A(x))) for result in results)


@pytest.mark.slow
def test_kernels_run_in_a_thread_that_outlives_the_main_one():
    program = """
import threading, torch, torchct as ct
torch.set_num_threads(2)
stage, counts = ct.MeanPreservingFilter(), torch.ones(4, 200, 200)
expected = stage(counts)
def serve():
    threading.main_thread().join()
    print(torch.equal(stage(counts), expected))
threading.Thread(target=serve).start()
"""
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert said.stdout.strip() == b"True", said.stderr


@pytest.mark.parametrize("start", ["fork", "spawn"])
@pytest.mark.slow
def test_workers_agree_with_a_parent_that_has_run_kernels(start, three_threads):
    dataset = Reconstructions()
    expected = torch.stack([dataset[0], dataset[1]])
    loader = DataLoader(dataset, 2, num_workers=1, multiprocessing_context=start, timeout=120)
    torch.testing.assert_close(next(iter(loader)), expected)


def projected(x):
    return PROJECTOR(torch.from_numpy(x)).numpy()


def test_a_forked_process_projects_with_threads_of_its_own(three_threads):
    expected = projected(x := np.ones(GRID.shape, np.float32))
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(projected, (x,)).get(60), expected)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_in_any_thread_reaches_the_caller(error, three_threads):
    def job(first, last):
        if first <= 17 < last:
            raise error("in a job")

    with pytest.raises(error, match="in a job"):
        in_parallel(job, 24, 10**9)


def test_no_interrupt_is_lost(three_threads):
    x, before = torch.rand(GRID.shape), signal.signal(signal.SIGALRM, signal.default_int_handler)
    expected = PROJECTOR(x)
    try:
        for delay in np.linspace(1e-4, 4e-3, 100):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                while signal.getitimer(signal.ITIMER_REAL)[0]:
                    in_parallel(lambda *_: None, 24, 10**9)
                time.sleep(1)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert torch.equal(PROJECTOR(x), expected)


@pytest.mark.slow
def test_training_with_ever_new_operators_holds_no_more_memory():
    def train(steps):
        for step in steps:
            scan = ct.FanBeam(8, 9, 2.3, 30.0, 55.0 + step * 1e-3)
            x = torch.rand(TINY_GRID.shape, requires_grad=True)
            ct.FBP(scan, TINY_GRID)(ct.Projector(scan, TINY_GRID)(x)).sum().backward()
        gc.collect()
        sys._clear_type_cache()  # it keeps up to 4096 attribute names alive
        return tracemalloc.get_traced_memory()[0]

    train(range(950))
    tracemalloc.start()
    try:
        assert -train(range(950, 1000)) + train(range(1000, 1100)) < 20_000
    finally:
        tracemalloc.stop()


def test_importing_loads_nothing_heavy():
    heavy = "{'numba', 'scipy', 'hydra', 'matplotlib', 'pydicom'}"
    script = f"import sys, torchct; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.slow
def test_an_installed_wheel_runs_from_anywhere_with_nowhere_to_cache(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    clutter = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "out", "outputs")
    shutil.copytree(ROOT, source, ignore=clutter)
    install = "install", "--quiet", "--no-deps", "--no-build-isolation", "--target", site, source
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)

    def files(folder, pattern):
        return {path.relative_to(folder) for path in folder.rglob(pattern)}

    assert files(ROOT / "torchct", "*.py") <= files(site / "torchct", "*.py")
    assert files(ROOT / "configs", "*.yaml") == files(site / "torchct" / "configs", "*.yaml")

    # A file in the place of a folder stops even root from writing there.
    blocked = site / "torchct" / "kernels" / "__pycache__"
    shutil.rmtree(blocked)
    blocked.touch()
    places = {
        "PYTHONPATH": str(site),
        "XDG_CACHE_HOME": str(blocked),
        "NUMBA_CACHE_DIR": str(blocked),
    }
    command = [site / "bin" / "torchct", *SMALL, "method=fbp", "output=out"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | places, check=True)
    assert np.load(tmp_path / "out" / "image.npy").max() > ct.WATER
