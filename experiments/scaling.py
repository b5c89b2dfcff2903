"""Time and memory against size and threads; deepinv; and a GPU, if you have one."""

from functools import partial

import torch
from helpers.common import Row, experiment, report, seconds
from helpers.memory import in_fresh_process
from helpers.peers import deepinv_pair
from helpers.workloads import WORKLOADS, Case, run_once
from omegaconf import DictConfig

import torchct as ct

_PAIR = "forward + adjoint"


def on_the_cpu(config: DictConfig, size: int) -> Row:
    case, row = Case(size), Row(size=size)
    for threads in 1, 2:
        torch.set_num_threads(threads)
        for name in _PAIR, "FBP", "KL-PWLS":
            row[f"{name}, {threads} thread(s), ms"] = 1000 * seconds(
                WORKLOADS[name](case)[0], config.repeats
            )
    return row | {"MB": in_fresh_process(run_once, _PAIR, case, 2)[1]}


def on_a_gpu(config: DictConfig, size: int) -> Row:
    def both_ways(operator: ct.Projector | ct.FBP, x: torch.Tensor) -> None:
        operator.T(operator(x))
        torch.cuda.synchronize(config.device)

    case, row = Case(size), Row(size=size)
    for make, x in (ct.Projector, case.x), (ct.FBP, case.y):
        for backend in "auto", "torch":
            work = partial(
                both_ways, make(case.scan, case.grid, backend=backend), x.to(config.device)
            )
            row[f"{make.__name__} and its adjoint, {backend}, ms"] = 1000 * seconds(
                work, config.repeats
            )
    return row


def time_deepinv(size: int) -> float:
    case = Case(size)
    return seconds(deepinv_pair(case.scan, case.grid), 2)


@experiment("scaling")
def main(config: DictConfig) -> None:
    if config.device != "cpu":
        return report(config, {config.device: [on_a_gpu(config, size) for size in config.sizes]})
    rows = [on_the_cpu(config, size) for size in config.sizes]
    ours = seconds(WORKLOADS[_PAIR](Case(config.deepinv_size))[0], config.repeats)
    theirs, peak = in_fresh_process(time_deepinv, config.deepinv_size)
    peer = {"size": config.deepinv_size, "seconds": theirs, "times ours": theirs / ours, "MB": peak}
    report(config, {"Scaling": rows, "deepinv's fan beam, forward + adjoint": [peer]})


if __name__ == "__main__":
    main()
