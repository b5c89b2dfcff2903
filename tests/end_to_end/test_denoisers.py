"""Any denoiser as the prior."""

from functools import partial

import pytest
import torch
from small_problems import GRID, NOISE, SCAN, TIGHT, TINY, TRUTH, A, M, W, Y, blur
from support import matrix_of, rand, relative_error
from torch import nn

import torchct as ct


def test_a_lopsided_denoiser_gives_the_dense_fixed_point():
    def denoiser(x):
        return 0.9 * x.roll(1, -1)

    y, w, strength = rand(8, 9), rand(8, 9), 30 + 30 * rand(5, 6)
    system = M.T * w.flatten() @ M + strength.view(-1, 1) * matrix_of(
        lambda x: x - denoiser(x), (5, 6)
    )
    expected = torch.linalg.solve(system, M.T @ (w * y).flatten())
    method = ct.PlugAndPlay(TINY, NOISE, denoiser, strength, TIGHT)
    assert relative_error(method(y, w).flatten(), expected) < 1e-9
    assert torch.autograd.gradcheck(
        method, [y.requires_grad_(), w.requires_grad_()], fast_mode=True
    )


class Network(nn.Sequential):
    def forward(self, x):
        return 0.8 * blur(x) + 0.3 * ct.WATER * super().forward(x / ct.WATER)


def test_a_relu_network_at_the_defaults_gets_the_gradient_of_its_unrolled_iteration():
    network = Network(nn.Conv2d(1, 4, 3, padding=1), nn.ReLU(), nn.Conv2d(4, 1, 3, padding=1))
    image = ct.PlugAndPlay(A, NOISE, network, 1e6)(Y, W)
    found = torch.autograd.grad((image - TRUTH).square().sum(), network[0].weight)
    dense, x = matrix_of(A, GRID.shape), image.detach().double()
    inverse = (dense.T * W.flatten() @ dense + 1e6 * torch.eye(1024)).inverse()
    for _ in range(80):
        pull = A.T((W * Y).double()) + 1e6 * network.double()(x[None])[0]
        x = (inverse @ pull.flatten()).view(32, 32)
    expected = torch.autograd.grad((x - TRUTH).square().sum(), network[0].weight)
    assert relative_error(image, x) < 1e-4 and relative_error(*found, *expected) < 0.02


def test_a_denoiser_outside_torch_solves_but_gives_no_gradient():
    from scipy.ndimage import median_filter

    method = ct.PlugAndPlay(A, NOISE, lambda x: torch.tensor(median_filter(x.numpy(), 3)), 1e6)
    assert ct.evaluation.rmse(method(Y), TRUTH) < ct.evaluation.rmse(ct.FBP(SCAN, GRID)(Y), TRUTH)
    with pytest.raises((ValueError, RuntimeError), match="grad"):
        method(Y.clone().requires_grad_())


@pytest.mark.parametrize(
    ("denoiser", "words"),
    [
        (nn.utils.parametrizations.spectral_norm(nn.Conv2d(1, 1, 3, 1, 1)), "eval"),
        (nn.Dropout(), "eval"),
        (nn.BatchNorm2d(1), "eval"),
        (nn.Conv2d(1, 1, 3), "to the same"),
    ],
)
def test_an_unfit_denoiser_is_refused(denoiser, words):
    with pytest.raises(ValueError, match=words):
        ct.PlugAndPlay(A, NOISE, denoiser, 1e6)(Y)


def test_a_denoiser_that_mixes_items_gets_one_at_a_time():
    from scipy.ndimage import gaussian_filter

    method = ct.PlugAndPlay(A, NOISE, lambda x: torch.tensor(gaussian_filter(x.numpy(), 1)), 1e7)
    assert relative_error(method(torch.stack([Y, Y / 2]))[0], method(Y)) < 1e-3
    with pytest.raises(ValueError, match="to the same"):
        ct.PlugAndPlay(A, NOISE, nn.Conv2d(3, 3, 1), 1e6)(Y.repeat(3, 1, 1))


def test_plug_and_play_is_a_method_of_reconstruct():
    module = ct.PlugAndPlay(A, NOISE, blur, 1e6)
    for method in module, partial(ct.PlugAndPlay, noise=NOISE, denoiser=blur, strength=1e6):
        result = ct.reconstruct(Y.repeat(2, 1, 1), SCAN, GRID, method=method, correct=False)
        assert relative_error(result.image[1], module(Y)) < 0.01
