"""Total variation, users' own potentials, and modules as penalties."""

import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import TINY_GRID, TINY_SCAN, rand, relative_error
from torch import nn
from torch.nn.functional import conv2d, pad

import torchct as ct

A = ct.Projector(TINY_SCAN, TINY_GRID)
EXACT = ct.ConjugateGradient(1e-13, 5000)


def smooth_variation(x, delta, axes):
    steps = [x.diff(dim=a, append=x.narrow(a, -1, 1)) for a in range(-axes, 0)]
    root = (1 + sum(step**2 for step in steps) / delta**2).sqrt()
    return (2 * delta**2 * (root - 1)).sum(tuple(range(-axes, 0)))


class Ridges(nn.Module):
    def __init__(self, filters):
        super().__init__()
        self.filters = filters

    def forward(self, x):
        responses = conv2d(x.reshape(-1, 1, *x.shape[-2:]), self.filters.to(x), padding=1)
        return (0.01 + responses**2).sqrt().sum((1, 2, 3)).view(x.shape[:-2])


class Formula(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Potential(ct.Penalty):
    def __init__(self, psi):
        super().__init__()
        self.psi = psi

    def potential(self, t):
        return self.psi(t)


class Stronger(ct.Quadratic):
    def forward(self, x):
        return 10 * super().forward(x)


def data(*leading):
    y = A(rand(*leading, *TINY_GRID.shape) - 0.3)
    return y + 0.1 * torch.randn_like(y), 0.5 + rand(*y.shape)


def minimum(cost, start, bounded=False):
    def with_slope(x):
        value = cost((x := torch.tensor(x, requires_grad=True)).view(start.shape)).sum()
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    bounds = [(0 if bounded else None, None)] * start.numel()
    found = scipy.optimize.minimize(with_slope, start.flatten(), jac=True, bounds=bounds, tol=1e-16)
    return torch.from_numpy(found.x).view(start.shape)


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize(
    "solver",
    [EXACT, ct.ConjugateGradient(nonnegative=True), ct.CoordinateDescent(1e-12, 5000)],
    ids=["cg", "cg-nonnegative", "icd"],
)
def test_total_variation_is_its_formula(solver, axes):
    (y, w), penalty = data(2), ct.TotalVariation(0.05, axes)
    x = solver.solve(ct.PWLS(A, penalty, 20.0), y, w).value
    torch.testing.assert_close(penalty(x), smooth_variation(x, 0.05, axes))

    def cost(x):
        return (w * (A(x) - y) ** 2).sum() + 20 * smooth_variation(x, 0.05, axes).sum()

    assert relative_error(x, minimum(cost, 0 * x, solver.nonnegative)) < 1e-5


PENALTIES = {
    "ridges": lambda: Ridges(torch.randn(3, 1, 3, 3, dtype=torch.float64)),
    "volume": lambda: Formula(lambda x: smooth_variation(x, 0.2, 3)),
    "column": lambda: Formula(lambda x: x.pow(4).sum((-2, -1))[:, None]),
    "linear": lambda: Formula(lambda x: x.sum((-2, -1))),
    "own forward": Stronger,
    "uneven": lambda: Potential(lambda t: torch.where(t > 0, t * t, 20 * t * t)),
    "steep": lambda: Potential(lambda t: (8 * t).cosh() / 30),
}


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("name", PENALTIES)
def test_any_convex_penalty_is_minimised(name, nonnegative):
    (y, w), penalty = data(2), PENALTIES[name]()
    objective, solver = ct.PWLS(A, penalty, 0.7), ct.ConjugateGradient(nonnegative=nonnegative)
    solution = solver.solve(objective, y, w)

    def cost(x):
        return (w * (A(x) - y) ** 2).sum() + 0.7 * penalty(x).sum()

    x, costs = solution.value, solution.costs
    assert solution.converged.all() and solution.converged.ndim == (name != "volume")
    assert relative_error(x, minimum(cost, 0 * x, nonnegative)) < 1e-5
    assert (costs.diff(dim=0) <= 1e-12 * costs[0].abs()).all()
    assert objective(x, y, w).sum().item() == pytest.approx(cost(x).item())
    assert relative_error(solver.solve(objective, y.float(), w).value, x) < 4e-3


@pytest.mark.parametrize(
    "penalty",
    [Potential(lambda t: (50 * t * t).log1p()), Formula(lambda x: (9 * x).sin().sum((-2, -1)))],
)
def test_a_penalty_that_is_not_convex_descends_to_a_local_minimum(penalty):
    (y, w), objective = data(), ct.PWLS(A, penalty, 0.7)
    solution = ct.ConjugateGradient().solve(objective, y, w)
    assert solution.converged and (solution.costs.diff() <= 1e-12 * solution.costs[0]).all()
    hessian = torch.autograd.functional.hessian(lambda x: objective(x, y, w), solution.value)
    assert torch.linalg.eigvalsh(hessian.view(30, 30)).min() > 0
    nearest = minimum(lambda x: objective(x, y, w), solution.value)
    assert relative_error(solution.value, nearest) < 1e-5


@pytest.mark.parametrize(
    ("make", "setting"),
    [
        (Ridges, torch.linspace(-1, 1, 18).sin().view(2, 1, 3, 3)),
        (ct.TotalVariation, torch.tensor(0.2)),
        (lambda delta: ct.TotalVariation(delta, 3), torch.tensor(0.2)),
    ],
)
@pytest.mark.slow
def test_gradients_reach_a_penaltys_parameters(make, setting):
    def solve(y, w, beta, setting):
        return ct.ImagePWLS(A, ct.ExponentialNoise(1.0), beta, make(setting), EXACT)(y, w)

    inputs = [t.double().requires_grad_() for t in (*data(2), torch.tensor(0.7), setting)]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)


