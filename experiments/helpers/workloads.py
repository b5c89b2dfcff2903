"""What the benchmarks time. Each returns its work, and how many items that does."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch

import torchct as ct
from helpers.cases import ge_geometry
from helpers.peers import Work
from helpers.wang import icm

_SWEEPS = 10


class Case:
    """The shoulder phantom in the GE scanner at 5e4 photons, scaled to `size` pixels."""

    def __init__(self, size: int) -> None:
        self.scan, self.grid = ge_geometry(size)
        self.x = ct.phantoms.shoulder().image(self.grid, 2)
        self.noise = ct.ExponentialNoise(1 / 5e4)
        self.y = self.noise.sample(ct.phantoms.shoulder().sinogram(self.scan))


def pair(case: Case, batch: int = 1, **changes: Any) -> tuple[Work, int]:
    A = ct.Projector(dataclasses.replace(case.scan, **changes), case.grid)
    x = case.x.repeat(batch, 1, 1)
    return lambda: A.T(A(x)), batch


def jittered_pair(case: Case) -> tuple[Work, int]:
    return pair(case, angles=case.scan.angles + 1e-3 * torch.randn(len(case.scan.angles)))


def fbp(case: Case, batch: int = 1) -> tuple[Work, int]:
    method, y = ct.FBP(case.scan, case.grid), case.y.repeat(batch, 1, 1)
    return lambda: method(y), batch


def kl_backward(case: Case) -> tuple[Work, int]:
    inputs = y, beta = case.y.clone().requires_grad_(), torch.tensor(3000.0, requires_grad=True)
    return lambda: torch.autograd.grad(ct.KLPWLS(case.noise, beta)(y), inputs, case.y), 1


def sweeps(case: Case) -> tuple[Work, int]:
    """With the start and the first sweep's extra work shared among them."""
    A, solver = ct.Projector(case.scan, case.grid), ct.CoordinateDescent(0, _SWEEPS)
    return lambda: ct.ImagePWLS(A, case.noise, solver=solver)(case.y), _SWEEPS


def filter_counts(case: Case) -> tuple[Work, int]:
    counts = ct.Detector(4e4, 8.0).sample(ct.phantoms.rod_oval().sinogram(case.scan))
    return lambda: ct.MeanPreservingFilter()(counts), 1


WORKLOADS: dict[str, Callable[[Case], tuple[Work, int]]] = {
    "forward + adjoint": pair,
    "forward + adjoint, quarter-channel offset": lambda case: pair(case, offset=0.25),
    "forward + adjoint, arbitrary angles": jittered_pair,
    "forward + adjoint, each of 16": lambda case: pair(case, 16),
    "FBP": fbp,
    "FBP, each of 16": lambda case: fbp(case, 16),
    "KL-PWLS": lambda case: (lambda: ct.KLPWLS(case.noise)(case.y), 1),
    "KL-PWLS and its backward pass": kl_backward,
    "ICM-PWLS, 10 sweeps": lambda case: (lambda: icm(case.noise, 400.0)(case.y), 1),
    "mean-preserving filter, 2 passes": filter_counts,
    "coordinate descent, each of 10 sweeps": sweeps,
}


def run_once(name: str, case: Case, threads: int) -> None:
    torch.set_num_threads(threads)
    WORKLOADS[name](case)[0]()
