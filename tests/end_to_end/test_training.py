"""What a training loop may do to the modules, at their default settings."""

import gc
import re
from pathlib import Path

import pytest
import torch
from support import relative_error
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchct as ct

# The grid's corners lie outside the field of view.
SCAN, GRID = ct.FanBeam(64, 64, 13.0, 541.0, 949.0, offset=0.25), ct.Grid((48, 48), 9.5)
A, NOISE = ct.Projector(SCAN, GRID), ct.ExponentialNoise(1e-5)
TRUTH = ct.phantoms.shoulder().image(GRID)
Y = NOISE.sample(A(TRUTH), torch.Generator().manual_seed(0))


class Lorentzian(ct.Penalty):
    def potential(self, t):
        return 1e-4 * torch.log1p((t / 1e-2) ** 2)


@pytest.mark.parametrize(
    ("penalty", "nonnegative"),
    [
        (ct.Huber(4e-4), False),
        (ct.TotalVariation(4e-4), False),
        (ct.Hyperbola(4e-4), True),
        (nn.Sequential(ct.Hyperbola(4e-4)), False),
    ],
)
def test_default_gradients_are_within_a_percent(penalty, nonnegative):
    def gradients(dtype, *stopping):
        given = Y, NOISE.weights(Y), torch.tensor(3e6)
        y, w, beta = (t.to(dtype, copy=True).requires_grad_() for t in given)
        solver = ct.ConjugateGradient(*stopping, nonnegative=nonnegative)
        image = ct.ImagePWLS(A, NOISE, beta, penalty, solver)(y, w)
        return torch.autograd.grad((image - TRUTH).square().mean(), (y, w, beta))

    pairs = zip(gradients(torch.float32), gradients(torch.float64, 1e-11, 5000), strict=True)
    assert max(relative_error(*pair) for pair in pairs) < 0.01


@pytest.mark.parametrize(
    ("views", "shape", "rival", "share"),
    [
        (120, (96, 96), "circulant", 0.6),
        (120, (80, 112), "circulant", 0.6),
        (40, (96, 96), "jacobi", 1),
    ],
)
def test_the_default_preconditioner_needs_fewer_iterations(views, shape, rival, share):
    projector = ct.Projector(ct.ParallelBeam(views, 96, 4.4, offset=0.25), ct.Grid(shape, 4.4))
    y = NOISE.sample(projector(ct.phantoms.shoulder().image(projector.grid)))
    default, other = (
        ct.ImagePWLS(projector, NOISE, 1e6, solver=ct.ConjugateGradient(preconditioner=p)).solve(y)
        for p in ("auto", rival)
    )
    assert default.iterations < share * other.iterations


@pytest.mark.parametrize("spoilt", [65535.0, 1e30, torch.nan])
@pytest.mark.parametrize(
    "method",
    [
        ct.KLPWLS(NOISE),
        ct.SliceKLPWLS(NOISE),
        ct.ICMPWLS(NOISE),
        ct.ImagePWLS(A, NOISE, 1e7),
        ct.ImagePWLS(A, NOISE, 1e7, solver=ct.CoordinateDescent(0, 2), reestimate=True),
        lambda y, w: ct.ProximalLayer(A, 1e7)(TRUTH, y, w),
        lambda y, w: ct.ConjugateGradient().solve(ct.PWLS(None, ct.Quadratic(4), 99.0), y, w).value,
    ],
)
def test_a_sample_of_weight_0_has_no_effect(method, spoilt):
    y = Y.repeat(3, 1, 1)
    weights = NOISE.weights(y)
    weights[..., 30], weights[1, 7] = 0, 0
    assert torch.equal(method(y.where(weights > 0, spoilt), weights), method(y, weights))


@pytest.mark.parametrize("changed", ["weights", "beta", "delta"])
def test_a_tensor_changed_in_place_before_backward_raises(changed):
    tensors = {"weights": NOISE.weights(Y), "beta": torch.tensor(1e7), "delta": torch.tensor(1e-3)}
    method = ct.ImagePWLS(A, NOISE, tensors["beta"], ct.Hyperbola(tensors["delta"]))
    loss = method(Y.clone().requires_grad_(), tensors["weights"]).square().sum()
    tensors[changed].mul_(4)
    with pytest.raises(RuntimeError, match="inplace operation"):
        loss.backward()


