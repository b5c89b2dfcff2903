import numpy as np
import pytest
import torch
from PIL import Image
from scipy.integrate import trapezoid
from scipy.ndimage import gaussian_filter

import torchct as ct
from torchct import colonography as colon
from torchct.colonography.mixture import posterior

SPACING = 1.2, 1.2, 1.2


@pytest.fixture(scope="module")
def case():
    empty = colon.colon_phantom(SPACING[0])
    polyp = colon.Polyp.on_the_floor(empty, colon.find_lumen(empty, SPACING), SPACING)
    dry = colon.add_polyp(empty, SPACING, polyp)
    lumen = colon.find_lumen(dry, SPACING)
    return dry, lumen, polyp, colon.add_fluid(dry, SPACING, lumen)


@pytest.mark.parametrize(("noise", "blur"), [(0, 0), (60, 0), (20, 0.9)])
def test_cleansing_leaves_no_film_and_keeps_the_polyp_and_the_bone(case, noise, blur):
    dry, _, polyp, wet = case
    grain = noise * ct.WATER / 1000 * torch.randn_like(wet)
    dry, wet = (torch.from_numpy(gaussian_filter(v.numpy(), blur)) + grain for v in (dry, wet))
    truth = colon.find_lumen(dry, SPACING)
    found = colon.segment(wet, SPACING)
    cleansed = colon.cleanse(wet, SPACING, found)
    lumen, bone = colon.find_lumen(cleansed, SPACING), dry - grain > 1.2 * ct.WATER
    assert 2 * (lumen.mask & truth.mask).sum() / (lumen.mask.sum() + truth.mask.sum()) > 0.95
    assert lumen.segments == 1 and (cleansed[truth.mask] < ct.WATER / 2).float().mean() > 0.99
    assert polyp.height(wet, SPACING) == 7.5  # under the fluid
    assert polyp.height(cleansed, SPACING) == pytest.approx(polyp.height(dry, SPACING), abs=1)
    assert torch.equal(cleansed[bone], wet[bone]) and found.means["tagged"] == pytest.approx(
        600, abs=30
    )
    fractions = torch.stack([found.fraction(name) for name in found.means])
    assert (fractions > 0).sum(0).max() == 2 and (fractions.sum(0) - 1).abs().max() < 1e-6


def test_the_e_step_matches_quadrature():
    y, around = np.linspace(-1200, 250, 30), np.random.default_rng(0).random(30)
    s = np.linspace(0, 1, 4001)[:, None]
    density = np.exp(-(((y + 1000 - 1040 * s) / 90) ** 2) / 2 - 12 * (s - around) ** 2)
    total = density[0] + density[-1] + trapezoid(density, s, axis=0)
    share = (density[-1] + trapezoid(s * density, s, axis=0)) / total
    expected = share, density[-1] / total, density[0] / total
    assert np.allclose(posterior(y, (40, -1000), (90, 90), around, 24), expected, atol=1e-5)


def test_em_finds_each_classes_mean_and_noise():
    """None is where the fit starts. Many voxels are mixtures, which would sway a plain mean."""
    z, row, column = (torch.arange(48.0).view(shape) - 24 for shape in ((-1, 1, 1), (-1, 1), -1))
    lumen = (16 - (z**2 + row**2 + column**2).sqrt()).div(1.5).add(0.5).clamp(0, 1)
    fluid = lumen * row.sub(3.3).div(1.5).add(0.5).clamp(0, 1)
    shares, truth = torch.stack([lumen - fluid, 1 - lumen, fluid], -1), {"air": (-980, 12)}
    truth |= {"soft": (55, 25), "tagged": (480, 40)}
    means, deviations = torch.tensor(list(truth.values())).float().T
    values = shares @ means + (shares @ deviations**2).sqrt() * torch.randn_like(lumen)
    found = colon.segment(ct.WATER * (1 + values / 1000), SPACING)
    for name, (mean, deviation) in truth.items():
        assert found.means[name] == pytest.approx(mean, abs=5)
        assert found.deviations[name] == pytest.approx(deviation, rel=0.1)
    error = (found.fraction("soft") - shares[..., 1])[~found.affected].abs().mean()
    assert error < 25 / 1035  # what a voxel's noise alone would cost at the wall


def test_no_tagging_no_colon_and_lung(case):
    dry, truth, *_ = case
    assert torch.equal(colon.cleanse(dry, SPACING), dry)
    with pytest.raises(ValueError, match="No colon"):
        colon.find_lumen(torch.where(truth.mask, 0.15 * ct.WATER, dry), SPACING)


def test_the_centreline_mesh_and_fly_through(case, tmp_path):
    dry, lumen, *_ = case
    line = colon.centreline(lumen, SPACING)
    assert lumen.mask[(line / 1.2).round().long().unbind(1)].all()
    assert line[0, 0] < 25 and line[-1, 0] > 110 and len(line) > 150
    colon.write_mesh(tmp_path / "a.stl", dry, lumen, SPACING)
    records = np.fromfile(
        tmp_path / "a.stl", [("", "<f4", 3), ("corners", "<f4", (3, 3)), ("_", "<u2")], offset=84
    )
    enclosed = np.linalg.det(records["corners"].astype(float)).sum() / 6000
    assert enclosed == pytest.approx(lumen.millilitres[0], rel=0.15)
    frames = colon.Endoscope(dry, SPACING, 24).fly_through(tmp_path / "a.gif", line, every=30)
    assert Image.open(tmp_path / "a.gif").n_frames == frames > 4


def test_rays_stop_at_the_wall_of_a_sphere():
    offsets = torch.cartesian_prod(*[torch.arange(41.0) - 20] * 3)
    volume = ct.WATER * (offsets.norm(dim=1) - 15).div(4).add(0.5).clamp(0, 1).view(41, 41, 41)
    ways = torch.nn.functional.normalize(torch.randn(50, 3), dim=1)
    distance = colon.Endoscope(volume, (1, 1, 1))._cast(torch.full((3,), 20.0), ways)
    assert (distance - 15).abs().max() < 0.05
