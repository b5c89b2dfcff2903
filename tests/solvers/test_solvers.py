"""Every solver against every objective, with dense float64 algebra and scipy as the judges."""

import itertools
import math
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import GRIDS, SCANS, TINY_GRID, TINY_SCAN, matrix_of, rand, relative_error

import torchct as ct


class LogCosh(ct.Quadratic):
    def __init__(self, delta, **settings):
        super().__init__(**settings)
        self.delta = delta

    def potential(self, t):
        return 2 * self.delta**2 * torch.cosh(t / self.delta).log()


class RunningSum:
    """A user's operator that autograd cannot see into."""

    def __call__(self, x):
        return torch.from_numpy(x.numpy().cumsum(-1))

    def T(self, y):
        return torch.from_numpy(y.numpy()[..., ::-1].cumsum(-1)[..., ::-1].copy())


DELTA = 0.15
POTENTIALS = {
    "quadratic": (ct.Quadratic, lambda t: t**2),
    "huber": (
        lambda **k: ct.Huber(DELTA, **k),
        lambda t: torch.where(t.abs() < DELTA, t**2, 2 * DELTA * t.abs() - DELTA**2),
    ),
    "hyperbola": (
        lambda **k: ct.Hyperbola(DELTA, **k),
        lambda t: 2 * DELTA**2 * ((1 + (t / DELTA) ** 2).sqrt() - 1),
    ),
    "qggmrf": (
        lambda **k: ct.QGGMRF(DELTA, 1.2, **k),
        lambda t: t**2 / (1 + ((t.abs() + 1e-30) / DELTA) ** 0.8),
    ),
    "ggmrf": (lambda **k: ct.GGMRF(1.6, **k), lambda t: t.abs() ** 1.6),
    "user": (lambda **k: LogCosh(DELTA, **k), lambda t: 2 * DELTA**2 * (t / DELTA).cosh().log()),
}
OPERATORS = {
    "identity": None,
    "user": RunningSum(),
    **{m: ct.Projector(TINY_SCAN, TINY_GRID, m) for m in ("joseph", "siddon", "strip")},
}
OBJECTIVES = [
    *(("identity", "quadratic", n) for n in (2, 4, 8, 26)),
    *((model, "quadratic", 8) for model in ("joseph", "siddon", "strip", "user")),
    *(("joseph", name, 8) for name in POTENTIALS if name != "quadratic"),
    ("identity", "huber", 4),
    ("identity", "ggmrf", 4),
    ("joseph", "hyperbola", 26),
]
EXACT = {"tol": 1e-14, "max_iter": 5000}
SOLVERS = {
    **{
        f"cg-{p}": ct.ConjugateGradient(**EXACT, preconditioner=p)
        for p in (None, "jacobi", "circulant", "directional", "auto")
    },
    "cg-nonnegative": ct.ConjugateGradient(**EXACT, nonnegative=True),
    "gs": ct.CoordinateDescent(**EXACT, nonnegative=False),
    "sor": ct.CoordinateDescent(**EXACT, nonnegative=False, relaxation=1.4),
    "icd-nonnegative": ct.CoordinateDescent(**EXACT),
}


def pairs_of(shape, neighbours):
    """Every pair once, by looking at all of them."""
    for (i, a), (j, b) in itertools.combinations(enumerate(np.ndindex(shape)), 2):
        gap = tuple(abs(p - q) for p, q in zip(a, b, strict=True))
        if neighbours >= 8 and max(gap) == 1:
            yield i, j, 1 / math.hypot(*gap)
        elif neighbours < 8 and gap == (0, 1):
            yield i, j, 1.0
        elif neighbours == 4 and gap in ((1, 0), (shape[0] - 1, 0)):
            yield i, j, 0.25


def case(operator_name, neighbours, batch=()):
    operator, shape = OPERATORS[operator_name], ((3,) if neighbours == 26 else ()) + TINY_GRID.shape
    x = rand(*batch, *shape) + torch.linspace(-1.2, 0.5, shape[-1])  # below 0 on the left
    y = x if operator is None else operator(x)
    return operator, shape, y + 0.1 * torch.randn_like(y), 0.5 + rand(*y.shape)


