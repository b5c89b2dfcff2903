"""Finding a hardened beam, and telling it from the object."""

from dataclasses import replace

import pytest
import torch
from support import BODY, CONE, CONE_GRID, EGG, disc, relative_error

import torchct as ct
from torchct.corrections import Hardening
from torchct.corrections.thumbnail import Thumbnail
from torchct.phantoms import Ellipse, Phantom

GRID, BEAM = ct.Grid((96, 96), 1.3), ct.Spectrum([1.0, 1.0], [0.5, 1.5])
SCANS = {
    "half a turn": ct.ParallelBeam(150, 128, 1.0, 1.3),
    "fan": ct.FanBeam(240, 128, 2.1, 250.0, 500.0, "flat", -0.7),
    "short fan": ct.FanBeam(torch.arange(150) * 0.026, 128, 2.1, 250.0, 500.0),
    "offset fan": ct.FanBeam(240, 80, 2.1, 250.0, 500.0, offset=24.0),
}
FAN, NOISE = SCANS["fan"], ct.ExponentialNoise(1e-5)
HOLED = disc(50) + Ellipse(-0.02, (15, 10), (14, 9)) + Ellipse(-0.02, (-20, -15), (8, 8))


def unevenness(y, scan, phantom):
    image, truth = ct.FBP(scan, GRID, "hann")(torch.stack([y, phantom.sinogram(scan)]))
    inside = truth > 0.004
    return relative_error(
        image[inside] / image[inside].mean(), truth[inside] / truth[inside].mean()
    )


def shells(radii, densities):
    steps = torch.tensor(densities).diff(prepend=torch.zeros(1)).tolist()
    sizes = (1 - n / len(steps) for n in range(len(steps)))
    parts = zip(steps, sizes, strict=True)
    return Phantom([Ellipse(0.02 * d, (2, 1), (radii[0] * s, radii[1] * s)) for d, s in parts])


PROFILES = {
    "crust": [1.25] * 6 + [1.0] * 34,
    "bowl": [1 + 0.3 * (1 - n / 40) ** 2 for n in range(40)],
    "cone": [1.3 - 0.3 * n / 40 for n in range(40)],
}


@pytest.mark.parametrize("scan", SCANS.values(), ids=SCANS)
def test_only_hardened_views_break_the_moment_conditions(scan):
    thumbnail, p = Thumbnail(scan), BODY.sinogram(scan)
    sound, hardened = thumbnail.inconsistency(thumbnail(torch.stack([p, BEAM(p)]))).norm(dim=1)
    assert sound < 0.25 * hardened


@pytest.mark.parametrize("scan", SCANS.values(), ids=SCANS)
@pytest.mark.parametrize("phantom", [BODY, HOLED], ids=["oval", "disc with holes"])
@pytest.mark.filterwarnings("ignore:The object is cupped")
def test_most_of_the_error_goes_and_the_level_stays(scan, phantom):
    y = BEAM(phantom.sinogram(scan))
    flat = Hardening(scan).curve(NOISE.sample(y)).inverse(y)
    assert unevenness(flat, scan, phantom) < 0.15 * unevenness(y, scan, phantom)
    before, after = ct.FBP(scan, GRID)(torch.stack([y, flat]))[:, phantom.image(GRID) > 0.01]
    assert after.mean() == pytest.approx(before.mean().item(), rel=0.01)


@pytest.mark.parametrize("name", ["half a turn", "fan"])
def test_without_a_scan_it_finds_the_same_curve(name):
    y = NOISE.sample(BEAM(BODY.sinogram(SCANS[name])))
    assert relative_error(Hardening()(y)[0], Hardening(SCANS[name])(y)[0]) < 0.003


