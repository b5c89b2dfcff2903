import numpy as np
import pytest
import torch
from scipy.ndimage import uniform_filter
from support import GRIDS, SCANS, rand
from torch import nn
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchct as ct
from torchct.noise import estimate_noise


def test_samples_have_the_stated_mean_and_variance_in_each_channel():
    f, p = torch.tensor([1e-4, 4e-4, 1e-3]), torch.tensor([0.0, 2.0, 5.0])
    y = ct.ExponentialNoise(f, eta=1.3).sample(p.expand(100_000, 3))
    assert_close(y.var(0), f * torch.exp(p / 1.3), rtol=0.02, atol=0)
    assert_close(y.mean(0), p, rtol=0, atol=3e-3)


def test_a_sample_is_differentiable_and_leaves_the_global_generator_alone():
    def sample(p, f, eta):
        return ct.ExponentialNoise(f, eta).sample(p, torch.Generator().manual_seed(1))

    inputs = [t.requires_grad_() for t in (rand(2, 3), rand(3) + 0.1, rand() + 1)]
    state = torch.get_rng_state()
    assert gradcheck(sample, inputs)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("wrap", [True, False])
def test_weights_come_from_a_3_by_3_mean(wrap):
    y = rand(6, 7)
    mean = uniform_filter(y.numpy(), 3, mode=["wrap" if wrap else "nearest", "nearest"])
    assert_close(ct.ExponentialNoise(0.1, 2.0).weights(y, wrap).numpy(), 10 * np.exp(-mean / 2))


def test_parameters_are_registered_and_tensors_are_saved():
    noise = ct.ExponentialNoise(torch.ones(3), nn.Parameter(torch.tensor(1.0)))
    assert list(dict(noise.named_parameters())) == ["eta"]
    assert set(noise.state_dict()) == {"f", "eta"}


def test_a_bowtie_raises_the_noise_towards_the_detectors_ends():
    A = ct.Projector(SCANS["parallel"], GRIDS["square"])
    y, noise = ct.simulate_dose(torch.zeros(2000, 18, 18), A, 1e4, bowtie_edge=0.2)
    assert_close(noise.f[[0, 16, 32]].tolist(), [5e-4, 1e-4, 5e-4])
    assert_close(y.var((0, 1)), noise.f.float(), rtol=0.05, atol=0)


def test_a_lower_dose_keeps_the_dtype_and_needs_a_model():
    y = rand(4, 5).half()
    assert ct.lower_dose(y, ct.ExponentialNoise(1e-4), 0.5)[0].dtype == y.dtype
    with pytest.raises(TypeError, match="ExponentialNoise"):
        ct.lower_dose(y, 1e4, 0.5)


def test_a_single_scan_gives_its_noise_level():
    exact = ct.phantoms.shoulder().sinogram(ct.ge_scanner(200))
    y = ct.ExponentialNoise(1e-4).sample(exact) + 0.02 * torch.randn(888)
    assert (estimate_noise(y).f / 1e-4 - 1).abs().max() < 0.06
    with pytest.raises(ValueError, match=r"noise\.f"):
        estimate_noise(0 * exact)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="f must be finite and above 0"):
        ct.ExponentialNoise(torch.tensor([1.0, 0.0]))
    with pytest.raises(ValueError, match="broadcast"):
        ct.ExponentialNoise(torch.ones(5)).variance(rand(5, 4))