@pytest.mark.parametrize("solver_name", SOLVERS)
@pytest.mark.parametrize(("operator_name", "potential", "neighbours"), OBJECTIVES)
def test_solvers_descend_to_the_minimum(solver_name, operator_name, potential, neighbours):
    solver, (make, psi) = SOLVERS[solver_name], POTENTIALS[potential]
    operator, shape, y, weights = case(operator_name, neighbours)
    objective = ct.PWLS(operator, make(neighbours=neighbours), beta=0.7)
    is_cg, bounded = solver_name.startswith("cg"), solver_name.endswith("nonnegative")
    if (is_cg and potential == "ggmrf") or (not is_cg and operator_name == "user"):
        with pytest.raises(ValueError, match="Use QGGMRF" if is_cg else "Use ConjugateGradient"):
            solver.solve(objective, y, weights)
        return

    A = matrix_of(operator or (lambda x: x), shape)
    i, j, w = map(torch.from_numpy, map(np.array, zip(*pairs_of(shape, neighbours), strict=True)))

    def cost(x):
        return weights.flatten() @ (A @ x - y.flatten()) ** 2 + 0.7 * w @ psi(x[i] - x[j])

    def with_slope(x):
        value = cost(x := torch.tensor(x, requires_grad=True))
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    n = A.shape[1]
    if potential == "quadratic":
        D = (torch.eye(n)[i] - torch.eye(n)[j]) * (0.7 * w).sqrt()[:, None]
        root = weights.flatten().sqrt()
        system = torch.cat([root[:, None] * A, D]), torch.cat([root * y.flatten(), 0 * w])
        bounds = 0 if bounded else -np.inf, np.inf
        expected = scipy.optimize.lsq_linear(*(t.numpy() for t in system), bounds, "bvls", 1e-14).x
    else:
        settings = {"bounds": [(0 if bounded else None, None)] * n, "tol": 1e-16}
        expected = scipy.optimize.minimize(with_slope, np.zeros(n), jac=True, **settings).x

    solution = solver.solve(objective, y, weights)
    x, costs = solution.value, solution.costs
    assert solution.converged and len(costs) == solution.iterations + 1
    assert relative_error(x.flatten(), expected) < (1e-8 if potential == "quadratic" else 1e-6)
    assert (costs.diff() <= 1e-13 * costs[0]).all()
    assert costs[-1].item() == pytest.approx(cost(x.flatten()).item(), rel=1e-10)
    assert objective(x, y, weights).item() == pytest.approx(cost(x.flatten()).item(), rel=1e-12)
    assert not bounded or ((x == 0).any() and (x >= 0).all())


@pytest.mark.parametrize("solver_name", ["cg-auto", "cg-nonnegative", "gs", "icd-nonnegative"])
@pytest.mark.parametrize(
    ("operator_name", "neighbours", "beta_shape", "penalty", "settings"),
    [
        ("identity", 4, (5, 6), ct.Quadratic, ()),
        ("identity", 26, (2,), ct.Huber, (DELTA,)),
        ("joseph", 8, (), ct.Quadratic, ()),
        ("joseph", 8, (2,), ct.Hyperbola, (DELTA,)),
        ("strip", 8, (2, 5, 6), ct.QGGMRF, (DELTA, 1.3)),
        ("siddon", 8, (), LogCosh, (DELTA,)),
    ],
)
def test_gradients(solver_name, operator_name, neighbours, beta_shape, penalty, settings):
    operator, _, y, weights = case(operator_name, neighbours, (2,))

    def solve(y, weights, beta, *settings):
        objective = ct.PWLS(operator, penalty(*settings, neighbours=neighbours), beta)
        return SOLVERS[solver_name].solve(objective, y, weights).value

    inputs = y, weights, 0.5 + rand(*beta_shape), *torch.tensor(settings, dtype=torch.float64)
    inputs = [t.clone().requires_grad_() for t in inputs]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True, check_forward_ad=not settings)


def test_gradients_pass_a_users_operator_and_reach_its_own_parameters():
    class Scaled(RunningSum):
        def __init__(self, gain):
            self.gain = gain

        def __call__(self, x):
            return self.gain * super().__call__(x)

        def T(self, y):
            return (self.gain * y).flip(-1).cumsum(-1).flip(-1)

    def solve(y, gain):
        objective = ct.PWLS(RunningSum() if gain is None else Scaled(gain))
        return SOLVERS["cg-auto"].solve(objective, y).value

    y, gain = rand(2, 3).requires_grad_(), (1 + rand(3)).requires_grad_()
    assert torch.autograd.gradcheck(solve, (y, None)) and torch.autograd.gradcheck(solve, (y, gain))


