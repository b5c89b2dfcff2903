"""The one rule by which gradients pass through every iterative solver.

At the solution, the cost's gradient g(x, settings) is 0 on the free variables. So there
dx = -H^-1 dg: one more solve, with the Hessian, however many iterations found x.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchct._derivatives import in_forward_mode
from torchct.objectives.problem import Problem
from torchct.objectives.terms import Tilt
from torchct.operators.maps import Identity
from torchct.solvers.bounds import Bounds
from torchct.solvers.conjugate_gradient import conjugate_gradient
from torchct.solvers.solution import ConvergenceWarning, Stopping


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
    pinned = bounds.pinned(x)
    mapped = problem.mapped(pinned)
    gradient = problem.gradient(problem.models(mapped))
    with without_gradients():
        hessian = problem.hessian([u.detach() for u in mapped], bounds.free(x))
    held = (tensor for term in problem.terms for tensor in term.tensors())
    versions = [(tensor, tensor._version) for tensor in held if not tensor.is_inference()]

    @without_gradients()
    def respond(push: Tensor) -> Tensor:
        if changed := [tuple(t.shape) for t, version in versions if t._version != version]:
            raise RuntimeError(
                f"A tensor of shape {changed[0]} that the solve used has been modified by an"
                " inplace operation since, so its gradient would be wrong. Call backward() first,"
                " or give the solve a clone."
            )
        push = hessian.held(push.detach())
        # Squares of a loss's tiny gradients would underflow.
        size = push.abs().amax(tuple(range(-problem.axes, 0)), keepdim=True)
        system = hessian.plus(Tilt(Identity(), push / torch.where(size > 0, size, 1)))
        with without_autocast(x):
            solution = conjugate_gradient(
                system, system.zero, replace(stopping, history=False), preconditioner
            )
        if stopping.tol > 0 and not x.is_meta and not solution.converged.all():
            warnings.warn(
                f"The gradient's own solve stopped short, after {solution.iterations.max()}"
                f" iterations at a residual of {solution.residual.max():.2g}, so the gradient is"
                " inexact. Raise max_iter.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return -size * solution.value

    joined = _AtOptimum.apply(gradient, x, respond)
    return joined if pinned is x else joined + (pinned - x)


@contextmanager
def without_gradients() -> Iterator[None]:
    with torch.no_grad(), torch.autograd.forward_ad._set_fwd_grad_enabled(False):
        yield


def without_autocast(x: Tensor) -> torch.autocast:
    return torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False)


class _AtOptimum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, _: Tensor, x: Tensor, respond: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.respond = respond
        return x.clone()

    @staticmethod
    def backward(ctx: Any, push: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "An iterative solve has first derivatives only: leave out create_graph=True."
            )
        return ctx.respond(push), None, None

    @staticmethod
    def jvp(ctx: Any, push: Tensor, *_: Tensor | None) -> Tensor:
        return ctx.respond(push)
