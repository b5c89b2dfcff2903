"""PyTorch's habits."""

import copy
import dataclasses
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import TINY_GRID, TINY_SCAN, disc, matrix_of, rand, relative_error
from torch import nn
from torch.testing import assert_close

import torchct as ct

A, FBP = ct.Projector(TINY_SCAN, TINY_GRID), ct.FBP(TINY_SCAN, TINY_GRID)


def learnable(value):
    return nn.Parameter(torch.tensor(value))


def noise():
    return ct.ExponentialNoise(torch.full((9,), 0.01), learnable(1.0))


METHODS = {
    "kl": lambda **_: ct.KLPWLS(noise(), learnable(3.0)),
    "icm": lambda **_: ct.ICMPWLS(noise(), learnable(3.0)),
    "slices": lambda **k: ct.SliceKLPWLS(noise(), learnable(3.0), **k),
    "image": lambda **k: ct.ImagePWLS(A, noise(), learnable(90.0), ct.Huber(learnable(0.1)), **k),
    "wiener": lambda **_: ct.WienerFilter(noise()),
    "filter": lambda **_: ct.MeanPreservingFilter(learnable(1.0)),
    "crosstalk": lambda **k: ct.CrosstalkPWLS(
        ct.Detector(learnable(2.0), crosstalk=ct.Crosstalk()), 1.0, **k
    ),
}


@pytest.mark.parametrize("name", METHODS)
def test_methods_copy_move_and_run_in_every_mode(name):
    method, y = METHODS[name](), 1 + torch.rand(3, *TINY_SCAN.shape)
    with torch.inference_mode():
        inferred = method(y).clone()
    expected = method(y).detach()
    assert relative_error(inferred, expected) < 2e-3  # with gradients, a solve goes further
    with torch.autocast("cpu", torch.bfloat16):
        under_autocast = method(y)
    under_autocast.square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad != 0 for p in method.parameters())

    blank = METHODS[name]()
    for value in blank.state_dict().values():
        value *= 2
    blank.load_state_dict(method.state_dict())
    with ThreadPoolExecutor(2) as callers:
        copies = blank, method, method, copy.deepcopy(method), pickle.loads(pickle.dumps(method))
        for result in under_autocast, *callers.map(lambda module: module(y), copies):
            assert_close(result, expected)
    assert relative_error(method.to(torch.float64)(y.double()).detach(), expected) < 1e-3


@pytest.mark.parametrize("name", ["kl", "slices", "image", "wiener", "crosstalk"])
def test_the_torch_path_never_reads_a_value_back(name):
    method = METHODS[name](solver=ct.ConjugateGradient(tol=0, max_iter=2)).to("meta")
    y = torch.empty(3, *TINY_SCAN.shape, device="meta", requires_grad=True)
    method(y).sum().backward()
    assert y.grad.is_meta


def through_everything(x):
    y = A(x)
    return A.T(y) + FBP(ct.solve_tridiagonal(y[..., 1:], 30 + y * y, -y[..., 1:], y))


def test_torch_func():
    x, v = rand(3, 5, 6), rand(5, 6)
    jacobian = torch.autograd.functional.jacobian(through_everything, x[0])
    assert_close(torch.func.vmap(through_everything, -1)(x.movedim(0, -1)), through_everything(x))
    assert_close(torch.func.jacrev(through_everything)(x[0]), jacobian)
    assert_close(torch.func.jvp(through_everything, (x[0],), (v,))[1], (jacobian * v).sum((2, 3)))
    per_item = torch.func.vmap(torch.func.grad(lambda x: through_everything(x).sum()))(x)
    assert_close(per_item[0], jacobian.sum((0, 1)))


def with_a_solve(x):
    return 2 * ct_image(ct_kl(A(x).sin()))


ct_kl, ct_image = METHODS["kl"](), METHODS["image"]()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("function", [through_everything, with_a_solve])
def test_torch_compile(function):
    compiled = torch.compile(
        function, fullgraph=function is through_everything, backend="aot_eager"
    )
    x = rand(2, 5, 6).requires_grad_()
    found, expected = compiled(x), function(x)
    assert_close(found, expected)
    assert_close(
        *(torch.autograd.grad(result.square().sum(), x)[0] for result in (found, expected))
    )


