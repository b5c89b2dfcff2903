"""The ridge priors that torchct ships, trained on procedural images alone."""

import math
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from helpers.common import Row, experiment, report, settings_id
from helpers.figures import panels
from helpers.procedural import FINE, procedural
from omegaconf import DictConfig
from scipy.ndimage import binary_erosion, binary_fill_holes
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad
from tqdm import trange

import torchct as ct
from torchct._files import atomically
from torchct.learning.lessons import Lesson, Trainer, take_in_betas
from torchct.methods.scales import Scales

# In the loss. A small body has far more outline for its area than a real one.
_OUTLINE_AND_AIR = 0.2
_STEPS_A_CHECKPOINT = 50


@cache
def operators(size: int, views: int, width: float) -> tuple[ct.Projector, ct.Projector, ct.FBP]:
    """The solver's projector; one by strips on a finer grid, which simulates; and Hann FBP."""
    channels = 2 * math.ceil(0.53 * size / width)
    scan = ct.FanBeam(views, channels, 2 * width, 3.0 * size, 6.0 * size, "flat", 0.25)
    grid, fine = ct.Grid((size, size), 1.0), ct.Grid((FINE * size,) * 2, 1 / FINE)
    return ct.Projector(scan, grid), ct.Projector(scan, fine, "strip"), ct.FBP(scan, grid, "hann")


@torch.no_grad()
def lesson(config: DictConfig, n: int) -> Lesson:
    random = np.random.default_rng([config.seed, n])
    A, finely, hann = operators(config.size, *config.scans[n % len(config.scans)])

    def drawn(low: float, high: float) -> Tensor:
        return torch.from_numpy(random.uniform(low, high, (config.batch, 1, 1))).float()

    fine = torch.from_numpy(
        np.stack([procedural(config.size, random) for _ in range(config.batch)])
    )
    shapes, p = avg_pool2d(fine, FINE), finely(fine)
    density = drawn(*config.depths) / p.amax((1, 2), keepdim=True)
    p, truth = density * p, density * shapes
    # As within a larger body, which is thicker one way than the other.
    angles = A.scan.angles.float()[:, None]
    weights = (drawn(0, config.streaks) * (2 * angles + drawn(0, math.tau)).cos() - p).exp()
    scales = [Scales.of(data, trust, A, hann) for data, trust in zip(p, weights, strict=True)]
    shares = drawn(*map(math.log, config.noises)).exp().flatten().tolist()
    gains = [share * s.level / s.noise for share, s in zip(shares, scales, strict=True)]
    weights /= torch.tensor(gains)[:, None, None] ** 2
    y = p + torch.from_numpy(random.standard_normal(p.shape, np.float32)) * weights.rsqrt()
    scales = [
        replace(s, noise=s.noise * gain, curvature=s.curvature / gain**2)
        for s, gain in zip(scales, gains, strict=True)
    ]
    within = [binary_erosion(binary_fill_holes(x > 0.02), iterations=4) for x in shapes.numpy()]
    counted = torch.where(torch.from_numpy(np.stack(within)) & (shapes > 0.5), 1, _OUTLINE_AND_AIR)
    counted /= counted.sum((1, 2), keepdim=True) * density**2

    def solve(beta: Tensor, prior: ct.RidgePrior, solver: Any, start: Tensor | None) -> Tensor:
        return ct.ImagePWLS(A, ct.ExponentialNoise(1.0), beta, prior, solver)(y, weights, start)

    return Lesson(solve, scales, lambda x: ((x - truth).square() * counted).sum((1, 2)))


def train(config: DictConfig, name: str, prior: ct.RidgePrior, lessons: list[Lesson]) -> list[Row]:
    """It goes on from its checkpoint, if it has one."""
    steps = config.epochs[name] * len(lessons)
    trainer, losses = Trainer(prior, steps, config.learning_rate), list[float]()
    parts: list[Any] = [prior, trainer.optimiser, trainer.schedule, *lessons]
    checkpoint = Path(config.output) / f"checkpoint-{name}-{settings_id(config)}.pt"
    if checkpoint.exists():
        losses, *states = torch.load(checkpoint, weights_only=True)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    for step in trange(len(losses), steps, desc=name, leave=False):
        losses.append(trainer.step(lessons[step % len(lessons)]))
        if len(losses) % len(lessons) == 0:
            take_in_betas(prior, lessons)
        if len(losses) % _STEPS_A_CHECKPOINT == 0 or len(losses) == steps:
            with atomically(checkpoint) as path:
                torch.save([losses, *(part.state_dict() for part in parts)], path)
            prior.save(Path(config.output) / f"{name}.json", overwrite=True)
    means = torch.tensor(losses).view(-1, len(lessons)).mean(1).exp().tolist()
    return [{"prior": name, "epoch": n, "RMSE, %": 100 * mean} for n, mean in enumerate(means, 1)]


def relaxed(convex: ct.RidgePrior) -> ct.RidgePrior:
    """A weakly convex prior that begins at this one's filters, weights and widths."""
    prior = ct.RidgePrior(None, *convex.taps.shape[:2], convex=False)
    prior.load_state_dict(
        convex.state_dict() | {"bends": prior.bends.data, "most_bend": prior.most_bend}
    )
    return prior


@experiment("train_prior")
def main(config: DictConfig) -> None:
    torch.set_num_threads(1)  # the images are too small to gain from more
    lessons = [lesson(config, n) for n in trange(config.lessons, desc="scans", leave=False)]
    prior = ct.RidgePrior(None, config.filters, config.filter_size)
    rows = train(config, "convex", prior, lessons)
    rows += train(config, "weakly_convex", relaxed(prior), lessons)
    figure, (axes,) = panels(1)
    taps = pad(prior.taps.detach(), [1, 0, 1, 0], value=math.nan).split(8)
    axes.imshow(
        torch.cat([torch.cat(list(row), 1) for row in taps if len(row) == len(taps[0])]),
        cmap="RdBu",
    )
    axes.set(title="The convex prior's filters", xticks=[], yticks=[])
    report(config, {"The geometric mean error, of the main material": rows}, figure)


if __name__ == "__main__":
    main()
