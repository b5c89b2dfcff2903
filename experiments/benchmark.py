"""Speed and memory, as ratios to a peer in the same run."""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial

import torch
from helpers.cases import HU, PELVIS_SLICE, data_file, ge_geometry, pelvis_slice
from helpers.common import Row, experiment, report, seconds, timed
from helpers.memory import in_fresh_process
from helpers.peers import Svmbir, astra_pair, scipy_restoration
from helpers.whole_runs import whole_runs
from helpers.workloads import WORKLOADS, Case, run_once
from omegaconf import DictConfig

import torchct as ct
from torchct.evaluation import tissue_rmse


def beside_astra(config: DictConfig) -> list[Row]:
    case = Case(config.size)
    forward, back = (
        seconds(work, min(config.repeats, 3)) for work in astra_pair(case.scan, case.grid)
    )
    rows: list[Row] = [
        {"work": "ASTRA forward (T)", "seconds": forward, "of T": 1.0},
        {"work": "ASTRA forward + back", "seconds": forward + back, "of T": 1 + back / forward},
    ]
    for name in (name for name in WORKLOADS if config.only in name):
        work, items = WORKLOADS[name](case)
        taken = seconds(work, config.repeats if items == 1 else min(config.repeats, 2)) / items
        peak = in_fresh_process(run_once, name, case, config.threads)[1]
        rows.append({"work": name, "seconds": taken, "of T": taken / forward, "MB": peak})
        if "adjoint" in name:
            rows[-1]["times faster than ASTRA's pair"] = (forward + back) / taken
    return rows


def beside_svmbir(config: DictConfig) -> list[Row]:
    (scan, grid), noise = ge_geometry(config.size), ct.ExponentialNoise(1 / 5e4)
    truth, A = pelvis_slice(config), ct.Projector(scan, grid)
    peer, y = Svmbir(scan, grid, truth, noise), noise.sample(A(truth))
    peer.reconstruct(max_iterations=1)  # its set-up, which it caches

    def our_sweeps(count: int) -> Callable[[], object]:
        return partial(ct.ImagePWLS(A, noise, solver=ct.CoordinateDescent(0, count)), y)

    def a_sweep(run: Callable[[int], Callable[[], object]]) -> float:
        one = seconds(run(1), 1)
        return (timed(run(11))[1] - one) / 10

    def ours(iterations: int) -> torch.Tensor:
        return ct.ImagePWLS(
            A, noise, 4e5, ct.Hyperbola(20 * HU), ct.ConjugateGradient(0, iterations)
        )(y)

    def theirs(iterations: int) -> torch.Tensor:
        return peer.reconstruct(max_iterations=iterations)

    rows: list[Row] = []
    for name, sweeps in ("svmbir", peer.sweeps), ("torchct", our_sweeps):
        _, peak = in_fresh_process(sweeps(1))
        rows.append({"work": f"{name}, a sweep", "seconds": a_sweep(sweeps), "MB": peak})
    for name, solve, counts in (
        ("svmbir", theirs, config.svmbir_iterations),
        ("torchct", ours, range(1, 30)),
    ):
        for iterations in counts:
            image, taken = timed(solve, iterations)
            if (error := tissue_rmse(image, truth)) <= config.target_rmse:
                break
        rows.append(
            {"work": f"{name}, {iterations} iterations", "seconds": taken, "RMSE, HU": error}
        )
    return rows


def thorax_counts(views: int) -> tuple[ct.Detector, torch.Tensor]:
    detector = ct.philips_detector(torch.Generator().manual_seed(0))
    p = ct.phantoms.thorax().section(0.0).sinogram(ct.philips_scanner().fan())[::18]
    return detector, detector.sample(p.expand(16, -1, -1))[:, torch.arange(views) % len(p)]


def restore_views(views: int) -> float:
    """Returns the MB of the counts and the result, which any method needs."""
    detector, counts = thorax_counts(views)
    return 2 * ct.CrosstalkPWLS(detector, 2e12)(counts).nbytes / 2**20


def beside_scipy(config: DictConfig) -> list[Row]:
    detector, counts = thorax_counts(192)
    ours = partial(
        ct.CrosstalkPWLS(detector, 2e12, solver=ct.ConjugateGradient(1e-10)), counts.double()
    )
    theirs, prepared = scipy_restoration(detector, counts, 2e12, 1e-10)
    z = (-detector.line_integrals(ours(), 1e-9)).exp().transpose(0, 1).flatten(1)
    own, difference = seconds(ours, config.repeats), (z - torch.from_numpy(prepared())).abs().max()
    rows: list[Row] = [{"work": "torchct, 192 views", "seconds": own, "difference": difference}]
    for name, work in ("scipy", theirs), ("scipy, its matrices not counted", prepared):
        taken = seconds(work, 2)
        rows.append({"work": name, "seconds": taken, "times ours": taken / own})
    for views in 500, 4000:
        data, peak = in_fresh_process(restore_views, views)
        rows.append({"work": f"torchct, {views} views", "MB beyond the data": peak - data})
    return rows


def wedge(config: DictConfig) -> list[Row]:
    scan, grid = ct.philips_scanner(), ct.Grid((config.size, config.size), 500 / config.size)
    method, y = ct.WedgeFBP(scan, grid), torch.rand(scan.shape)
    fan = seconds(partial(ct.FBP(scan.fan(), grid), y[0, : scan.views_per_turn]), config.repeats)
    helical = seconds(partial(method, y), 2) / len(method.z)
    return [{"fan-beam FBP, s": fan, "wedge, s a slice": helical, "ratio": helical / fan}]


def differentiate(size: int, iterations: int) -> None:
    case = Case(size)
    method = ct.ImagePWLS(
        ct.Projector(case.scan, case.grid), case.noise, solver=ct.ConjugateGradient(0, iterations)
    )
    with warnings.catch_warnings(action="ignore"):
        method(case.y.requires_grad_()).square().sum().backward()


def backward(config: DictConfig) -> list[Row]:
    return [
        {"iterations": n, "MB": in_fresh_process(differentiate, config.size, n)[1]}
        for n in (10, 200)
    ]


def startup(config: DictConfig) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        run = partial(
            subprocess.run,
            check=True,
            capture_output=True,
            env=os.environ | {"NUMBA_CACHE_DIR": folder},
        )
        settings = (
            f"input={data_file(config, PELVIS_SLICE)}",
            "method.beta=3000",
            f"output={folder}/out",
            "overwrite=true",
        )
        command = partial(run, [sys.executable, "-m", "torchct", *settings])
        bare = seconds(partial(run, [sys.executable, "-c", "import torch"]), config.repeats)
        times = {"first run": timed(command)[1], "later runs": seconds(command, config.repeats)}
    return [
        {"torchct": name, "seconds": taken, "beyond importing torch": taken - bare}
        for name, taken in times.items()
    ]


_PARTS = {
    "astra": beside_astra,
    "default": whole_runs,
    "svmbir": beside_svmbir,
    "restoration": beside_scipy,
    "wedge": wedge,
    "backward": backward,
    "startup": startup,
}


@experiment("benchmark")
def main(config: DictConfig) -> None:
    torch.set_num_threads(config.threads)
    report(config, {part: _PARTS[part](config) for part in config.parts})


if __name__ == "__main__":
    main()
