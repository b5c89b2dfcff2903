"""The proximal layer's fixed number of steps."""

import gc
import weakref
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch
from small_problems import GRID, SCAN, TIGHT, TINY, TRUTH, A, M, W, Y
from support import TINY_GRID, TINY_SCAN, rand, relative_error
from torch import nn
from torch.testing import assert_close

import torchct as ct


def test_unrolled_steps_minimise_over_the_krylov_space(projections):
    z, y, w = rand(5, 6).requires_grad_(), rand(8, 9), rand(8, 9)
    H = M.T * w.flatten() @ M + 2 * torch.eye(30)
    pull = M.T @ (w * y).flatten() + 2 * z.flatten() - H @ z.flatten()
    basis = torch.linalg.qr(torch.stack([H.matrix_power(n) @ pull for n in range(5)], 1)).Q
    expected = z.flatten() + basis @ torch.linalg.solve(basis.T @ H @ basis, basis.T @ pull)
    found = ct.ProximalLayer(TINY, 2.0, steps=5)(z, y, w)
    found.sum().backward()
    assert relative_error(found.flatten(), expected) < 1e-9 and len(projections) == 22


@pytest.mark.parametrize("penalty", [{}, {"penalty": ct.TotalVariation(1e-3), "beta": 1e6}])
def test_many_steps_reach_the_solve_and_keep_their_gradients_in_float32(penalty):
    found = []
    for settings in {"steps": 120}, {}:
        z = torch.stack([0.9 * TRUTH, 0 * TRUTH]).requires_grad_()
        with pytest.warns(match="more than 15") if settings else nullcontext():
            x = ct.ProximalLayer(A, 3e8, **penalty, **settings)(z, torch.stack([Y, 0 * Y]), W)
        found += [x, *torch.autograd.grad(x.square().sum(), z)]
    assert relative_error(found[0], found[2]) < 1e-4 and relative_error(found[1], found[3]) < 0.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("penalty", [{}, {"penalty": ct.Hyperbola(4e-4), "beta": 1e6}])
@pytest.mark.parametrize("weights", [W, W.mean().expand_as(W)])
@pytest.mark.parametrize("steps", [10, 15])
def test_rounding_does_not_spoil_the_gradient_of_steps_far_from_the_solve(penalty, weights, steps):
    gradients = []
    for dtype in torch.float32, torch.float64:
        z = ct.FBP(SCAN, GRID)(Y).to(dtype).requires_grad_()
        x = ct.ProximalLayer(A, 1e6, **penalty, steps=steps)(z, Y.to(dtype), weights.to(dtype))
        gradients += torch.autograd.grad((x - TRUTH).square().sum(), z)
    assert relative_error(*gradients) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("penalty", [{}, {"penalty": ct.TotalVariation(0.1), "beta": 2.0}])
def test_unrolled_steps_compile_once_for_any_projector_and_then_let_it_go(penalty):
    torch.compiler.reset()
    graphs, z, y = [], rand(2, 5, 6).requires_grad_(), rand(2, 8, 9)

    def counted(graph, inputs):
        return graphs.append(graph) or torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    step = torch.compile(lambda layer: layer(z, y, y), fullgraph=True, backend=counted)
    for offset in 0.0, 0.5:
        projector = ct.Projector(replace(TINY_SCAN, offset=offset), TINY_GRID)
        layer = ct.ProximalLayer(projector, nn.Parameter(torch.tensor(2.0)), steps=2, **penalty)
        results = step(layer), layer(z, y, y)
        assert_close(*(torch.autograd.grad(x.square().sum(), (z, layer.strength)) for x in results))
    living = weakref.ref(projector)
    del layer, projector, results
    gc.collect()
    assert len(graphs) == 1 and living() is None


@pytest.mark.parametrize(
    "settings", [{"solver": TIGHT}, {"penalty": ct.RidgePrior()}, {"penalty": ct.GGMRF()}]
)
def test_unrolled_steps_refuse_what_they_cannot_honour(settings):
    with pytest.raises(ValueError, match="steps"):
        ct.ProximalLayer(A, 1.0, steps=2, **settings)
