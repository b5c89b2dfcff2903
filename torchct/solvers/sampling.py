"""Draws about a solution x, from the Gaussian that has the cost's curvature there.

With H half the Hessian, a draw is x + H^-1 f, for a random force f whose covariance is H.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchct.objectives.problem import Problem, add_up
from torchct.objectives.terms import Curvature, Term
from torchct.solvers.bounds import Bounds
from torchct.solvers.implicit import responding
from torchct.solvers.iterative import Solver, bounds_of, check_smooth
from torchct.solvers.solution import Stopping

_ACCURACY = 0.01  # relative, of each draw's departure from x
_LANCZOS_STEPS = 24


def draws_about(
    x: Tensor,
    solver: Solver,
    problem: Problem,
    draws: int,
    generator: torch.Generator | None,
    deviation: Tensor | None,
) -> Iterator[Tensor]:
    """Yield draws about a solution. Given the data's `deviation`, they show that noise alone."""
    check_smooth(problem, "A draw")
    noise_only = deviation is not None
    if not (noise_only or problem.symmetric):
        raise ValueError("A denoiser has no density to draw from. Pass noise_only=True.")
    bounds = bounds_of(solver, problem.zero)
    # Noise moves nothing that presses on a bound, but the truth need not lie there.
    free = (bounds if noise_only else Bounds(support=bounds.support)).free(x)
    hessian = problem.hessian(problem.mapped(x), free)
    stopping = Stopping(_ACCURACY, _ACCURACY, solver.max_iter)
    if solver.tol is not None:
        stopping = Stopping(solver.tol, None, solver.max_iter)
    respond = responding(problem, hessian, stopping, getattr(solver, "preconditioner", "auto"))
    for _ in range(draws):
        force = _random_force(hessian, deviation, generator)
        yield bounds.clamped(x + respond(force, False))


def _random_force(
    hessian: Problem, deviation: Tensor | None, generator: torch.Generator | None
) -> Tensor:
    """Return a force whose covariance is the Hessian, or else the force of the data's noise."""

    def noise(like: Tensor) -> Tensor:
        device = like.device if generator is None else generator.device
        return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=device).to(
            like
        )

    def force(term: Term) -> Tensor:
        if isinstance(term, Curvature):
            return _root_times(term.product, noise(hessian.zero), hessian)
        u = term.map(hessian.zero)
        return term.map.T(term.model(u)[1].relu().sqrt() * noise(u))

    if deviation is None:
        return add_up(map(force, hessian.terms))
    fit = hessian.terms[0]
    return fit.map.T(fit.model(deviation * noise(deviation))[0])


def _root_times(product: Callable[[Tensor], Tensor], v: Tensor, problem: Problem) -> Tensor:
    """Apply the square root of a matrix by Lanczos's method, taking negative curvature as 0."""
    size = problem.norm(v)
    basis, diagonal, beside = [v / size], [], list[Tensor]()
    for _ in range(_LANCZOS_STEPS):
        following = product(basis[-1])
        diagonal.append(problem.dot(following, basis[-1]))
        following = following - diagonal[-1] * basis[-1]
        following = following - beside[-1] * basis[-2] if beside else following
        beside.append(problem.norm(following))
        basis.append((following / beside[-1]).nan_to_num(0))
    small = torch.stack(diagonal, -1).diag_embed() + torch.stack(beside[:-1], -1).diag_embed(-1)
    values, vectors = torch.linalg.eigh(small)
    shares = (vectors * (values.relu().sqrt() * vectors[..., 0, :])[..., None, :]).sum(-1)
    return size * add_up(map(torch.mul, shares.unbind(-1), basis))
