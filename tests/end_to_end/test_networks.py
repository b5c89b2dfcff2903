"""Solves and geometry as parts of a network, and the ways to build them."""

import copy
import math
from dataclasses import replace
from importlib.resources import files

import pytest
import torch
from small_problems import GRID, NOISE, SCAN, TIGHT, TRUTH, A, W, Y
from support import TINY_GRID, TINY_SCAN, rand, relative_error
from torch import nn
from torch.testing import assert_close

import torchct as ct


@pytest.mark.parametrize(
    "penalty", [None, ct.Hyperbola(1e-3), ct.RidgePrior.pretrained(delta=1e-3)]
)
def test_default_second_derivatives_are_within_two_percent(penalty):
    def curvature(dtype, solver):
        y, log_beta = (t.to(dtype, copy=True).requires_grad_() for t in (Y, torch.tensor(14.0)))
        image = ct.ImagePWLS(A, NOISE, log_beta.exp(), penalty, solver)(y)
        (slope,) = torch.autograd.grad((image - TRUTH).square().sum(), y, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), (y, log_beta))

    pairs = zip(curvature(torch.float32, None), curvature(torch.float64, TIGHT), strict=True)
    assert max(relative_error(*pair) for pair in pairs) < 0.02


def test_a_stated_accuracy_shortens_both_solves_in_training(projections):
    def trained(accuracy):
        projections.clear()
        solver, y = ct.ConjugateGradient(accuracy=accuracy), Y.clone().requires_grad_()
        image = ct.ImagePWLS(A, NOISE, 1e6, solver=solver)(y)
        forward = len(projections)
        (image - TRUTH).square().sum().backward()
        return forward, len(projections) - forward, y.grad

    (*rough, guess), (*usual, gradient) = trained(0.5), trained(None)
    assert all(a < 0.7 * b for a, b in zip(rough, usual, strict=True))
    assert torch.cosine_similarity(guess.flatten(), gradient.flatten(), 0) > 0.8


def test_a_functional_call_keeps_its_geometry_for_the_backward_pass():
    def solving(offset):
        projector = ct.Projector(replace(TINY_SCAN, offset=offset), TINY_GRID)
        return ct.ImagePWLS(projector, ct.ExponentialNoise(1.0), 1.0, None, TIGHT)

    offset, y = torch.tensor(1.0, requires_grad=True), rand(8, 9).requires_grad_()
    other = solving(nn.Parameter(torch.tensor(0.0)))
    images = torch.func.functional_call(other, {"projector.offset": offset}, y), solving(offset)(y)
    assert_close(*(torch.autograd.grad(x.square().sum(), (offset, y)) for x in images))


def test_a_penalty_may_hold_the_data():
    class Fit(nn.Module):
        def forward(self, x):
            return ct.PWLS(A, beta=1e6)(x, Y, W)

    solution = ct.ImagePWLS(A, NOISE, 1.0, Fit()).solve(Y, 0 * W)
    assert solution.converged
    assert relative_error(solution.value, ct.ImagePWLS(A, NOISE, 1e6)(Y, W)) < 0.003


def test_geometry_freezes_thaws_moves_and_saves_as_any_parameter():
    offset = nn.Parameter(torch.tensor(0.5), requires_grad=False)
    frozen, x = ct.Projector(replace(TINY_SCAN, offset=offset), TINY_GRID), rand(5, 6)
    assert not frozen(x).requires_grad and list(frozen.state_dict()) == ["offset"]
    frozen.load_state_dict({})  # as 0.2.0 saved it
    thawed = copy.deepcopy(frozen).double().requires_grad_()
    thawed.load_state_dict({"offset": torch.tensor(1.0)})
    thawed(x).square().sum().backward()
    assert (frozen.scan.offset, thawed.scan.offset) == (0.5, 1) and offset.grad is None
    assert thawed.offset.grad.dtype == torch.float64 and thawed.offset.grad != 0


def test_a_moved_module_follows_the_plain_tensors_that_are_learned():
    offset, beta = (torch.tensor(1.0, requires_grad=True) for _ in range(2))
    projector = ct.Projector(replace(TINY_SCAN, offset=offset), TINY_GRID)
    moved, x, y = ct.PWLS(projector, beta=beta).double(), rand(5, 6), rand(8, 9)
    offset.data.fill_(0.5), beta.data.fill_(3)
    expected = ct.PWLS(ct.Projector(replace(TINY_SCAN, offset=0.5), TINY_GRID), beta=3.0)
    assert_close(moved(x, y), expected(x, y))


def test_deepinvs_physics_copies_and_has_fbp():
    pytest.importorskip("deepinv")
    scan = replace(SCAN, offset=nn.Parameter(torch.tensor(0.0)))
    physics, y = ct.learning.deepinv_physics(ct.Projector(scan, GRID)), Y[None, None]
    twin = copy.deepcopy(physics)
    twin.projector.offset.data.fill_(0.25)
    assert_close(twin(TRUTH[None, None])[0, 0], A(TRUTH))
    assert_close(twin.A_dagger(y, fbp=True), ct.FBP(SCAN, GRID)(y))
    assert twin.fbp(y, "hann").requires_grad


def test_lodopabs_arrays_have_x_down_their_rows():
    scan, grid = ct.learning.lodopab_geometry()
    image = torch.zeros(grid.shape)
    image[100, 300] = 1
    x, y = ((index + 0.5) * 260 / 362 - 130 for index in (100, 300))
    angles, seen = (torch.arange(1000) + 0.5) * math.pi / 1000, ct.Projector(scan, grid)(image)
    places = (seen * torch.linspace(-256, 256, 513)).sum(1) / seen.sum(1) * 260 * 2**0.5 / 513
    assert (places - x * angles.cos() - y * angles.sin()).abs().max() < 0.3


@pytest.mark.parametrize("name", ["fbp", "kl_pwls", "wiener", "edge_pwls", "learned_pwls"])
def test_a_built_method_is_the_one_that_reconstruct_runs(name):
    beta = {} if name in ("fbp", "wiener") else {"beta": 1e6}
    module = ct.build_method(name, SCAN, GRID, NOISE, **beta)
    given = {} if name == "fbp" else beta | {"noise": NOISE}
    image = module(Y) if module.needs.gives == "image" else ct.FBP(SCAN, GRID)(module(Y))
    result = ct.reconstruct(Y, SCAN, GRID, method=name, correct=False, **given)
    assert relative_error(image, result.image) < 0.01


def test_every_shipped_method_builds_or_says_what_it_lacks():
    names = {path.name[:-5] for path in (files("torchct.configs") / "method").iterdir()}
    for name in names - {"auto", "default"}:
        assert isinstance(ct.build_method(name, SCAN, GRID, NOISE), nn.Module)
    for name, words in ("auto", "Name a method"), ("poisson", "noise model"), ("nope", "one of"):
        with pytest.raises(ValueError, match=words):
            ct.build_method(name, SCAN, GRID)