@pytest.mark.parametrize("model", ["joseph", "siddon", "strip"])
@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize("grid", GRIDS)
def test_the_running_residual_has_the_projectors_own_weights(scan, grid, model):
    A = ct.Projector(SCANS[scan], GRIDS[grid], model)
    objective, y = ct.PWLS(A, beta=0.1), A(rand(*A.grid.shape))
    solution = ct.CoordinateDescent(tol=0, max_iter=2).solve(objective, y)
    assert solution.costs[-1].item() == pytest.approx(
        objective(solution.value, y).item(), rel=1e-10
    )


@pytest.mark.parametrize("solver", [ct.ConjugateGradient(), ct.CoordinateDescent()])
@pytest.mark.parametrize(("operator_name", "neighbours"), [("identity", 4), ("joseph", 8)])
def test_items_converge_apart_and_restart_warm(solver, operator_name, neighbours):
    operator, _, y, weights = case(operator_name, neighbours, (3,))
    y[2], beta = 0, torch.tensor([0.1, 10.0, 1.0])

    def solve(n, **start):
        objective = ct.PWLS(operator, ct.Quadratic(neighbours), beta[n])
        return solver.solve(objective, y[n], weights[n], **start)

    together = solve(slice(None))
    assert together.converged.all() and len(together.iterations.unique()) == 3
    for n in range(3):
        torch.testing.assert_close(together.value[n], solve(n).value)
    assert solve(slice(None), start=together.value).iterations.max() <= 1
    assert solve(slice(0)).value.shape == (0, 5, 6)


@pytest.mark.parametrize("solver", [ct.ConjugateGradient, ct.CoordinateDescent])
def test_stopping_short_warns(solver):
    operator, _, y, _ = case("joseph", 8)
    with pytest.warns(ct.ConvergenceWarning, match="max_iter"):
        assert not solver(1e-9, 2).solve(ct.PWLS(operator), y).converged
    with warnings.catch_warnings(action="error"):
        assert solver(0, 2).solve(ct.PWLS(operator), y).iterations == 2
    with pytest.warns(ct.ConvergenceWarning, match="gradient"):
        solver(0, 2).solve(ct.PWLS(operator), y.requires_grad_())


@pytest.mark.parametrize("solver", [ct.ConjugateGradient(), ct.CoordinateDescent()])
@pytest.mark.parametrize("beta", [0.0, 1.0])
def test_unseen_pixels_and_rays_of_no_weight_stay_finite(solver, beta):
    A = ct.Projector(ct.ParallelBeam([0.0], 4), ct.Grid((6, 12)))
    y, weights = torch.tensor([[1.0, math.nan, 2.0, 1.0]]), torch.tensor([1.0, 0.0, 1.0, 1.0])
    assert solver.solve(ct.PWLS(A, beta=beta), y, weights).value.isfinite().all()


def test_the_graph_does_not_grow_with_the_iterations():
    operator, _, y, _ = case("joseph", 8)

    def saved(iterations):
        sizes = []
        with (
            torch.autograd.graph.saved_tensors_hooks(
                lambda t: sizes.append(t.numel()) or t, lambda t: t
            ),
            warnings.catch_warnings(action="ignore"),
        ):
            ct.ConjugateGradient(0, iterations).solve(ct.PWLS(operator), y.requires_grad_())
        return sum(sizes)

    assert saved(10) == saved(200) > 0


def test_what_has_no_gradient_says_so():
    y = rand(4, 5).requires_grad_()
    with pytest.raises(ValueError, match="QGGMRF"):
        ct.CoordinateDescent().solve(ct.PWLS(penalty=ct.GGMRF()), y)
    x = ct.ConjugateGradient().solve(ct.PWLS(), y).value
    for _ in range(2):
        (x,) = torch.autograd.grad(x.square().sum(), y, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivatives only"):
        x.sum().backward()
    with pytest.raises(NotImplementedError, match=r"torch\.func"):
        torch.func.grad(lambda y: ct.ConjugateGradient().solve(ct.PWLS(), y).value.sum())(y)


@given(st.integers(1, 19), st.integers(1, 19), st.booleans(), st.floats(-2, 5))
def test_multigrid_agrees_with_the_torch_path_on_any_shape(rows, columns, wrap, log_beta):
    objective = ct.PWLS(None, ct.Quadratic(4, wrap), 10**log_beta)
    y, weights = rand(rows, columns), 0.1 + rand(rows, columns)
    fast, plain = (
        ct.ConjugateGradient(preconditioner=p).solve(objective, y, weights)
        for p in ("auto", "circulant")
    )
    assert relative_error(fast.value, plain.value) < 1e-7 and fast.iterations < 40
