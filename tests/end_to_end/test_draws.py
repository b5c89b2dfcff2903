"""Draws about a solution."""

import pytest
import torch
from small_problems import JACOBI, NOISE, TINY, TRUTH, A, M, Y
from support import rand, relative_error
from torch import nn

import torchct as ct


@pytest.mark.slow
@pytest.mark.parametrize("noise_only", [False, True])
@pytest.mark.parametrize("penalty", [ct.Quadratic(), nn.Sequential(ct.Quadratic())])
def test_draws_have_the_dense_covariance(penalty, noise_only):
    y, w = rand(8, 9), rand(8, 9)
    data = M.T * w.flatten() @ M
    roughness = torch.autograd.functional.hessian(lambda x: ct.Quadratic()(x.view(5, 6)), M[0]) / 2
    inverse = (data + 3 * roughness).inverse()
    expected = inverse @ data @ inverse if noise_only else inverse
    method, y = ct.ImagePWLS(TINY, NOISE, 3.0, penalty, JACOBI), y.float().expand(500, 8, 9)
    draws = method.sample(y, 8, w, noise_only=noise_only).flatten(0, 1)
    assert (draws.flatten(1).std(0) / expected.diag().sqrt() - 1).abs().max() < 0.05
    assert relative_error(draws.flatten(1).T.cov(), expected) < 0.1
    assert (draws.mean(0) - method(y[0], w)).abs().max() < 0.1 * draws.std(0).max()


@torch.inference_mode()
def test_draws_of_the_noise_alone_match_repeated_scans_whatever_the_weights():
    method = ct.ImagePWLS(A, NOISE, 1e6, ct.Hyperbola(0.01), max_weight=30.0)
    repeats, draws = (
        method(NOISE.sample(A(TRUTH).expand(6, -1, -1))),
        method.sample(Y, 6, noise_only=True),
    )
    assert draws.var(0).mean().item() == pytest.approx(repeats.var(0).mean().item(), rel=0.2)


def test_draws_repeat_with_their_generator_and_keep_to_the_bounds():
    solver = ct.ConjugateGradient(nonnegative=True)
    method = ct.ImagePWLS(A, NOISE, 1e6, ct.TotalVariation(1e-3), solver)
    one, other = (method.sample(Y, 2, generator=torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(one, other) and one.min() == 0 and not torch.equal(*one)
