"""Every module in every mode of differentiation: it agrees with differences, or it raises."""

from dataclasses import replace

import pytest
import torch
import torch.autograd.forward_ad as fw
from support import TINY_GRID, TINY_SCAN, relative_error
from torch import func, nn
from torch.autograd import grad

import torchct as ct

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script:FutureWarning")
A, NOISE = ct.Projector(TINY_SCAN, TINY_GRID), ct.ExponentialNoise(0.5)
TIGHT = ct.ConjugateGradient(1e-13, 3000, "jacobi")
RANDOM = torch.Generator().manual_seed(0)
Y, DY = torch.rand(2, *TINY_SCAN.shape, dtype=torch.float64, generator=RANDOM) + 1
X, DX = torch.rand(2, *TINY_GRID.shape, dtype=torch.float64, generator=RANDOM)
RIDGES = ct.RidgePrior(0.1, 2, 3).double().requires_grad_(False)
LEAKY = ct.Detector(2.0, crosstalk=ct.Crosstalk())
THAWED = ct.Projector(replace(TINY_SCAN, offset=nn.Parameter(torch.tensor(0.2))), TINY_GRID)


class Scaled:
    def __init__(self, gain):
        self.gain = gain

    def __call__(self, x):
        return self.gain * A(x)

    def T(self, y):
        return A.T(self.gain * y)


class Smooth(nn.Module):
    def forward(self, x):
        return (1 + x.diff() ** 2).sqrt().sum((-2, -1))


def shifted(offset):
    return replace(TINY_SCAN, offset=offset)


def solved(a, b, penalty, solver=TIGHT):
    return ct.ImagePWLS(A, NOISE, b.exp(), penalty, solver)(Y + a * DY)


# Each is a function of two numbers, so that mixed derivatives show. It has the modes that it names.
FIRST = {"reverse", "forward"}
SECOND = FIRST | {"reverse over reverse", "forward over reverse", "reverse over forward"}
FUNC = {"func.jacrev", "func.jacfwd", "func.hessian", "jacrev of jacfwd", "func.vmap"}
EVERY = SECOND | FUNC | {"third order"}
MODULES = {
    "Projector": (lambda a, b: A((X + a * DX) ** b), EVERY),
    "FBP": (lambda a, b: ct_fbp((Y + a * DY) ** b), EVERY),
    "learnable projector's data": (
        lambda a, b: THAWED((X + a * DX) ** b),
        EVERY - {"forward over reverse"},
    ),
    "tridiagonal": (
        lambda a, b: ct.solve_tridiagonal(a * Y[:, 1:], 5 + b * Y, -Y[:, 1:], Y),
        EVERY,
    ),
    "penalty": (lambda a, b: ct.Hyperbola(b)(X + a * DX) / 9, EVERY),
    "ridge prior": (lambda a, b: RIDGES((X + a * DX) ** b), EVERY),
    "objective": (lambda a, b: ct.PWLS(A, ct.Hyperbola(0.3), b)(X + a * DX, Y) / 1e3, EVERY),
    "objective, own operator": (lambda a, b: ct.PWLS(Scaled(2))((X + a * DX) ** b, Y) / 1e3, EVERY),
    "Wiener": (lambda a, b: ct.WienerFilter(ct.ExponentialNoise(b / 99))(Y + a * DY), EVERY),
    "ICMPWLS": (lambda a, b: ct.ICMPWLS(NOISE, b)(Y + a * DY), {"reverse"}),
    "crosstalk": (
        lambda a, b: ct.CrosstalkPWLS(LEAKY, b, solver=TIGHT)(torch.stack([Y, Y + a * DY])),
        SECOND,
    ),
    "unrolled": (lambda a, b: ct.ProximalLayer(A, b, steps=3)(X, Y + a * DY, b * DY), EVERY),
    "unrolled, hyperbola": (
        lambda a, b: ct.ProximalLayer(A, 1.0, None, ct.Hyperbola(0.3), b, steps=3)(X, Y + a * DY),
        EVERY,
    ),
    "SSIM": (
        lambda a, b: ct.evaluation.ssim((Y + a * DY).repeat(2, 2) ** b, Y.repeat(2, 2)),
        EVERY,
    ),
    "KLPWLS": (lambda a, b: ct.KLPWLS(NOISE, b)(Y + a * DY), EVERY),
    "filter": (lambda a, b: ct.MeanPreservingFilter(b)(Y + a * DY), {"reverse"}),
    "SliceKLPWLS": (
        lambda a, b: ct.SliceKLPWLS(NOISE, b, solver=TIGHT)(torch.stack([Y, Y * Y + a * DY, DY])),
        SECOND,
    ),
    "hyperbola": (lambda a, b: solved(a, b, ct.Hyperbola(b / 9)), SECOND),
    "total variation": (lambda a, b: solved(a, b, ct.TotalVariation(0.1)), SECOND),
    "ridges": (lambda a, b: solved(a, b, RIDGES), SECOND),
    "own penalty": (lambda a, b: solved(a, b, Smooth()), SECOND),
    "bounded": (lambda a, b: solved(a, b, None, replace(TIGHT, upper=b / 3)), SECOND),
    "descent": (lambda a, b: solved(a, b, None, ct.CoordinateDescent(1e-14, 9000)), SECOND),
    "likelihood": (
        lambda a, b: ct.PenalisedLikelihood(A, ct.PoissonCounts(9.0), b, None, TIGHT)(Y + a * DY),
        SECOND,
    ),
    "proximal": (lambda a, b: ct.ProximalLayer(A, b, TIGHT)(X * a, Y, Y + a * DY), SECOND),
    "denoiser": (
        lambda a, b: ct.PlugAndPlay(A, NOISE, lambda x: (b * x).roll(1, -1).tanh(), 2.0, TIGHT)(
            Y + a * DY
        ),
        SECOND,
    ),
    "own operator": (
        lambda a, b: TIGHT.solve(ct.PWLS(Scaled(2), beta=b), Y + a * DY).value,
        SECOND,
    ),
    "own operator's gain": (lambda a, b: TIGHT.solve(ct.PWLS(Scaled(b)), Y + a * DY).value, FIRST),
    "geometry": (lambda a, b: ct.Projector(shifted(b), TINY_GRID)(X + a * DX), {"reverse"}),
    "FBP's angles": (
        lambda a, b: ct.FBP(replace(TINY_SCAN, angles=TINY_SCAN.angles + b), TINY_GRID)(Y + a * DY),
        {"reverse"},
    ),
    "vectors": (
        lambda a, b: ct.Projector(replace(FLAT, detector=FLAT.detector + b), TINY_GRID)(X + a * DX),
        {"reverse"},
    ),
    "a solve's geometry": (
        lambda a, b: ct.ImagePWLS(ct.Projector(shifted(b), TINY_GRID), NOISE, 1.0, None, TIGHT)(
            Y + a * DY
        ),
        {"reverse"},
    ),
}
ct_fbp, FLAT = ct.FBP(TINY_SCAN, TINY_GRID), replace(TINY_SCAN, detector="flat").vectors()
AT, ALONG = torch.tensor([[0.3, 0.7], [0.6, -0.8]], dtype=torch.float64)


