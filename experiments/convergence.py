"""Ways to solve edge-preserving image PWLS: the distance from the solution against time."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from helpers.cases import HU, ge_geometry, pelvis_slice
from helpers.common import Row, experiment, kept, report, timed
from helpers.figures import curves, panels
from omegaconf import DictConfig
from torch import Tensor
from torch.nn.functional import interpolate

import torchct as ct
from torchct.evaluation import tissue_rmse

_BETA, _PENALTY, _SUBSETS = 4e5, ct.Hyperbola(20 * HU), 3


class Contest:
    def __init__(self, config: DictConfig) -> None:
        scan, grid = ge_geometry(config.size)
        self.A = ct.Projector(dataclasses.replace(scan, offset=0.25), grid)
        self.truth = pelvis_slice(config)
        self.y, self.noise = ct.simulate_dose(self.truth, self.A, 5e4)

    def solve(self, solver: Any, start: Tensor | None = None) -> Tensor:
        return ct.ImagePWLS(self.A, self.noise, _BETA, _PENALTY, solver)(self.y, start=start)

    def with_gradient(self, solver: Any) -> tuple[Tensor, float, Tensor, float]:
        """The image and its time, then its squared error's gradient to the data and its time."""
        y = self.y.clone().requires_grad_()
        image, forward = timed(ct.ImagePWLS(self.A, self.noise, _BETA, _PENALTY, solver), y)
        (gradient,), backward = timed(torch.autograd.grad, (image - self.truth).square().sum(), y)
        return image.detach(), forward, gradient, backward

    def from_coarse(self, n: int) -> Tensor:
        grid = self.A.grid
        coarse = ct.Projector(
            self.A.scan, ct.Grid((grid.shape[0] // 2, grid.shape[1] // 2), 2 * grid.spacing)
        )
        start = ct.ImagePWLS(coarse, self.noise, _BETA, _PENALTY, ct.ConjugateGradient(0, 8))(
            self.y
        )
        return self.solve(
            ct.ConjugateGradient(0, n),
            interpolate(start[None, None], grid.shape, mode="bicubic")[0, 0],
        )

    def ordered_subsets(self, n: int) -> Tensor:
        """Separable surrogates with Nesterov's momentum, on subsets that keep quarter turns."""
        A, weights = self.A, self.noise.weights(self.y)
        subsets = [slice(k, None, _SUBSETS) for k in range(_SUBSETS)]
        parts = [
            ct.Projector(dataclasses.replace(A.scan, angles=A.scan.angles[s]), A.grid)
            for s in subsets
        ]
        curvature = A.T(weights * A(torch.ones(A.grid.shape))) + 2 * _BETA * (4 + 4 / math.sqrt(2))
        x = ahead = self.solve(ct.ConjugateGradient(0, 0))
        for step, (views, part) in zip(
            range(n * _SUBSETS), itertools.cycle(zip(subsets, parts, strict=True))
        ):
            cost = ct.PWLS(part, _PENALTY, _BETA)(
                ahead.requires_grad_(), self.y[views], _SUBSETS * weights[views]
            )
            x, last = (
                ahead.detach() - torch.autograd.grad(cost, ahead)[0] / (2 * curvature),
                x.detach(),
            )
            ahead = x + step / (step + 3) * (x - last)
        return x

    def contenders(self) -> dict[str, Callable[[int], Tensor]]:
        hann = ct.FBP(self.A.scan, self.A.grid, "hann", 0.7)
        return {
            "CG, directional, from KL-PWLS (the default)": lambda n: self.solve(
                ct.ConjugateGradient(0, n)
            ),
            "the same from Hann FBP": lambda n: self.solve(
                ct.ConjugateGradient(0, n), hann(self.y)
            ),
            "the same from half resolution": self.from_coarse,
            "CG, circulant": lambda n: self.solve(ct.ConjugateGradient(0, n, "circulant")),
            "CG, Jacobi": lambda n: self.solve(ct.ConjugateGradient(0, n, "jacobi")),
            "ordered subsets with momentum": self.ordered_subsets,
            "coordinate descent": lambda n: self.solve(
                ct.CoordinateDescent(0, max(1, n // 4), nonnegative=False)
            ),
        }


@experiment("convergence")
def main(config: DictConfig) -> None:
    contest, rows = Contest(config), []
    tight = ct.ConjugateGradient(0, config.reference_iterations)
    with warnings.catch_warnings(action="ignore"):
        solution, _, exact, _ = kept(config, "solution", contest.with_gradient, tight)
    tissue = contest.truth > ct.WATER / 2

    def row(name: str, image: Tensor, taken: float) -> Row:
        distance = ct.evaluation.rmse(image, solution, tissue) / HU
        return {
            "method": name,
            "seconds": taken,
            "distance, HU": distance,
            "RMSE, HU": tissue_rmse(image, contest.truth),
        }

    for name, solve in contest.contenders().items():
        solve(1)
        rows += [row(name, *timed(solve, n)) for n in config.iterations]
    image, forward, gradient, backward = contest.with_gradient(None)
    error = 100 * (gradient - exact).norm() / exact.norm()
    stopped = [
        row("the default", *timed(contest.solve, None)),
        row("with gradients", image, forward) | {"backward, s": backward, "its error, %": error},
    ]
    figure, (axes,) = panels(1)
    curves(axes, rows, "seconds", "distance, HU", yscale="log")
    report(config, {"Against time": rows, "To the default accuracy": stopped}, figure)


if __name__ == "__main__":
    main()