@given(
    st.sampled_from([ct.Huber, ct.Hyperbola]),
    st.sampled_from([2, 4, 8, 26, {(0, 2): 0.5, (2, -1): 1.0}]),
    st.tuples(st.integers(1, 3), st.integers(1, 6), st.integers(1, 20)),
    st.booleans(),
)
def test_the_compiled_pairs_agree_with_autograd(kind, neighbours, shape, wrap):
    y, beta = rand(*shape), rand(*shape[1:])
    objective = ct.PWLS(None, kind(0.2, neighbours, wrap), beta)
    x = ct.ConjugateGradient().solve(objective, y).value.requires_grad_()
    assert torch.autograd.grad(objective(x, y).sum(), x)[0].norm() < 1e-6 * y.norm()


@pytest.mark.parametrize(
    ("penalty", "settings", "cure"),
    [
        (Formula(lambda x: x * x), {}, "Sum over the image's axes"),
        (Formula(lambda x: x.detach().sum((-2, -1))), {}, "do not detach"),
        (nn.Sequential(nn.Dropout(), ct.Quadratic()), {}, r"\.eval\(\)"),
        (nn.Sequential(nn.BatchNorm1d(5), ct.Quadratic()), {}, "mixes items"),
        (Formula(lambda x: pad(x, (1, 1)).mul(0).sqrt().sum((-2, -1))), {}, "not finite"),
        (Stronger(), {"beta": rand(5, 6)}, "cannot be a map"),
        (Stronger(), {"solver": ct.CoordinateDescent()}, "nonnegative=True"),
    ],
)
def test_a_penalty_that_cannot_serve_is_refused(penalty, settings, cure):
    with pytest.raises(ValueError, match=cure):
        ct.ImagePWLS(A, ct.ExponentialNoise(1.0), penalty=penalty, **settings)(data(2)[0])


def test_an_objective_with_its_own_forward_is_refused():
    class Own(ct.PWLS):
        def forward(self, x, y, weights=None):
            return super().forward(x, y, weights) + x.square().sum((-2, -1))

    with pytest.raises(TypeError, match="into the penalty"):
        EXACT.solve(Own(A), data()[0])


def test_a_module_made_in_inference_mode_serves():
    (y, w), filters = data(), rand(2, 1, 3, 3)
    with torch.inference_mode():
        inferred = EXACT.solve(ct.PWLS(A, Ridges(filters.clone())), y, w).value
    assert torch.equal(inferred, EXACT.solve(ct.PWLS(A, Ridges(filters)), y, w).value)


def test_a_module_that_joins_slices_asks_for_their_neighbours():
    def reach(penalty):
        return ct.ImagePWLS(A, ct.ExponentialNoise(1.0), 1.0, penalty).needs.reach

    further = Stronger()
    further.needs = ct.Needs(reach=2)
    assert reach(PENALTIES["ridges"]()) == reach(Stronger()) == 0
    assert reach(PENALTIES["volume"]()) == reach(ct.Quadratic(26)) == reach(further) / 2 > 0
