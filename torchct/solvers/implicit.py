"""The one rule by which gradients pass through every iterative solver.

At the solution, the cost's gradient g(x, settings) is 0 on the free variables. So there
dx = -H^-1 dg: one more solve, with the Hessian, however many iterations found x.

That is the derivative of a Newton step x - H^-1 g, in which H is held still. Each such step makes
one more order of derivative exact, so second derivatives come from taking the step twice.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchct._derivatives import in_forward_mode, refusing
from torchct.objectives.problem import Problem
from torchct.objectives.terms import Tilt
from torchct.operators.maps import Identity
from torchct.operators.user_map import UserMap
from torchct.solvers.bounds import Bounds
from torchct.solvers.conjugate_gradient import conjugate_gradient
from torchct.solvers.solution import ConvergenceWarning, Stopping

_Respond = Callable[[Tensor, bool], Tensor]
_SECOND_ONLY = (
    "An iterative solve has first and second derivatives only. ProximalLayer(steps=n) has all."
)


def wants_gradient(problem: Problem, bounds: Bounds) -> bool:
    if in_forward_mode():
        return True
    learns_bound = bounds.upper is not None and bounds.upper.requires_grad
    terms = (term.learnable(problem.zero) for term in problem.terms)
    return torch.is_grad_enabled() and (learns_bound or any(terms))


def with_gradient(
    x: Tensor, problem: Problem, bounds: Bounds, stopping: Stopping, preconditioner: str | None
) -> Tensor:
    """Return the solution x, joined to the graph of everything that the problem holds."""
    problem.check_differentiable()
    pinned = bounds.pinned(x)
    mapped = problem.mapped(pinned)
    gradient = problem.gradient(problem.models(mapped))
    with without_gradients():
        hessian = problem.hessian([u.detach() for u in mapped], bounds.free(x))
    respond = responding(problem, hessian, stopping, preconditioner)
    if isinstance(linear := problem.terms[0].map, UserMap):
        check = partial(linear.check_unchanged, linear.members(), x, mapped[0].detach())
        respond = partial(_after, check, respond)
    once = _NewtonStep.apply(gradient, pinned, respond)
    if not once.requires_grad:
        return once
    gradient = problem.gradient(problem.models(problem.mapped(once)))
    twice = _NewtonStep.apply(gradient, once, respond) + refusing(3, _SECOND_ONLY, once)
    return twice if in_forward_mode() else _AsFarAsNeeded.apply(once, twice)


def _after(check: Callable[[], None], respond: _Respond, push: Tensor, transposed: bool) -> Tensor:
    check()
    return respond(push, transposed)


def responding(
    problem: Problem, hessian: Problem, stopping: Stopping, preconditioner: str | None
) -> _Respond:
    """Return the function that applies -H^-1, or its transpose."""
    held = (tensor for term in problem.terms for tensor in term.tensors())
    versions = [(tensor, tensor._version) for tensor in held if not tensor.is_inference()]

    @without_gradients()
    def respond(push: Tensor, transposed: bool) -> Tensor:
        if changed := [tuple(t.shape) for t, version in versions if t._version != version]:
            raise RuntimeError(
                f"A tensor of shape {changed[0]} that the solve used has been modified by an"
                " inplace operation since, so its gradient would be wrong. Call backward() first,"
                " or give the solve a clone."
            )
        push = hessian.held(push.detach())
        # Squares of a loss's tiny gradients would underflow.
        size = push.abs().amax(tuple(range(-problem.axes, 0)), keepdim=True)
        system = hessian.transposed() if transposed else hessian
        system = system.plus(Tilt(Identity(), push / torch.where(size > 0, size, 1)))
        with without_autocast(push):
            solution = conjugate_gradient(
                system, system.zero, replace(stopping, history=False), preconditioner
            )
        if stopping.tol > 0 and not push.is_meta and not solution.converged.all():
            warnings.warn(
                f"The gradient's own solve stopped short, after {solution.iterations.max()}"
                f" iterations at a residual of {solution.residual.max():.2g}, so a gradient or a"
                " draw is inexact. Raise max_iter.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return -size * solution.value

    return respond


@contextmanager
def without_gradients() -> Iterator[None]:
    with torch.no_grad(), torch.autograd.forward_ad._set_fwd_grad_enabled(False):
        yield


def without_autocast(x: Tensor) -> torch.autocast:
    return torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False)


class _Response(torch.autograd.Function):
    """Applies -H^-1 or its transpose, as a constant matrix."""

    @staticmethod
    def forward(ctx: Any, push: Tensor, respond: _Respond, transposed: bool) -> Tensor:
        ctx.respond, ctx.transposed = respond, transposed
        ctx.set_materialize_grads(False)
        return respond(push, transposed)

    @staticmethod
    def backward(ctx: Any, push: Tensor | None) -> tuple[Tensor | None, None, None]:
        pulled = None if push is None else _Response.apply(push, ctx.respond, not ctx.transposed)
        return pulled, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Response.apply(tangent, ctx.respond, ctx.transposed)


class _NewtonStep(torch.autograd.Function):
    """Returns x, with the derivatives of x - H^-1 g. At the solution the step itself is 0."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, x: Tensor, respond: _Respond) -> Tensor:
        ctx.respond = respond
        ctx.set_materialize_grads(False)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, push: Tensor | None) -> tuple[Tensor | None, Tensor | None, None]:
        return None if push is None else _Response.apply(push, ctx.respond, True), push, None

    @staticmethod
    def jvp(ctx: Any, d_gradient: Tensor | None, d_x: Tensor | None, _: None) -> Tensor | None:
        if d_gradient is None:
            return d_x
        moved = _Response.apply(d_gradient, ctx.respond, False)
        return moved if d_x is None else moved + d_x


class _AsFarAsNeeded(torch.autograd.Function):
    """Sends a gradient through the second step only if it may be differentiated again."""

    @staticmethod
    def forward(ctx: Any, once: Tensor, twice: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        return once.clone()

    @staticmethod
    def backward(ctx: Any, push: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        return (None, push) if torch.is_grad_enabled() else (push, None)
