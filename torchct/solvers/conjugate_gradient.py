"""Preconditioned conjugate gradients, linear or not."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchct.objectives.problem import Problem, add_up
from torchct.solvers.lattice import solve_lattice
from torchct.solvers.preconditioners import preconditioner
from torchct.solvers.solution import Solution, Steps, Stopping, follow

_LINE_STEPS = 3


def conjugate_gradient(
    problem: Problem, start: Tensor, stopping: Stopping, preconditioning: str | None
) -> Solution:
    compiled = solve_lattice(problem, start, stopping, preconditioning)
    return compiled or follow(_steps(problem, start, preconditioning), problem, stopping)


def _steps(problem: Problem, x: Tensor, preconditioning: str | None) -> Steps:
    """Polak-Ribiere, which on a quadratic is linear CG. A step costs one A and one A'."""
    mapped = problem.mapped(x)
    models = problem.models(mapped)
    gradient = problem.gradient(models)
    moving = yield x, partial(problem.cost, mapped), problem.norm(gradient)

    precondition = preconditioner(preconditioning, problem, mapped, [h for _, h in models])
    scaled = precondition(gradient)
    direction, progress = -scaled, problem.total(gradient * scaled)
    while True:
        along = problem.mapped(direction)
        step = torch.where(moving, _line_search(problem, mapped, along, models), 0)
        x = x.addcmul(step, direction)
        mapped = [u.addcmul(step, v) for u, v in zip(mapped, along, strict=True)]
        models = problem.models(mapped)
        previous, gradient = gradient, problem.gradient(models)
        moving = yield x, partial(problem.cost, mapped), problem.norm(gradient)

        scaled = precondition(gradient)
        memory = _ratio(problem.total((gradient - previous) * scaled), progress).clamp(min=0)
        direction, progress = memory * moving * direction - scaled, problem.total(gradient * scaled)


def _line_search(
    problem: Problem,
    mapped: Sequence[Tensor],
    along: Sequence[Tensor],
    models: Sequence[tuple[Tensor, Tensor]],
) -> Tensor:
    """Step to the foot of parabolas that lie above the cost, so that it never rises."""

    def on_line(model: tuple[Tensor, Tensor], v: Tensor) -> tuple[Tensor, Tensor]:
        return problem.total(model[0] * v), problem.total(model[1] * v * v)

    def to_foot(parabolas: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
        return -_ratio(add_up(p[0] for p in parabolas), add_up(p[1] for p in parabolas))

    first = [on_line(model, v) for model, v in zip(models, along, strict=True)]
    step = to_foot(first)
    for _ in range(0 if problem.quadratic else _LINE_STEPS - 1):
        step = step + to_foot(
            [
                (slope + step * h, h) if term.quadratic else on_line(term.model(u + step * v), v)
                for term, u, v, (slope, h) in zip(problem.terms, mapped, along, first, strict=True)
            ]
        )
    return step


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    return torch.where(denominator != 0, numerator / denominator, 0)
