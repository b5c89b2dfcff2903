"""Training a ridge prior by gradients through the solve."""

from collections.abc import Callable, Sequence
from dataclasses import astuple
from typing import Any

import torch
from torch import Tensor, nn

from torchct._findings import muted
from torchct._parameters import with_setting
from torchct.methods.scales import Scales
from torchct.objectives.ridges import RidgePrior, noise_ratio, suited
from torchct.solvers.iterative import ConjugateGradient, Solver

# Each solve goes on from the last, and a rough gradient will do.
_SOLVER = ConjugateGradient(0, 10)
_LOGARITHMS_RATE = 8  # times the taps'
_LARGEST_GRADIENT = 0.5

# A solve makes images from beta, the prior, a solver and a start.
Solve = Callable[[Tensor, RidgePrior, Solver, Tensor | None], Tensor]


class Lesson:
    """Scans, with a loss for each one's image. It keeps each one's image and best beta.

    In use, beta is sought for each scan. So a prior need only be good at its best beta.
    """

    def __init__(
        self, solve: Solve, scales: Sequence[Scales], loss: Callable[[Tensor], Tensor]
    ) -> None:
        self._solve, self._loss = solve, loss
        self.level, self.noise, self._curvature = torch.tensor([astuple(s) for s in scales]).T
        self.image: Tensor | None = None
        self.shift = torch.zeros(len(scales), requires_grad=True)  # of ln beta from the usual
        self._search = torch.optim.Rprop([self.shift], 0.4, step_sizes=(0.05, 0.5))

    def losses(self, prior: RidgePrior) -> Tensor:
        delta, strength = suited(prior, self.level, self.noise)
        penalty = with_setting(prior, "delta", delta) if prior.delta is None else prior
        beta = self._curvature * strength * self.shift.exp()
        with muted():
            if self.image is None:
                with torch.no_grad():
                    self.image = self._solve(beta, penalty, _SOLVER, None)
            image = self._solve(beta, penalty, _SOLVER, self.image)
        self.image = image.detach()
        return self._loss(image)

    def move_beta(self) -> None:
        self._search.step()
        self._search.zero_grad()

    def state_dict(self) -> dict[str, Any]:
        return {"image": self.image, "shift": self.shift.data, "search": self._search.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.image, self.shift.data = state["image"], state["shift"]
        self._search.load_state_dict(state["search"])


class Trainer:
    """Adam on the mean logarithm of the losses, at a rate that falls to 0 in so many steps."""

    def __init__(self, prior: RidgePrior, steps: int, rate: float) -> None:
        self.prior = prior.requires_grad_()
        rates = {"taps": rate, "exponents": rate}
        groups = [
            {"params": [value], "lr": rates.get(name, _LOGARITHMS_RATE * rate)}
            for name, value in prior.named_parameters()
        ]
        self.optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12)
        self.schedule = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimiser, steps)

    @torch.enable_grad()
    def step(self, lesson: Lesson) -> float:
        self.optimiser.zero_grad()
        (loss := lesson.losses(self.prior).log().mean() / 2).backward()
        if nn.utils.clip_grad_norm_(self.prior.parameters(), _LARGEST_GRADIENT).isfinite():
            self.optimiser.step()
            lesson.move_beta()
        self.schedule.step()
        return loss.item()


@torch.no_grad()
def strengthen(prior: RidgePrior, log_factor: float) -> None:
    prior.log_weights.add_(log_factor)
    prior.log_floors.add_(log_factor)


@torch.no_grad()
def take_in_betas(prior: RidgePrior, lessons: Sequence[Lesson]) -> None:
    """Make the prior's usual beta the lessons' best, without changing any lesson's objective."""
    shifts = torch.cat([lesson.shift for lesson in lessons])
    places = torch.cat([noise_ratio(lesson.level, lesson.noise) for lesson in lessons]).log()
    apart = places - places.mean()
    slope = (apart * shifts).sum() / (apart.square().sum() + 1)  # 0, if all are equally noisy
    mean = (shifts - slope * places).mean()
    strengthen(prior, mean.item())
    prior.exponents[1] += slope
    for lesson in lessons:
        lesson.shift -= mean + slope * noise_ratio(lesson.level, lesson.noise).log()
