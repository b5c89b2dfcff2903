"""The time and error of `ct.reconstruct`, beside those of another version in the same run."""

import dataclasses
import statistics
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from helpers.cases import BODY, cone_geometry, finely_projected, ge_geometry, pelvis_slice
from helpers.common import Row, seconds, timed
from helpers.memory import fresh_process
from helpers.peers import astra_pair
from torchct.evaluation import tissue_rmse

_PAIR, _STACK = "a stack, two slices", "a stack, each later slice"


def whole_runs(config: DictConfig) -> list[Row]:
    """The versions take turns, each in a process of its own, so both meet the same load."""
    scan, grid = _fan(config.size)
    p, image = finely_projected(pelvis_slice(config), scan, grid)
    slices = ct.ExponentialNoise(1 / 5e4).sample(p.expand(config.later_slices + 2, -1, -1))
    cone, cube = _cone(config.size)
    views = ct.ExponentialNoise(1 / 2e3).sample(BODY.projections(cone, subsamples=2))
    volume = BODY.volume(cube, oversample=2)
    cases = {
        "fbp, a slice": (_fan, slices[0], image, "fbp"),
        "fbp, a cone": (_cone, views, volume, "fbp"),
        "a slice": (_fan, slices[0], image, "auto"),
        "a cone": (_cone, views, volume, "auto"),
        _PAIR: (_fan, slices[:2], image.expand(2, -1, -1), "auto"),
        _STACK: (_fan, slices, image.expand(len(slices), -1, -1), "auto"),
    }
    versions = {"": None} | ({"other, ": config.other} if config.other else {})
    forward, rows = seconds(astra_pair(scan, grid)[0], 3), dict[str, Row]()
    with ExitStack() as stack:
        workers = {
            name: stack.enter_context(fresh_process(path)) for name, path in versions.items()
        }
        for work, case in ((work, case) for work, case in cases.items() if config.only in work):
            # The first turn loads the kernels. The pair does so for the stack, which is slow.
            turns = 1 if work == _STACK else 1 + config.runs
            arguments = *case, config.size, config.threads
            runs = [{v: w.apply(_run, arguments) for v, w in workers.items()} for _ in range(turns)]
            row = rows[work] = {"work": work}
            for version in versions:
                taken = statistics.median(run[version][0] for run in runs[-config.runs :])
                if work == _STACK:
                    taken = (taken - rows[_PAIR][f"{version}seconds"]) / config.later_slices
                row |= {f"{version}seconds": taken, f"{version}RMSE, HU": runs[-1][version][1]}
            row["of T"] = row["seconds"] / forward
            if config.other:
                row["of the other's time"] = row["seconds"] / row["other, seconds"]
    return list(rows.values())


def _fan(size: int) -> tuple[ct.FanBeam, ct.Grid]:
    scan, grid = ge_geometry(size)
    return dataclasses.replace(scan, offset=0.25), grid


def _cone(size: int) -> tuple[ct.ConeBeam, ct.VolumeGrid]:
    return cone_geometry(size // 4)


def _run(
    geometry: Callable[[int], tuple[Any, Any]],
    y: Tensor,
    truth: Tensor,
    method: str,
    size: int,
    threads: int,
) -> tuple[float, float]:
    """Return the seconds and the RMSE. The centre is left to be found, as for a measured scan."""
    torch.set_num_threads(threads)
    scan, grid = geometry(size)
    result, taken = timed(
        lambda: ct.reconstruct(y, scan, grid, method=method, geometry={"offset": "auto"})
    )
    return taken, tissue_rmse(result.image, truth)
