"""PWLS on cones and helices."""

from dataclasses import replace

import pytest
import torch
from support import BODY, CONE, EGG, matrix_of, rand, relative_error

import torchct as ct
from torchct.phantoms import Ellipsoid, VolumePhantom

SCANS = {
    "cone": ct.ConeBeam(12, 6, 9, 1.7, 2.3, 30.0, 55.0, "flat", 0.3, -0.4),
    "helix": ct.HelicalBeam(24, 12, 9, 2.3, 3, 1.7, 30.0, 55.0, 2.2),
}
HELIX = ct.HelicalBeam(144, 48, 64, 4.0, 6, 4.0, 300.0, 600.0, 10.0)
GRID, NOISE = ct.VolumeGrid((4, 5, 6), 1.4), ct.ExponentialNoise(1e-3)


@pytest.mark.parametrize("neighbours", [8, 26])
@pytest.mark.parametrize("name", SCANS)
def test_pwls_and_the_proximal_layer_equal_dense_solves(name, neighbours):
    A, penalty = ct.Projector(SCANS[name], GRID), ct.Quadratic(neighbours)
    z, w = rand(2, *GRID.shape), 1 + rand(2, *A.output_shape)
    y, M = A(rand(2, *GRID.shape)), matrix_of(A, GRID.shape)
    R = torch.func.hessian(lambda x: penalty(x.view(GRID.shape)).sum())(z[0].flatten()) / 2
    found = ct.ImagePWLS(A, NOISE, 3.0, penalty).solve(y, w)
    pulled = ct.ProximalLayer(A, 2.0, penalty=penalty, beta=3.0)(z, y, w)
    assert found.converged.tolist() == [True, True]
    for n in range(2):
        weighted = M.T * w[n].flatten()
        H, b = weighted @ M + 3 * R, weighted @ y[n].flatten()
        assert relative_error(found.value[n].flatten(), torch.linalg.solve(H, b)) < 1e-6
        expected = torch.linalg.solve(H + 2 * torch.eye(len(H)), b + 2 * z[n].flatten())
        assert relative_error(pulled[n].flatten(), expected) < 1e-6


class BySlice(torch.nn.Module):
    def forward(self, x):
        return x.diff().square().add(0.1).sqrt().sum((-2, -1))


@pytest.mark.parametrize(
    ("penalty", "long_object"),
    [(ct.Hyperbola(0.1, 26), True), (ct.TotalVariation(0.1, 3), False), (BySlice(), True)],
)
def test_gradients_pass_through_a_solve(penalty, long_object):
    A = ct.Projector(SCANS["cone"], GRID)
    y, beta = A(0.1 * rand(*GRID.shape)).requires_grad_(), (300 + rand(1)).requires_grad_()

    def solve(y, beta):
        if isinstance(penalty, BySlice):
            return ct.ProximalLayer(
                A, 5.0, penalty=penalty, beta=beta / 300, long_object=long_object
            )(torch.zeros(GRID.shape), y)
        return ct.ImagePWLS(A, NOISE, beta, penalty, long_object=long_object)(y)

    assert torch.autograd.gradcheck(solve, (y, beta), eps=1e-4, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize(
    ("scan", "center"),
    [(replace(CONE, angles=48), (0, 0, 0)), (HELIX, (0, 0, 0)), (HELIX, (6, -9, 0))],
)
def test_a_long_object_leaves_the_end_slices_right(scan, center):
    A = ct.Projector(scan, ct.VolumeGrid((8, 32, 32), 4.0, 2.0, center))
    rod = VolumePhantom([Ellipsoid(0.02, center, (45, 45, 1e6))])
    y = rod.projections(scan, 2)

    def worst(image):
        return (image[:, 10:22, 10:22].mean((1, 2)) / 0.02 - 1).abs().max()

    settings = A, NOISE, 1e4, ct.Quadratic(26)
    assert (
        worst(ct.ImagePWLS(*settings)(y))
        < 0.01
        < worst(ct.ImagePWLS(*settings, long_object=False)(y)) / 5
    )
    assert worst(ct.ProximalLayer(A, 30.0)(rod.volume(A.grid), y)) < 0.01


def test_a_helix_too_steep_for_fbp_gives_a_ridge_prior_its_default_delta():
    A = ct.Projector(replace(SCANS["helix"], feed=9.0), GRID)
    y = NOISE.sample(A(0.02 * torch.rand(GRID.shape)))
    with pytest.warns(UserWarning, match="State delta"):
        found = ct.ImagePWLS(A, NOISE, 1e3, ct.RidgePrior.pretrained())(y)
    stated = ct.ImagePWLS(A, NOISE, 1e3, ct.RidgePrior.pretrained(delta=0.02 * ct.WATER))(y)
    assert relative_error(found, stated) < 0.02


def test_coordinate_descent_is_refused_by_name():
    method = ct.ImagePWLS(ct.Projector(SCANS["cone"], GRID), NOISE, solver=ct.CoordinateDescent())
    with pytest.raises(ValueError, match="CoordinateDescent does not take a ConeBeam"):
        method(torch.zeros(SCANS["cone"].shape))


def test_slices_and_volumes_that_are_mixed_up_are_named():
    for call, cure in [
        (lambda: BODY.image(GRID), "VolumePhantom"),
        (lambda: BODY.sinogram(CONE), "VolumePhantom"),
        (lambda: EGG.projections(CONE.fan()), "section"),
        (lambda: ct.WedgeFBP(HELIX, GRID), "plane"),
    ]:
        with pytest.raises(TypeError, match=cure):
            call()


def test_training_pairs_take_a_volume_phantom():
    y, volume = ct.learning.LowDosePairs([EGG], ct.Projector(SCANS["cone"], GRID), NOISE)[0]
    assert (y.shape, volume.shape) == (SCANS["cone"].shape, GRID.shape)
