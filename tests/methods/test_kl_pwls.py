import numpy as np
import pytest
import torch
from support import disc, rand, relative_error
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchct as ct

NOISE = ct.ExponentialNoise(0.01, 1.2)


@pytest.fixture(params=["compiled", "torch"])
def path(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr("torchct.methods.kl_pwls.can_inspect", lambda _: False)


def dense_kl_pwls(y, weights, beta, window, wrap):
    """Wang et al. (2006), equations 15 to 23, one view at a time."""
    views, channels = y.shape
    differences = np.diff(np.eye(channels), axis=0)
    restored = np.empty_like(y)
    for view in range(views):
        first = view - window // 2 if wrap else np.clip(view - window // 2, 0, views - window)
        members = np.arange(first, first + window) % views
        eigenvalues, vectors = np.linalg.eigh(np.atleast_2d(np.cov(y[members])))
        components = []
        for d, phi in zip(eigenvalues, vectors.T, strict=True):
            w = phi**2 @ weights[members]
            matrix = np.diag(w) + beta / d * differences.T @ differences
            components.append(np.linalg.solve(matrix, w * (phi @ y[members])))
        restored[view] = vectors[view - first] @ components
    return restored


@pytest.mark.parametrize("wrap", [True, False])
@pytest.mark.parametrize("window", [1, 3, 5])
def test_equals_a_dense_solve(path, window, wrap):
    scan = ct.FanBeam(30, 40, 12.0, 541.0, 949.0)
    y = NOISE.sample(ct.phantoms.shepp_logan().sinogram(scan, torch.float64) / 3)
    expected = dense_kl_pwls(y.numpy(), NOISE.weights(y, wrap).numpy(), 7.0, window, wrap)
    assert relative_error(ct.KLPWLS(NOISE, 7.0, window, wrap)(y), expected) < 1e-11


def test_float32_is_as_good_as_float64_at_high_dose(path):
    noise = ct.ExponentialNoise(1e-8)
    y = noise.sample(ct.phantoms.qa_cylinder().sinogram(ct.ge_scanner(40)))
    method = ct.KLPWLS(noise, 3000.0)
    assert method(y).dtype == torch.float32
    assert relative_error(method(y), method(y.double())) < 1e-6


@pytest.mark.parametrize("beta_shape", [(), (2,), (5, 7)])
@pytest.mark.parametrize("wrap", [True, False])
def test_gradients(path, beta_shape, wrap):
    def restore(y, beta, f, eta):
        return ct.KLPWLS(ct.ExponentialNoise(f, eta), beta, wrap=wrap)(y)

    inputs = rand(2, 5, 7), rand(*beta_shape) + 0.1, rand(7) + 0.1, rand() + 1
    assert gradcheck(restore, [t.requires_grad_() for t in inputs])


def test_second_derivatives():
    def restore(y, weights, beta):
        return ct.KLPWLS(NOISE, beta)(y, weights)

    assert gradgradcheck(restore, [t.requires_grad_() for t in (rand(4, 6), rand(4, 6), rand())])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("attenuation", [0.0, 0.02])
def test_empty_and_symmetric_data_keep_finite_gradients(path, attenuation, dtype):
    y = disc(100.0, attenuation=attenuation).sinogram(ct.ge_scanner(12), dtype).requires_grad_()
    beta = torch.tensor(3000.0, dtype=dtype, requires_grad=True)
    restored = ct.KLPWLS(ct.ExponentialNoise(2e-5), beta)(y)
    (restored * torch.rand_like(y)).sum().backward()
    assert_close(restored, y, rtol=0, atol=0.05)
    assert y.grad.abs().max() < 1e3 and beta.grad.isfinite()


def test_no_penalty_changes_nothing_and_rays_of_no_weight_stay_finite(path):
    y, weights = rand(6, 9), rand(6, 9) * (rand(9) > 0.4)
    assert_close(ct.KLPWLS(NOISE, 0.0)(y, weights)[weights > 0], y[weights > 0])
    assert ct.KLPWLS(NOISE, 5.0)(y, 0 * weights).isfinite().all()


@pytest.mark.parametrize("batch", [(1,), (17,), (2, 3), (0,)])
def test_each_batch_item_has_its_own_beta(batch):
    y, beta = rand(*batch, 9, 6).mT, rand(*batch)
    restored = ct.KLPWLS(NOISE, beta)(y)
    assert restored.shape == y.shape
    for index in np.ndindex(batch):
        assert_close(restored[index], ct.KLPWLS(NOISE, beta[index].item())(y[index].contiguous()))


def test_autocast_changes_nothing(path):
    y, method = torch.rand(6, 9), ct.KLPWLS(NOISE, 5.0)
    with torch.autocast("cpu", torch.bfloat16):
        restored = method(y)
    assert torch.equal(restored, method(y))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ct.KLPWLS(NOISE, window=4), "odd"),
        (lambda: ct.KLPWLS(NOISE, beta=-1.0), "at least 0"),
        (lambda: ct.KLPWLS(NOISE, rand(3))(rand(2, 5, 6)), "each batch item"),
        (lambda: ct.KLPWLS(NOISE)(rand(2, 6)), "views"),
        (lambda: ct.KLPWLS(NOISE)(rand(5, 6) / 0), "NaN or infinite"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
