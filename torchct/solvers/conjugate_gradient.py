"""Preconditioned conjugate gradients, linear or not, and with or without bounds on x."""

import copy
import itertools
from dataclasses import replace

import torch
from torch import Tensor

from torchct._parameters import can_inspect
from torchct.objectives.problem import Problem, add_up
from torchct.objectives.terms import Outline, Tilt
from torchct.operators.maps import Identity
from torchct.solvers.accuracy import gauge
from torchct.solvers.anderson import anderson_steps
from torchct.solvers.bounds import Bounds
from torchct.solvers.lattice import solve_lattice
from torchct.solvers.line_search import line_search, ratio
from torchct.solvers.preconditioners.preconditioner import Preconditioner
from torchct.solvers.running import running_term
from torchct.solvers.running_roughness import RunningRoughness
from torchct.solvers.running_terms import (
    RunningMappedTerm,
    RunningTerm,
)
from torchct.solvers.solution import Iterate, Solution, Steps, Stopping, follow
from torchct.solvers.state import State

# A variable counts as held at a bound if this share of its Jacobi step would take it there.
_NEAR = 0.1
# At these iterations the preconditioner is fitted again, to x's edges and to what is held.
_REFITS, _BOUNDED_REFITS = (25, 50, 80, 130, 200, 400), (4, 25, 80)
_REACH = 2.0  # times the last step: how far a direction must stay within the bounds
# A penalty that spares edges curves far less than the parabolas that bound it, and a filter
# overshoots in the data's stiffest directions. At full strength, noise would be the last to settle.
_OF_ITS_STIFFNESS = 0.25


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
    if compiled:
        return compiled
    fit = RunningMappedTerm(problem.terms[0], problem, x := bounds.clamped(start))
    precondition = Preconditioner(preconditioning, problem, fit)
    state, is_cg = State(problem, x, fit, precondition), problem.symmetric or bounds.is_box
    steps = _steps(state, stopping, bounds) if is_cg else anderson_steps(state, stopping)
    del x, state  # A volume is large.
    return follow(steps, problem, stopping)


def resumed(state: State, problem: Problem, stopping: Stopping, bounds: Bounds) -> Solution:
    """Go on from a state, with a problem that has the same data."""
    if bounds.support is not None:
        problem = replace(problem, free=bounds.support.expand_as(state.x))
    state = state.for_problem(problem, bounds.clamped(state.x))
    return follow(_steps(state, stopping, bounds, is_resumed=True), problem, stopping)


def perturbed(
    state: State, problem: Problem, stopping: Stopping, bounds: Bounds, change: Tensor
) -> Solution:
    """Return where a state's x would lie, if the object that gave the data had this `change`.

    The cost is tilted to make x its exact minimum, so what x has yet to converge does not show.
    Variables that press on a bound stay there.
    """
    x, fit = state.x, state.fit
    others = (running_term(term, problem, x).gradient() for term in problem.terms[1:])
    gradient, free = add_up([fit.gradient(), *others]), bounds.free(x)
    if bounds.is_box and free is not None:
        free = free & ~bounds.pressed(x, -_NEAR * gradient * state.precondition.inverse_diagonal)[0]
    tilted = replace(problem.plus(Tilt(Identity(), gradient)), free=free)
    # The changed image misfits the changed data just as x does the data.
    return resumed(replace(state, x=x + tilted.held(change)), tilted, stopping, Bounds())


def _steps(start: State, stopping: Stopping, bounds: Bounds, is_resumed: bool = False) -> Steps:
    """Take Polak-Ribiere steps, which on a quadratic are linear CG. Each costs an A and an A'.

    Within bounds it runs on the free variables, while those that press on a bound head straight
    for it (Bertsekas 1982). The direction is then bent so that twice the last step stays feasible.
    """
    problem, x, fit, precondition = start.problem, start.x, start.fit, start.precondition
    del start
    terms = [fit, *(running_term(term, problem, x) for term in problem.terms[1:])]
    bounded, (first_refit, *later_refits) = bounds.is_box, _BOUNDED_REFITS

    def refit(free: Tensor | None) -> None:
        outlines = [o for running in terms[1:] for o in _outlines(running, x, precondition)]
        precondition.fit(outlines, free, bounded)

    def state() -> State:
        return State(problem, x, copy.copy(fit), precondition)

    if is_resumed and bounded:  # What is held shows from the start.
        first_refit = 0
    else:
        refit(problem.free)
    error = gauge(problem, stopping, fit, precondition)

    def cost() -> Tensor:
        return add_up(running.cost() for running in terms)

    reach = torch.full_like(problem.total(x), _REACH)
    direction, previous, progress = problem.zero, problem.zero, torch.zeros_like(reach)
    moved = None
    for iteration in itertools.count():
        gradient = whole = problem.held(add_up(running.gradient() for running in terms))
        if bounded:
            jacobi = whole * precondition.inverse_diagonal
            pressed, settled = bounds.pressed(x, -_NEAR * jacobi)
            if iteration in (first_refit, *later_refits):
                refit(problem.held(~pressed))
            gradient, gap = whole * ~pressed, x - settled
            scaled = torch.where(pressed, gap / reach, precondition(gradient))
            slope = problem.norm(torch.where(pressed, gap * precondition.diagonal, whole))
        else:
            if iteration in _REFITS and not problem.quadratic:
                refit(problem.free)
            scaled, slope = precondition(gradient), problem.norm(gradient)
        shown = settled if bounded and iteration else x
        moving = yield Iterate(shown, cost, slope, error(x, moved, gradient, scaled), state)

        memory = ratio(problem.dot(gradient - previous, scaled), progress).clamp(min=0)
        previous, progress = gradient, problem.dot(gradient, scaled)
        direction = (memory * direction).sub_(scaled)
        if bounded:
            direction = bounds.bent(x, torch.where(pressed, -scaled, direction), reach)
        if bounded or not problem.quadratic:
            downhill = problem.dot(direction, whole) < 0
            if not (can_inspect(downhill) and downhill.all()):
                restart = bounds.bent(x, -jacobi, reach) if bounded else -scaled
                direction = direction.where(downhill, restart)

        step = line_search(terms, direction, moving, reach if bounded else None)
        x = x.addcmul(step, direction)
        moved = None if stopping.share is None else step.abs() * problem.norm(direction)
        if bounded:
            x, reach = bounds.clamped(x), (_REACH * step).maximum(reach / 4).where(step > 0, reach)
        for running in terms:
            running.move(step, x)


def _outlines(running: RunningTerm, x: Tensor, precondition: Preconditioner) -> list[Outline]:
    term = running.term
    if precondition.lumps and isinstance(running, RunningRoughness):
        outlines = [running.outline()]
    else:
        outlines = term.outlines(term.map(x))
    if term.quadratic or not precondition.filters:
        return outlines
    return [Outline(_OF_ITS_STIFFNESS * o.diagonal, o.response) for o in outlines]
