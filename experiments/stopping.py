"""The default solve in float32 against a tight one in float64, over dose, beta and pixel size."""

import dataclasses
import itertools
from typing import Any

import torch
from helpers.cases import ge_geometry
from helpers.common import Row, experiment, kept, report
from helpers.figures import panels
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct

_TIGHT = ct.ConjugateGradient(1e-12, 5000)
_ERRORS = "image / noise", "y, %", "weights, %", "beta, %"


class Sample:
    """The shoulder phantom, shrunk to a pixel size, with `depth` as its largest line integral."""

    def __init__(self, size: int, pixel: float, depth: float, photons: float, penalty: str) -> None:
        scan, grid = ge_geometry(size)
        lengths = "channel_pitch", "source_to_center", "source_to_detector"
        shrunk: dict[str, Any] = {k: getattr(scan, k) * pixel / grid.spacing for k in lengths}
        scan = dataclasses.replace(scan, offset=0.25, **shrunk)
        self.A = ct.Projector(scan, ct.Grid(grid.shape, pixel))
        image = ct.phantoms.shoulder().image(grid)
        density = depth / self.A(image).max().item()
        self.truth, self.noise = density * image, ct.ExponentialNoise(1 / photons)
        self.y = self.noise.sample(self.A(self.truth))
        self.weights = self.noise.weights(self.y)
        delta = () if penalty == "Quadratic" else (0.02 * density * ct.WATER,)
        self.penalty = getattr(ct, penalty)(*delta)

    def solve(self, y: Tensor, weights: Tensor, beta: Any, solver: Any = None) -> Tensor:
        return ct.ImagePWLS(self.A, self.noise, beta, self.penalty, solver)(y, weights)

    def best_beta(self) -> float:
        """Of least squared error, within a factor of 2."""

        def error(beta: float) -> float:
            return (self.solve(self.y, self.weights, beta) - self.truth).norm().item()

        beta = self.weights.median().item() * self.A.grid.spacing**2
        for factor in 2, 0.5:
            while error(beta * factor) < error(beta):
                beta *= factor
        return beta

    def gradients(self, beta: float, dtype: torch.dtype, solver: Any) -> tuple[Tensor, ...]:
        """Of the squared error."""
        given = self.y, self.weights, torch.tensor(beta)
        y, weights, strength = (t.to(dtype, copy=True).requires_grad_() for t in given)
        image = self.solve(y, weights, strength, solver)
        loss = (image - self.truth).square().sum()
        return image.detach(), *torch.autograd.grad(loss, (y, weights, strength))

    def errors(self, beta: float) -> list[float]:
        image, *exact = self.gradients(beta, torch.float64, _TIGHT)
        noise = image - self.solve(self.A(self.truth.double()), self.weights, beta, _TIGHT)
        distance = (self.solve(self.y, self.weights, beta) - image).norm() / noise.norm()
        pairs = zip(self.gradients(beta, torch.float32, None)[1:], exact, strict=True)
        return [distance.item(), *(100 * ((a - b).norm() / b.norm()).item() for a, b in pairs)]


def cells(
    config: DictConfig, penalty: str, photons: float, pixel: float, depth: float
) -> list[Row]:
    sample = Sample(config.size, pixel, depth, photons, penalty)
    best, setting = sample.best_beta(), {"penalty": penalty, "photons": photons, "pixel, mm": pixel}
    return [
        setting | {"beta / best": k} | dict(zip(_ERRORS, sample.errors(k * best), strict=True))
        for k in config.betas
    ]


@experiment("stopping")
def main(config: DictConfig) -> None:
    rows: list[Row] = []
    for penalty, photons, sample in itertools.product(
        config.penalties, config.photons, config.samples
    ):
        settings = penalty, photons, sample.pixel, sample.depth
        rows += kept(config, "-".join(map(str, settings)), cells, config, *settings)
    worst = [
        {"cells": f"{key} {value:{'' if key == 'penalty' else 'g'}}"}
        | {name: max(row[name] for row in rows if row[key] == value) for name in _ERRORS}
        for key in ("penalty", "photons", "pixel, mm", "beta / best")
        for value in dict.fromkeys(row[key] for row in rows)
    ]
    figure, all_axes = panels(len(_ERRORS))
    for axes, name in zip(all_axes, _ERRORS, strict=True):
        axes.loglog([row["photons"] for row in rows], [row[name] for row in rows], ".")
        axes.set(xlabel="photons", ylabel=name)
    report(config, {"Every cell": rows, "The worst cells": worst}, figure)


if __name__ == "__main__":
    main()
