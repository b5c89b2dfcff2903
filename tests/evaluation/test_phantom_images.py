"""The measures that a physicist takes from a phantom's images, against closed forms."""

import itertools
import math

import numpy as np
import pytest
import scipy
import torch
from torch.special import ndtr

import torchct as ct
from torchct import evaluation as measure

GRID, SIGMA = ct.Grid((96, 96), 0.5), 0.55
X, Y = GRID.coordinates()


def gaussian(frequencies, sigma=SIGMA):
    return (-2 * (math.pi * sigma * frequencies) ** 2).exp()


def test_the_spectrum_of_one_images_regions_ignores_its_trend():
    frequency = torch.fft.fftfreq(1024, 0.5)[:, None].hypot(torch.fft.fftfreq(1024, 0.5))
    noise = torch.fft.ifft2(torch.fft.fft2(torch.randn(1024, 1024)) * gaussian(frequency, 0.4)).real
    x = torch.linspace(-1, 1, 1024)
    image = 1000 + 10 * noise + 300 * x[:, None] * x + 200 * x**2 - 90 * x
    regions = image.unfold(0, 64, 32).unfold(1, 64, 32).flatten(0, 1)
    spectrum = measure.noise_power_spectrum(regions, 0.5, detrend=True)
    assert spectrum.sum() / 32**2 == pytest.approx(100 * noise.var().item(), rel=0.01)
    rings, means = measure.radial_average(spectrum, 0.5)
    errors = (means - 25 * gaussian(rings, 0.4) ** 2)[1:].view(8, 4).mean(1)
    assert errors.abs().max() < 0.03 * 25
    assert measure.noise_power_spectrum(regions[:1], 0.5, detrend=True).shape == (64, 64)


@pytest.mark.parametrize(("radius", "contrast"), [(6.1, 120), (12.5, -1000)])
def test_an_inserts_transfer_function_off_centre_on_a_slope(radius, contrast):
    distance = (X - 3.3).hypot(Y + 1.7)
    disc = scipy.stats.ncx2.cdf((radius / SIGMA) ** 2, 2, (distance / SIGMA) ** 2)
    slices = contrast * torch.from_numpy(disc) + 2 * X - Y + 7 * torch.randn(40, 96, 96)
    ttf = measure.disc_mtf(slices, GRID, (2.0, -0.5), radius + 0.5)
    assert (ttf.values - gaussian(ttf.frequencies))[:80].abs().max() < 0.03
    assert ttf.frequency_at(0.5) == pytest.approx(0.1874 / SIGMA, rel=0.02)
    assert ttf.center == pytest.approx((3.3, -1.7), abs=0.02)
    assert ttf.contrast == pytest.approx(contrast, rel=0.01)


def test_an_insert_that_is_not_there_is_refused():
    with pytest.raises(ValueError, match="y upwards"):
        measure.disc_mtf(ndtr(6 - X.hypot(Y - 7)), GRID, (0, -7), 6, 4)
    for noise in torch.randn(5, 96, 96):
        with pytest.raises(ValueError, match="No disc"):
            measure.disc_mtf(noise, GRID, (0, 0), 6)
    with pytest.raises(ValueError, match="No bead"):
        measure.z_mtf(torch.randn(30, 9, 9), ct.VolumeGrid((30, 9, 9)), (0, 0, 0), 3, target="bead")


def test_a_wide_blur_is_measured_and_an_aliased_face_is_doubted():
    wide = measure.disc_mtf(ndtr((16 - X.hypot(Y)) / 2), GRID, (0, 0), 16)
    assert wide.frequency_at(0.5) == pytest.approx(0.1874 / 2, rel=0.02)
    grid = ct.VolumeGrid((12, 9, 9), 1.0, 3.0)
    with pytest.warns(UserWarning, match="aliased"):
        measure.z_mtf(ndtr(grid.coordinates()[2] - 0.7), grid, (0, 0, 0), 4, 15)


def test_the_index_from_regions_of_ct_noise_is_right_or_doubted():
    f, rings = torch.fft.fftfreq(1024, 0.5), torch.linspace(0, 1, 129)
    power = (f := f[:, None].hypot(f)) * gaussian(f)
    noise = torch.fft.ifft2(torch.fft.fft2(torch.randn(1024, 1024)) * power.sqrt() / 0.5).real
    regions = noise.unfold(0, 64, 64).unfold(1, 64, 64).flatten(0, 1)
    ttf = measure.MTF(rings, gaussian(rings))
    found = measure.noise_power_spectrum(regions, 0.5, True)
    true = measure.npw_detectability(ttf, torch.fft.fftshift(power), 0.5, 3, 1)
    assert measure.npw_detectability(ttf, found, 0.5, 3, 1) == pytest.approx(true, rel=0.03)
    with pytest.warns(UserWarning, match="reads low"):
        measure.npw_detectability(ttf, found, 0.5, 5, 1)


def test_a_small_class_against_a_large_one_is_significant_as_rarely_as_it_should_be():
    found = [measure.auc(ratings[:6], ratings[6:]).p_value for ratings in torch.randn(300, 3006)]
    assert np.mean(np.less(found, 0.05)) < 0.08