def reverse(f, p, again=False):
    p = p if p.requires_grad else p.clone().requires_grad_()
    return grad(f(p), p, create_graph=again)[0]


def forward(f, p):
    with fw.dual_level():
        return fw.unpack_dual(f(fw.make_dual(p, ALONG))).tangent


def slope(f):
    return lambda p: reverse(f, p, again=True) @ ALONG


MODES = {
    "reverse": (1, reverse),
    "forward": (1, forward),
    "reverse over reverse": (2, lambda f, p: reverse(slope(f), p)),
    "forward over reverse": (2, lambda f, p: forward(lambda p: reverse(f, p), p.requires_grad_())),
    "reverse over forward": (2, lambda f, p: reverse(lambda p: forward(f, p), p)),
    "third order": (3, lambda f, p: reverse(slope(slope(f)), p)),
    "func.jacrev": (1, lambda f, p: func.jacrev(f)(p)),
    "func.jacfwd": (1, lambda f, p: func.jacfwd(f)(p)),
    "func.hessian": (2, lambda f, p: func.hessian(f)(p) @ ALONG),
    "jacrev of jacfwd": (2, lambda f, p: func.jacrev(func.jacfwd(f))(p) @ ALONG),
    "jacfwd of jacfwd": (2, lambda f, p: func.jacfwd(func.jacfwd(f))(p) @ ALONG),
    "func.vmap": (1, lambda f, p: func.vmap(func.grad(f))(p.repeat(2, 1))[1]),
}


QUICK = "Projector", "tridiagonal", "unrolled", "hyperbola", "geometry"


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in MODULES],
)
def test_each_mode_is_right_or_raises(name):
    module, modes = MODULES[name]

    def f(p):
        return (module(*p) + 0.5).sin().sum()

    h, faults = 1e-6, {}
    first = torch.stack([f(AT + step) - f(AT - step) for step in h * torch.eye(2).double()]) / 2 / h
    h = 1e-3
    ahead, here, behind = (reverse(f, AT + k * h * ALONG) for k in (1, 0, -1))
    expected = {1: first, 2: (ahead - behind) / (2 * h), 3: (ahead - 2 * here + behind) / h**2}
    for mode, (order, take) in MODES.items():
        try:
            found = take(f, AT.clone())
        except NotImplementedError as error:
            faults |= {mode: error} if mode in modes else {}
            continue
        true = expected[order].detach() @ ALONG if found.ndim == 0 else expected[order].detach()
        if not (error := relative_error(found.detach(), true)) < (1e-5, 1e-3, 1e-2)[order - 1]:
            faults[mode] = error
    assert not faults


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [ct.Hyperbola(0.1), RIDGES])
def test_a_solve_passes_gradgradcheck(penalty):
    def solve(y, weights, beta):
        return ct.ImagePWLS(A, NOISE, beta, penalty, TIGHT)(y, weights)

    inputs = [t.clone().requires_grad_() for t in (Y, DY, AT[0])]
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True, check_fwd_over_rev=True)


@pytest.mark.parametrize("tangents", [False, True])
def test_a_derivative_to_the_data_has_a_gradient_to_the_geometry(tangents):
    def sensitivity(offset):
        method = ct.ImagePWLS(ct.Projector(shifted(offset), TINY_GRID), NOISE, 1.0, None, TIGHT)
        f = lambda p: method(Y + p[0] * DY).square().sum()  # noqa: E731
        return forward(f, AT) if tangents else slope(f)(AT)

    expected = (sensitivity(0.7 + 1e-6) - sensitivity(0.7 - 1e-6)).item() / 2e-6
    assert reverse(sensitivity, AT[1]).item() == pytest.approx(expected, rel=1e-5)
