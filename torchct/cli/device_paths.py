"""Every path that a device can take, each as a module with an input."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

import torchct as ct

Path = tuple[str, Callable[[], nn.Module], Tensor]


class _Applied(nn.Module):
    """Calls a function with a module's help, so that `.to()` reaches the module."""

    def __init__(self, function: Callable[..., Tensor], *parts: nn.Module) -> None:
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x, *self.parts)


def paths(size: int, solver: ct.ConjugateGradient) -> Iterator[Path]:
    """Yield a name, what makes the module, and its input in float32. Images have `size` pixels."""
    yield from _operators(size)
    yield from _methods(size, solver)


def _slice(size: int) -> tuple[ct.FanBeam, ct.Grid, Tensor]:
    scan = ct.FanBeam(3 * size // 2, 3 * size // 2, 620 / size, 541.0, 949.0, "flat", 0.25)
    grid = ct.Grid((size, size), 440 / size)
    return scan, grid, ct.phantoms.shoulder().image(grid).float()


def _operators(size: int) -> Iterator[Path]:
    scan, grid, x = _slice(size)
    y = ct.Projector(scan, grid)(x)
    for model in "joseph", "siddon", "strip":
        yield f"Projector, {model}", partial(ct.Projector, scan, grid, model), x
    yield "Projector, plain torch", partial(ct.Projector, scan, grid, backend="torch"), x
    for way in "linear", "area":
        yield f"FBP, {way}", partial(ct.FBP, scan, grid, interpolation=way), y
    yield "gradient to the geometry", partial(_Applied, partial(_with_offset, scan, grid)), x

    side, rows = size // 2, 8
    volume = ct.VolumeGrid((rows, side, side), 440 / side, 10.0)
    cone = ct.ConeBeam(side, 2 * rows, 2 * side, 18.0, 470 / side, 541.0, 949.0)
    helix = ct.HelicalBeam(8 * side, 2 * side, 2 * side, 470 / side, rows, 18.0, 541.0, 949.0, 60.0)
    voxels = avg_pool2d(x[None], 2) * torch.linspace(0.5, 1, rows)[:, None, None]
    for name, rays in ("cone", cone), ("vectors", cone.vectors()), ("helix", helix):
        yield f"Projector, {name}", partial(ct.Projector, rays, volume), voxels
    yield "FBP, cone", partial(ct.FBP, cone, volume), ct.Projector(cone, volume)(voxels)
    wedge = partial(ct.WedgeFBP, helix, volume.plane(), [-5.0, 5.0])
    yield "WedgeFBP", wedge, ct.Projector(helix, volume)(voxels)
    yield "solve_tridiagonal", partial(_Applied, _smoothed), y


def _methods(size: int, solver: ct.ConjugateGradient) -> Iterator[Path]:
    scan, grid, x = _slice(size)
    A, noise, random = ct.Projector(scan, grid), ct.ExponentialNoise(1e-5), torch.Generator()
    stack = noise.sample(A(x).expand(3, -1, -1), random.manual_seed(0))
    y, beta = stack[0], 3e8 / size
    yield "KLPWLS", partial(ct.KLPWLS, noise), y
    yield "SliceKLPWLS", partial(ct.SliceKLPWLS, noise, solver=solver), stack
    yield "WienerFilter", partial(ct.WienerFilter, noise), y
    leaky = partial(ct.Detector, 1e5, crosstalk=ct.Crosstalk())
    counts = leaky().sample(stack / 2, random)
    yield "CrosstalkPWLS", lambda: ct.CrosstalkPWLS(leaky(), 1e9, solver=solver), counts

    for penalty in ct.Quadratic(), ct.Hyperbola(1e-3), ct.TotalVariation(1e-3):
        name = f"ImagePWLS, {type(penalty).__name__}"
        yield name, partial(ct.ImagePWLS, A, noise, beta, penalty, solver), y
    prior = partial(ct.RidgePrior.pretrained, delta=1e-3)
    yield "ImagePWLS, RidgePrior", lambda: ct.ImagePWLS(A, noise, beta, prior(), solver), y
    bounded = replace(solver, nonnegative=True)
    yield "ImagePWLS, nonnegative", partial(ct.ImagePWLS, A, noise, beta, solver=bounded), y
    poisson = partial(ct.PenalisedLikelihood, A, ct.PoissonCounts(1e5), beta, solver=solver)
    yield "PenalisedLikelihood", poisson, 1e5 * (-y).exp()
    yield "PlugAndPlay", partial(ct.PlugAndPlay, A, noise, nn.AvgPool2d(3, 1, 1), beta, solver), y
    yield "ProximalLayer, 5 steps", lambda: _Applied(_step, ct.ProximalLayer(A, 1e3, steps=5)), x


def _with_offset(scan: ct.FanBeam, grid: ct.Grid, x: Tensor) -> Tensor:
    """Tie the offset to x, so that the gradient to x is that to the geometry."""
    offset: Any = x.mean() / ct.WATER
    y = ct.Projector(replace(scan, offset=offset), grid)(x.detach())
    return y[..., : scan.channels // 2]


def _smoothed(y: Tensor) -> Tensor:
    beside = -torch.ones_like(y[..., 1:])
    return ct.solve_tridiagonal(beside, 3 + y, beside, y)


def _step(x: Tensor, layer: ct.ProximalLayer) -> Tensor:
    return layer(x.flip(-2), layer.objective.operator(x))