@pytest.mark.parametrize(
    ("target", "slant", "step"), [("edge", 0.09, 2), ("edge", 0, 0.6), ("bead", 0, 0.6)]
)
def test_resolution_along_z(target, slant, step):
    grid = ct.VolumeGrid((round(36 / step), 48, 48), 1.0, step, (0, 0, 50))
    x, y, z = grid.coordinates()
    height = (z - 51.3 - slant * (0.6 * x + 0.8 * y)) / 1.1
    shape = ndtr(height) if target == "edge" else (-(height**2 + x * x + y * y) / 2).exp()
    volume = 40 + 500 * shape + (target == "edge") * (x + 3 * torch.randn(grid.shape))
    mtf = measure.z_mtf(volume, grid, (0, 0, 50), 20, 14, target)
    assert (mtf.values - gaussian(mtf.frequencies, 1.1))[mtf.frequencies < 0.3].abs().max() < 0.02


def test_the_non_prewhitening_index_of_a_sharp_disc_in_white_noise():
    frequencies = torch.linspace(0, 8, 9)
    index = measure.npw_detectability(
        measure.MTF(frequencies, 1 + 0 * frequencies), torch.full((8, 8), 4.0), 0.1, 10.0, -3.0
    )
    assert index == pytest.approx(3 * math.sqrt(25 * math.pi / 4), rel=0.005)


@pytest.mark.parametrize("distance", [None, 400.0])
def test_the_non_prewhitening_index_against_its_radial_integrals(distance):
    def integrand(f, power):
        rho = f * math.radians(distance or 0) / 2
        eye = (rho**1.5 * np.exp(-3.22 * rho**0.68)) ** 2 if distance else 1
        seen = 10 * 2.5 * scipy.special.j1(5 * math.pi * f) / f * gaussian(torch.tensor(f)).item()
        return math.tau * f * seen**2 * eye**power * ((5 + 90 * f) if power == 4 else 1)

    signal, variance = (scipy.integrate.quad(integrand, 0, 1, (n,), epsabs=0)[0] for n in (2, 4))
    f, rings = torch.fft.fftshift(torch.fft.fftfreq(128, 0.5)), torch.linspace(0, 1, 129)
    given = measure.MTF(rings, gaussian(rings)), 5 + 90 * f[:, None].hypot(f), 0.5, 5, 10
    index = measure.npw_detectability(*given, viewing_distance=distance, zoom=2)
    assert index == pytest.approx(signal / math.sqrt(variance), rel=0.02)


CHANNELS = torch.eye(4).view(4, 2, 2)


@pytest.mark.parametrize(("signal", "internal", "others"), [(1, 0, 13), (1, 0, 30), (1.5, 1, 13)])
def test_the_square_of_the_index_is_unbiased_with_few_samples(signal, internal, others):
    squares = [
        measure.detectability(signal + a[:13], a[13:], CHANNELS, internal) ** 2
        for a in torch.randn(1000, 13 + others, 2, 2)
    ]
    assert np.mean(squares) == pytest.approx(4 * signal**2 / (1 + internal**2), rel=0.05)


def test_no_signal_reads_near_0_and_shared_noise_costs_nothing():
    noise = torch.randn(200, 2, 13, 2, 2)
    assert np.median([measure.detectability(*pair, CHANNELS) for pair in noise]) < 0.01
    assert np.mean([measure.detectability(*p, CHANNELS, unbiased=False) for p in noise]) > 0.7
    shared = torch.randn(400, 2, 2)
    assert measure.detectability(shared + 0.03, shared, CHANNELS) == pytest.approx(0.06, rel=0.1)


def test_internal_noise_lowers_the_area_as_its_closed_form_says():
    present, absent = torch.randn(2, 8000, 2, 2) + torch.tensor([1.0, 0]).view(2, 1, 1, 1)
    observer = measure.HotellingObserver(present, absent, CHANNELS, internal_noise=3**0.5)
    area = measure.auc(observer(present), observer(absent)).value
    assert area == pytest.approx(scipy.stats.norm.cdf(0.5**0.5), abs=0.012)


def test_small_samples_get_the_p_values_of_all_their_permutations():
    def area(present, absent):
        return np.sign(present[:, None] - absent).mean()

    for ratings in np.random.default_rng(0).integers(4, size=(5, 2, 8)) + np.r_[1, 1, 1, [0] * 5]:
        one, ranks = ratings[0], scipy.stats.rankdata(ratings, axis=1)
        dealt = (np.isin(range(8), own) for own in itertools.combinations(range(8), 3))
        areas = np.abs([area(one[own], one[~own]) for own in dealt])
        assert measure.auc(one[:3], one[3:]).p_value == pytest.approx((areas >= areas[0]).mean())
        swapped = (np.where(s, ranks[::-1], ranks) for s in itertools.product((0, 1), repeat=8))
        gaps = np.abs([area(a[:3], a[3:]) - area(b[:3], b[3:]) for a, b in swapped])
        found = measure.compare_auc(*((own[:3], own[3:]) for own in torch.tensor(ratings)))
        assert found.p_value == pytest.approx((gaps >= gaps[0] - 1e-9).mean())