@pytest.mark.parametrize(
    ("make", "detector", "arc"),
    [
        (ct.Projector, "arc", 6.0),
        (lambda *g: ct.Projector(*g, "strip").T, "flat", 6.0),
        (lambda *g: ct.FBP(*g, "hann"), "arc", 5.6),
        (lambda *g: ct.FBP(*g, interpolation="area"), "flat", 3.9),
        (
            lambda *g: ct.ImagePWLS(
                ct.Projector(*g), ct.ExponentialNoise(1.0), 1.0, solver=ct.ConjugateGradient(1e-14)
            ),
            "arc",
            6.0,
        ),
    ],
)
def test_gradients_to_the_geometry(make, detector, arc):
    data = rand(*(TINY_GRID if make is ct.Projector else TINY_SCAN).shape)

    def apply(angles, pitch, source, distance, offset):
        return make(ct.FanBeam(angles, 9, pitch, source, distance, detector, offset), TINY_GRID)(
            data
        )

    inputs = [torch.linspace(0.1, arc, 8).double(), *torch.tensor([2.3, 30, 55, 0.8]).double()]
    assert torch.autograd.gradcheck(
        apply, [t.clone().requires_grad_() for t in inputs], fast_mode=True
    )


def test_a_learnable_offset_is_registered_and_followed():
    offset, x = learnable(0.0), rand(5, 6)
    moving = ct.Projector(dataclasses.replace(TINY_SCAN, offset=offset), TINY_GRID)
    offset.data += 0.5
    assert list(moving.parameters()) == [offset] and not A.state_dict()
    assert torch.equal(
        copy.deepcopy(moving)(x),
        ct.Projector(dataclasses.replace(TINY_SCAN, offset=0.5), TINY_GRID)(x),
    )
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(moving(x).sum(), offset, create_graph=True)[0].backward()


@pytest.mark.parametrize(
    "solver", [ct.ConjugateGradient(1e-14), ct.CoordinateDescent(1e-14, nonnegative=False)]
)
def test_the_proximal_layer_equals_a_dense_solve(solver):
    inputs = z, y, w, strength = rand(5, 6), rand(8, 9), rand(8, 9), 5 + rand(5, 6)
    M, layer = matrix_of(A, (5, 6)), ct.ProximalLayer(A, 1.0, solver)
    system = M.T * w.flatten() @ M + strength.flatten().diag()
    expected = torch.linalg.solve(system, M.T @ (w * y).flatten() + (strength * z).flatten())
    assert relative_error(layer(*inputs).flatten(), expected) < 1e-11
    assert torch.autograd.gradcheck(layer, [t.requires_grad_() for t in inputs], fast_mode=True)


def test_pairs_are_seeded_and_match_their_augmented_image():
    sources, quiet = [disc(3.0), torch.rand(5, 6)], ct.ExponentialNoise(1e-12)
    pairs = ct.learning.LowDosePairs(
        sources, A, quiet, ct.learning.augmentation(), seed=1, length=4
    )
    state, (y, x) = torch.get_rng_state(), pairs[3]
    assert torch.equal(state, torch.get_rng_state()) and len(list(pairs)) == 4
    assert torch.equal(pairs[3][0], y) and not torch.equal(pairs[1][1], x)
    assert relative_error(y, A(x)) < 1e-4
    picture = ct.learning.preview(torch.full((3, 5, 6), ct.WATER), torch.zeros(3, 5, 6))
    assert picture.shape == (3, 16, 26) and picture[0, 3, 3] == pytest.approx(0.4)


def test_deepinv_inverts_the_projector():
    pytest.importorskip("deepinv")
    physics, x = ct.learning.deepinv_physics(A, tol=1e-10, max_iter=500), rand(2, 1, 5, 6)
    assert relative_error(A(physics.A_dagger(physics(x))), A(x)) < 1e-4
