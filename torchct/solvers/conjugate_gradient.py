"""Preconditioned conjugate gradients, linear or not, and with or without bounds on x."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchct._parameters import can_inspect
from torchct.objectives.priors import Prior
from torchct.objectives.problem import Problem, add_up
from torchct.objectives.roughness import Roughness
from torchct.objectives.terms import Curvature, Outline, Term, Tilt
from torchct.solvers.accuracy import AgainstItself, AgainstNoise
from torchct.solvers.bounds import Bounds
from torchct.solvers.lattice import solve_lattice
from torchct.solvers.line_search import line_search, ratio
from torchct.solvers.preconditioners.preconditioner import Preconditioner
from torchct.solvers.running_roughness import RunningRoughness
from torchct.solvers.running_terms import (
    RunningCurvature,
    RunningMappedTerm,
    RunningPrior,
    RunningTerm,
)
from torchct.solvers.solution import Iterate, Solution, Steps, Stopping, follow

# A variable counts as held at a bound if this share of its Jacobi step would take it there.
_NEAR = 0.1
# At these iterations the preconditioner is fitted again, to x's edges and to what is held.
_REFITS, _BOUNDED_REFITS = (25, 50, 80, 130, 200, 400), (4, 25, 80)
_REACH = 2.0  # times the last step: how far a direction must stay within the bounds


def conjugate_gradient(
    problem: Problem,
    start: Tensor,
    stopping: Stopping,
    preconditioning: str | None,
    bounds: Bounds = Bounds(),  # noqa: B008
) -> Solution:
    if bounds.support is not None:
        problem = replace(problem, free=bounds.support.expand_as(start))
    compiled = None if bounds.is_box else solve_lattice(problem, start, stopping, preconditioning)
    steps = _steps(problem, bounds.clamped(start), stopping, preconditioning, bounds)
    return compiled or follow(steps, problem, stopping)


def _steps(
    problem: Problem, x: Tensor, stopping: Stopping, preconditioning: str | None, bounds: Bounds
) -> Steps:
    """Take Polak-Ribiere steps, which on a quadratic are linear CG. Each costs an A and an A'.

    Within bounds it runs on the free variables, while those that press on a bound head straight
    for it (Bertsekas 1982). The direction is then bent so that twice the last step stays feasible.
    """
    bounded, fit = bounds.is_box, RunningMappedTerm(problem.terms[0], problem, x)
    terms = [fit, *(_running(term, problem, x) for term in problem.terms[1:])]
    precondition = Preconditioner(preconditioning, problem, fit)

    def refit(free: Tensor | None) -> None:
        precondition.fit([o for t in terms[1:] for o in _outlines(t, x, precondition.lumps)], free)

    refit(problem.free)
    error = _gauge(problem, stopping, fit, precondition)

    def cost() -> Tensor:
        return add_up(running.cost() for running in terms)

    reach = torch.full_like(problem.total(x), _REACH if bounded else torch.inf)
    direction, previous, progress = problem.zero, problem.zero, torch.zeros_like(reach)
    moved = None
    for iteration in itertools.count():
        gradient = whole = problem.held(add_up(running.gradient() for running in terms))
        if bounded:
            jacobi = whole * precondition.inverse_diagonal
            pressed, settled = bounds.pressed(x, -_NEAR * jacobi)
            if iteration in _BOUNDED_REFITS:
                refit(problem.held(~pressed))
            gradient, gap = whole * ~pressed, x - settled
            scaled = torch.where(pressed, gap / reach, precondition(gradient))
            slope = problem.norm(torch.where(pressed, gap * precondition.diagonal, whole))
        else:
            if iteration in _REFITS and not problem.quadratic:
                refit(problem.free)
            scaled, slope = precondition(gradient), problem.norm(gradient)
        shown = settled if bounded and iteration else x
        moving = yield Iterate(shown, cost, slope, error(x, moved, gradient, scaled), fit.u)

        memory = ratio(problem.dot(gradient - previous, scaled), progress).clamp(min=0)
        previous, progress = gradient, problem.dot(gradient, scaled)
        direction = (memory * moving * direction).sub_(scaled)
        if bounded:
            direction = bounds.bent(x, torch.where(pressed, -scaled, direction), reach)
        if bounded or not problem.quadratic:
            downhill = problem.dot(direction, whole) < 0
            if not (can_inspect(downhill) and downhill.all()):
                restart = bounds.bent(x, -jacobi, reach) if bounded else -scaled
                direction = direction.where(downhill, restart)

        step = line_search(terms, direction, moving, reach)
        x, moved = x.addcmul(step, direction), step.abs() * problem.norm(direction)
        if bounded:
            x, reach = bounds.clamped(x), (_REACH * step).maximum(reach / 4).where(step > 0, reach)
        for running in terms:
            running.move(step, x)


def _outlines(running: RunningTerm, x: Tensor, lumped: bool) -> list[Outline]:
    if lumped and isinstance(running, RunningRoughness):
        return [running.outline()]
    return running.term.outlines(running.term.map(x))


def _running(term: Term, problem: Problem, x: Tensor) -> RunningTerm:
    on_cpu = x.device.type == "cpu"
    if isinstance(term, Roughness) and on_cpu and (potential := term.compiled_potential()):
        return RunningRoughness(term, problem, x, *potential)
    if isinstance(term, Prior):
        return RunningPrior(term, problem, x)
    if isinstance(term, Curvature):
        return RunningCurvature(term, problem, x)
    return RunningMappedTerm(term, problem, x)


def _gauge(
    problem: Problem, stopping: Stopping, fit: RunningMappedTerm, precondition: Preconditioner
) -> Callable[[Tensor, Tensor | None, Tensor, Tensor], Tensor | None]:
    """Return an error estimator that takes x, its last step's length and both gradients.

    These are the gradient before and after preconditioning.
    """
    if stopping.share is None:
        return lambda *_: None
    if isinstance(problem.terms[-1], Tilt):
        itself = AgainstItself(problem, stopping.share)
        return lambda z, *_: itself.error(z, fit.model[0])
    noise = AgainstNoise(problem, stopping.share, precondition.spread())

    def error(x: Tensor, moved: Tensor | None, gradient: Tensor, scaled: Tensor) -> Tensor:
        pull = scaled if precondition.name else gradient * precondition.inverse_diagonal
        return noise.error(x, moved, problem.norm(pull), lambda: fit.model)

    return error