def test_each_item_has_its_own_curve_and_gradients_pass():
    p, order = BODY.sinogram(FAN), torch.randperm(240)
    y = NOISE.sample(torch.stack([BEAM(p), p, 0 * p]))[:, order].requires_grad_()
    hardening = Hardening(replace(FAN, angles=FAN.angles[order]))
    flat, mask = hardening(y)
    (slopes,) = torch.autograd.grad(flat.sum(), y)
    _, c1, c2, c3 = hardening.curve(y[0]).coefficients
    thick = y[0].detach().clamp(0, hardening.curve(y[0]).reach)
    assert torch.allclose(slopes[0], c1 + 2 * c2 * thick + 3 * c3 * thick**2, atol=1e-4)
    assert torch.equal(flat[1:], y[1:]) and mask.all() and mask.shape == y.shape


@pytest.mark.parametrize("profile", PROFILES.values(), ids=PROFILES)
def test_a_real_crust_or_gradient_stays_even_if_forced(profile):
    y = NOISE.sample(shells((52, 40), profile).sinogram(FAN))
    assert Hardening(FAN, force=True).curve(y) is None


@pytest.mark.parametrize("profile", PROFILES.values(), ids=PROFILES)
@pytest.mark.filterwarnings("ignore:The object is cupped.*It was left")
def test_a_round_object_keeps_a_shape_that_no_beam_gives(profile):
    assert Hardening(FAN).curve(NOISE.sample(shells((50, 50), profile).sinogram(FAN))) is None


def test_a_real_gradient_stays_in_a_hardened_beam():
    phantom = shells((54, 36), PROFILES["bowl"])
    y = BEAM(phantom.sinogram(FAN))
    flat = Hardening(FAN).curve(NOISE.sample(y)).inverse(y)
    assert unevenness(flat, FAN, phantom) < 0.3 * unevenness(y, FAN, phantom)


def test_a_round_solid_is_flattened_with_a_warning():
    y = BEAM(disc(50).sinogram(FAN))
    with pytest.warns(UserWarning, match="cannot tell.*It was flattened"):
        flat = Hardening(FAN).curve(NOISE.sample(y)).inverse(y)
    assert unevenness(flat, FAN, disc(50)) < 0.15 * unevenness(y, FAN, disc(50))


def test_a_cone_has_one_curve():
    p, fdk = EGG.projections(CONE, subsamples=2), ct.FBP(CONE, CONE_GRID, "hann")
    truth, before, after = fdk(torch.stack([p, BEAM(p), Hardening(CONE)(BEAM(p))[0]]))
    errors = [relative_error(x * truth.sum() / x.sum(), truth) for x in (before, after)]
    assert errors[1] < 0.25 * errors[0] and Hardening(CONE).curve(NOISE.sample(p)) is None


@pytest.mark.parametrize("radii", [(80, 50, 25), (70, 50, 20), (80, 60, 45)])
def test_a_cones_slanting_rows_prove_nothing(radii):
    cone = ct.ConeBeam(120, 64, 64, 8.0, 8.0, 400.0, 600.0)
    y = ct.phantoms.VolumePhantom([ct.phantoms.Ellipsoid(0.02, (10, 0, 70), radii)]).projections(
        cone
    )
    assert Hardening(cone).curve(NOISE.sample(y)) is None


def test_a_patients_scan_is_corrected_once(data):
    image = ct.from_hounsfield(ct.io.read(data / "colonography/singles/1-331.dcm").values())
    image = torch.nn.functional.avg_pool2d(image[None], 4)[0]
    bone = image * ((image / ct.WATER - 1.1) / 1.3).clamp(0, 1)
    scan, grid = ct.ParallelBeam(200, 160, 3.0), ct.Grid((128, 128), 3.44)
    parts = ct.Projector(scan, grid)(torch.stack([image - bone, bone]))
    tube = ct.Spectrum.of_tube(120, ["water", "bone"])
    y, water = NOISE.sample(tube(parts)), ct.Spectrum(tube.shares, tube.attenuations[0]).curve()
    assert Hardening(scan).curve(water.inverse(y)) is None
    found, p = Hardening(scan).curve(y), torch.tensor([1.0, 6.0])
    bends = [(curve.inverse(p) / p).log().diff().item() for curve in (found, water)]
    assert bends[0] == pytest.approx(bends[1], rel=0.3)
