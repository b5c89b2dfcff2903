"""The measures, on cases whose answers are known."""

import math

import pytest
import scipy.stats
import torch
from support import rand, relative_error

import torchct as ct
from torchct import evaluation as measure

GRID, CENTER, SIGMA = ct.Grid((160, 160), 0.5), (3.1, -2.2), 0.9


def test_errors_and_regions():
    reference, left = torch.linspace(0, 10, 64).expand(64, 64), torch.arange(64).expand(64, 64) < 32
    assert measure.rmse(reference + 0.1, reference) == pytest.approx(0.1, rel=1e-4)
    assert measure.psnr(reference + 0.1, reference) == pytest.approx(40, rel=1e-4)
    same, worse = measure.ssim(torch.stack([reference, reference + torch.randn(64, 64)]), reference)
    assert same == pytest.approx(1) and worse < 0.5
    image = 2 * torch.randn(64, 64) + 6 * left
    assert measure.roi_noise(image, left) == pytest.approx(image[left].std().item(), rel=1e-5)
    assert measure.cnr(image, left, ~left) == pytest.approx(3, rel=0.05)


def test_ssim_equals_scikit_images():
    from skimage.metrics import structural_similarity

    reference = 100 + torch.rand(20, 30)
    image = reference + 0.3 * torch.randn(20, 30)
    settings = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 2.0}
    expected = structural_similarity(image.double().numpy(), reference.double().numpy(), **settings)
    assert measure.ssim(image, reference, 2.0) == pytest.approx(expected, rel=1e-4)


def test_resolution_recovers_a_gaussian_blur():
    x, y = GRID.coordinates()
    squares = ((x - CENTER[0]) ** 2 + (y - CENTER[1]) ** 2) / SIGMA**2
    wire = 1 + torch.exp(-squares / 2)
    disc = torch.from_numpy(scipy.stats.ncx2.cdf((25 / SIGMA) ** 2, 2, squares))
    assert measure.disc_fwhm(disc, GRID, CENTER, 25) == pytest.approx(2.3548 * SIGMA, rel=0.02)
    for mtf in measure.wire_mtf(wire, GRID, CENTER), measure.disc_mtf(disc, GRID, CENTER, 25):
        assert (
            mtf.values - torch.exp(-2 * (math.pi * SIGMA * mtf.frequencies) ** 2)
        ).abs().max() < 0.02
        assert mtf.frequency_at(0.5) == pytest.approx(0.18739 / SIGMA, rel=0.02)


def test_the_noise_spectrum_integrates_to_the_variance():
    patches = 3 * torch.randn(200, 32, 24, dtype=torch.float64) + 50 * rand(32, 24)
    spectrum = measure.noise_power_spectrum(patches, 0.5)
    assert spectrum.sum() / (32 * 24 * 0.25) == pytest.approx(
        patches.var(0).mean().item(), rel=1e-10
    )
    assert (
        relative_error(measure.radial_average(spectrum, 0.5)[1], torch.full((13,), 9 * 0.25)) < 0.05
    )


def test_streaks_score_their_rms_and_isotropic_noise_little():
    x, y = GRID.coordinates()
    assert measure.streak_strength(math.sqrt(2) * (2 * x + y).sin()) == pytest.approx(1, rel=0.03)
    assert measure.streak_strength(torch.randn(160, 160)) < 0.3


@pytest.mark.parametrize("amplitude", [0.0, 0.25])
@pytest.mark.parametrize("make", [measure.octave_channels, measure.laguerre_gauss_channels])
def test_the_observer_matches_the_closed_form(make, amplitude):
    channels = make(64)
    signal = amplitude * measure.disc(ct.Grid((64, 64)), (0, 0), 4.0).double()
    flat = channels.flatten(1)
    seen = flat @ signal.flatten()
    index = (seen @ torch.linalg.solve(flat @ flat.T, seen)).sqrt().item()
    present, absent = (
        torch.randn(2, 1600, 64, 64) + torch.stack([signal, 0 * signal]).float()[:, None]
    )
    observer = measure.HotellingObserver(present[:600], absent[:600], channels)
    ratings = observer(present[600:]), observer(absent[600:])
    area = measure.auc(*ratings, 0.99)
    assert area.low < scipy.stats.norm.cdf(index / math.sqrt(2)) < area.high
    assert measure.empirical_roc(*ratings).area == pytest.approx(area.value)
    assert measure.binormal_roc(*ratings).area == pytest.approx(area.value, abs=0.01)
    assert measure.detectability(present, absent, channels) == pytest.approx(index, abs=0.13)


def test_detectability_has_gradients():
    channels = measure.laguerre_gauss_channels(4, 3.0, 2)
    patches = rand(2, 5, 4, 4).requires_grad_()
    assert torch.autograd.gradcheck(lambda p: measure.detectability(*p, channels), patches)


def test_intervals_have_their_stated_coverage():
    trials, single, paired = 1000, 0, 0
    first_area, second_area = scipy.stats.norm.cdf([2 / math.sqrt(2), 1.5 / math.sqrt(2)])
    for shared, own in torch.randn(trials, 2, 2, 125):
        first = shared + torch.tensor([[2.0], [0.0]])
        second = 0.8 * shared + 0.6 * own + torch.tensor([[1.5], [0.0]])
        area, gain = measure.auc(*first), measure.compare_auc(tuple(first), tuple(second))
        single += area.low < first_area < area.high
        paired += gain.low < first_area - second_area < gain.high
    assert (single / trials, paired / trials) == pytest.approx((0.95, 0.95), abs=0.02)


def test_ties_count_half():
    assert measure.auc(torch.tensor([1.0, 2.0]), torch.tensor([1.0, 0.0])).value == 0.875


@pytest.mark.parametrize("dtype", [torch.int16, torch.uint8])
def test_whole_numbers_are_measured_as_reals(dtype):
    images, region = torch.randint(256, (2, 20, 20), dtype=dtype), torch.ones(20, 20, dtype=bool)
    for score in (
        lambda a, b: measure.rmse(a, b, region),
        lambda a, b: measure.cnr(a, b > 100, region),
        measure.psnr,
        measure.ssim,
    ):
        assert score(*images).item() == pytest.approx(score(*images.float()).item())


def test_an_mtf_is_at_its_peak_at_frequency_0():
    assert measure.MTF(torch.arange(3.0), torch.tensor([1, 0.6, 0.2])).frequency_at(1.0) == 0