@pytest.mark.parametrize(
    ("make", "value", "solver"),
    [
        (lambda q: ct.QGGMRF(1e-3, q), 2.7, None),
        (ct.GGMRF, 0.5, ct.CoordinateDescent()),
        (ct.Hyperbola, -1.0, None),
        (ct.TotalVariation, 0.0, None),
    ],
)
def test_a_learned_setting_stays_under_its_constructors_check(make, value, solver):
    method = ct.ImagePWLS(A, NOISE, 1e7, make(setting := nn.Parameter(torch.tensor(1.2))), solver)
    setting.data.fill_(value)
    with torch.no_grad(), pytest.raises(ValueError, match=f"must be .*, not {value:g}"):
        method(Y)


@pytest.mark.parametrize("penalty", [Lorentzian(), nn.Sequential(Lorentzian())])
def test_a_checkpoint_solves_once_more(penalty):
    method, calls, y = ct.ImagePWLS(A, NOISE, 1e8, penalty), [], Y.clone().requires_grad_()
    assert not method(Y).requires_grad
    image = checkpoint(lambda y: calls.append(1) or method(y), y, use_reentrant=False)
    gradients = (torch.autograd.grad(x.square().sum(), y)[0] for x in (image, method(y)))
    assert torch.equal(*gradients) and len(calls) == 2


def test_a_users_operator_changed_in_place_before_backward_raises():
    class Gain:
        def __init__(self):
            self.gain = torch.ones(64)

        def __call__(self, x):
            return self.gain * x

        T = __call__

    x = ct.ConjugateGradient().solve(ct.PWLS(gain := Gain()), Y.clone().requires_grad_()).value
    gain.gain.mul_(2)
    with pytest.raises(RuntimeError, match="inplace operation"):
        x.sum().backward()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_solution_of_0_is_reached_from_elsewhere(dtype):
    solution = ct.ConjugateGradient().solve(ct.PWLS(A, beta=1e3), 0 * Y.to(dtype), start=TRUTH)
    assert solution.converged and solution.value.norm() < 1e-4 * TRUTH.norm()


def test_f_may_be_one_value_an_item():
    f, y = torch.tensor([1e-5, 1e-3]), Y.repeat(2, 1, 1)
    for make in ct.KLPWLS, ct.WienerFilter, lambda noise: ct.ImagePWLS(A, noise, 1e7):
        by_item, shaped = (make(ct.ExponentialNoise(v))(y) for v in (f, f[:, None, None]))
        assert torch.equal(by_item, shaped)
    assert torch.equal(ct.ExponentialNoise(f).variance(torch.zeros(2, 3, 2))[0, 0], f)


def test_data_keep_their_device_whatever_the_default():
    for method in ct.KLPWLS(NOISE), ct.ImagePWLS(A, NOISE, 1e7):
        with torch.device("meta"):
            result = method(Y)
        assert torch.equal(result, method(Y))


@pytest.mark.filterwarnings("ignore")
def test_a_compiled_backward_pass_outlives_its_operator():
    x = TRUTH.clone().requires_grad_()
    loss = torch.compile(ct.Projector(SCAN, GRID), backend="aot_eager")(x).sum()
    gc.collect()
    torch.testing.assert_close(torch.autograd.grad(loss, x)[0], A.T(torch.ones_like(Y)))


def test_the_manuals_own_penalty_takes_metal():
    page, names = (Path(__file__).parents[2] / "docs/development.md").read_text(), {}
    exec(re.search(r"```python\n(class .*?)```", page, re.S)[1], {"ct": ct, "torch": torch}, names)
    metal = TRUTH.clone()
    metal[20:22, 20:22] = 0.1
    image = ct.ImagePWLS(A, NOISE, 1e6, names["LogCosh"]())(A(metal))
    assert relative_error(image, metal) < 0.1
