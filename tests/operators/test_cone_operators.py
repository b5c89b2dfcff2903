"""The operators on cones and helices, against exact projections of ellipsoids."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import CONE, CONE_GRID, EGG, rand, relative_error

import torchct as ct
from torchct.phantoms import Ellipsoid, VolumePhantom

TINY = ct.ConeBeam(7, 5, 9, 1.7, 2.3, 30.0, 55.0, "flat", 0.3, -0.4)
TINY_HELIX = ct.HelicalBeam(11, 5, 9, 2.3, 3, 1.7, 30.0, 55.0, -2.2, 0.3, 0.4)
TINY_GRID = ct.VolumeGrid((4, 5, 6), 1.4, 1.1, (0.3, -0.2, 0.1))
OPERATORS = {
    "cone": (ct.Projector, TINY),
    "rolled arc": (ct.Projector, replace(TINY, detector="arc", roll=0.1)),
    "helix": (ct.Projector, TINY_HELIX),
    "fdk": (ct.FBP, TINY),
    "rolled fdk": (ct.FBP, replace(TINY, detector="arc", roll=-0.1)),
}
# Many shells, so that it has no edge that a grid could not hold.
SMOOTH = VolumePhantom(
    [Ellipsoid(1e-3, (3, -2, 2), (2 * r, 1.6 * r, 1.4 * r), 0.4) for r in range(3, 23)]
)


def inside(grid, scale):
    x, y, z = grid.coordinates()
    return ((x - 3) / 50) ** 2 + ((y + 2) / 39) ** 2 + (z / 30) ** 2 < scale**2


@pytest.mark.parametrize(
    "scan",
    [
        replace(CONE, angles=10),
        replace(CONE, angles=[0.3, -2.0, 4.0], detector="arc", roll=0.05, row_offset=-3.3),
        ct.HelicalBeam(30, 7, 64, 4.0, 6, 3.0, 300.0, 600.0, -9.0, 0.25, 1.0),
    ],
)
def test_the_projector_is_within_a_per_cent_of_exact(scan):
    grid = ct.VolumeGrid((90, 90, 100), 1.0, 0.8, (2, -1, 1.5))
    found = ct.Projector(scan, grid)(SMOOTH.volume(grid, oversample=2))
    assert relative_error(found, SMOOTH.projections(scan)) < 0.01


@settings(max_examples=25)
@given(
    st.sampled_from([ct.Projector, ct.FBP]),
    st.tuples(st.integers(1, 45), st.integers(1, 20), st.integers(1, 20)),
    st.integers(1, 40),
    st.floats(0.1, 6),
    st.sampled_from([0.0, 0.07]),
    st.sampled_from(["flat", "arc"]),
)
@example(ct.Projector, (150, 3, 18), 140, 1.2, 0.0, "flat")  # these take every length of window
@example(ct.Projector, (150, 3, 3), 70, 4.2, 0.0, "flat")
@example(ct.Projector, (150, 3, 3), 20, 9.0, 0.0, "flat")
@example(ct.Projector, (30, 3, 3), 170, 0.2, 0.0, "flat")
@example(ct.FBP, (79, 5, 6), 70, 1.4, 0.0, "flat")
@example(ct.FBP, (79, 5, 6), 140, 0.5, 0.0, "arc")
@example(ct.FBP, (79, 5, 6), 400, 0.2, 0.0, "flat")
def test_the_kernels_equal_the_reference_and_their_adjoint(make, shape, rows, pitch, roll, kind):
    scan = replace(TINY, rows=rows, row_pitch=pitch, roll=roll, detector=kind, row_offset=0.1)
    grid = ct.VolumeGrid(shape, 0.9, 0.7, (0.4, -0.3, 0.35 * (1 - shape[0] % 2)))
    A, reference = make(scan, grid), make(scan, grid, backend="torch")
    x, y = rand(2, *A.input_shape), rand(2, *A.output_shape)
    for apply, expected, values in (A, reference, x), (A.T, reference.T, y):
        assert relative_error(apply(values), expected(values)) < 1e-11
        assert relative_error(apply(values.float()), apply(values)) < 1e-4
    assert abs((A(x) * y).sum() - (x * A.T(y)).sum()) <= 1e-12 * A(x).norm() * y.norm()


@pytest.mark.parametrize("name", OPERATORS)
def test_gradients_of_every_order_and_transforms(name):
    make, scan = OPERATORS[name]
    A = make(scan, TINY_GRID)
    x = rand(*A.input_shape).requires_grad_()
    assert torch.autograd.gradcheck(A, x, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda x: A(x) ** 2, x, fast_mode=True)
    batch = rand(3, *A.input_shape)
    assert torch.equal(torch.func.vmap(A)(batch), A(batch))
    compiled = torch.compile(lambda x: A.T(A(x)).sum(), backend="aot_eager", fullgraph=True)
    (gradient,) = torch.autograd.grad(compiled(x), x)
    assert relative_error(gradient, A.T(A(torch.ones_like(x)))) < 1e-12


@pytest.mark.parametrize("name", OPERATORS)
def test_gradients_to_the_geometry_equal_finite_differences(name):
    make, scan = OPERATORS[name]
    names = ["row_pitch", "channel_pitch", "source_to_center", "source_to_detector", "offset"]
    names += ["feed", "first_angle"] if name == "helix" else ["row_offset", "roll", "angles"]
    values = [torch.as_tensor(getattr(scan, n), dtype=torch.float64) + 0.013 for n in names]
    x, y = (
        rand(*shape)
        for shape in (make(scan, TINY_GRID).input_shape, make(scan, TINY_GRID).output_shape)
    )

    def paired(*tensors):
        return (
            make(replace(scan, **dict(zip(names, tensors, strict=True))), TINY_GRID)(x) * y
        ).sum()

    assert torch.autograd.gradcheck(
        paired, [v.requires_grad_() for v in values], eps=1e-7, atol=1e-4
    )


@pytest.mark.parametrize("detector", ["flat", "arc"])
def test_one_row_is_the_fan(detector):
    cone = replace(TINY, rows=1, row_offset=0.0, detector=detector)
    volume, x, y = ct.VolumeGrid((1, 5, 6), 1.4), rand(1, 5, 6), rand(*cone.shape)
    assert (
        relative_error(ct.Projector(cone, volume)(x), ct.Projector(cone.fan(), volume.plane())(x))
        < 1e-12
    )
    assert (
        relative_error(
            ct.FBP(cone, volume, "hann", 0.7)(y), ct.FBP(cone.fan(), volume.plane(), "hann", 0.7)(y)
        )
        < 1e-12
    )


SCANS = {
    "full": CONE,
    "clockwise arc": replace(CONE, angles=-CONE.angles, detector="arc"),
    "short": replace(CONE, angles=torch.linspace(1, 1 + math.radians(215), 60)),
    "half fan": replace(CONE, channels=40, offset=-13.3),
    "rolled": replace(CONE, roll=0.06, row_offset=2.7),
}


@pytest.mark.parametrize("name", SCANS)
def test_fdk_gives_the_attenuation_and_the_place_of_a_ball(name):
    scan, grid = SCANS[name], CONE_GRID
    fdk, middle = ct.FBP(scan, grid), slice(15, 17)
    image = fdk(VolumePhantom(EGG.ellipsoids[:1]).projections(scan, 2))
    assert image[middle][inside(grid, 0.7)[middle]].mean() == pytest.approx(0.02, rel=0.005)

    at = 17.3, -11.6, 9.2
    ball = fdk(VolumePhantom([Ellipsoid(0.02, at, (6, 6, 6))]).projections(scan, 3))
    places = torch.stack(grid.coordinates())
    near = (places - torch.tensor(at).view(3, 1, 1, 1)).norm(dim=0) < 10
    found = (places * ball)[:, near].sum(1) / ball[near].sum()
    assert (found - torch.tensor(at)).norm() < 0.1 * grid.spacing


def test_fdk_is_exact_for_a_cylinder_up_to_the_detectors_ends():
    grid = ct.VolumeGrid((44, 64, 64), 2.0)
    image = ct.FBP(CONE, grid)(
        VolumePhantom([Ellipsoid(0.02, (0, 0, 0), (45, 45, 1e6))]).projections(CONE, 2)
    )
    means = image[:, 22:42, 22:42].mean((1, 2))
    assert means[4:-4].tolist() == pytest.approx([0.02] * 36, rel=0.005)
    assert not image[:3].any() and not image[-3:].any()


def test_the_result_does_not_depend_on_the_threads():
    A, x, threads = (
        ct.Projector(CONE, CONE_GRID),
        torch.rand(CONE_GRID.shape),
        torch.get_num_threads(),
    )
    results = []
    for count in 1, 3:
        torch.set_num_threads(count)
        results.append(A.T(A(x)))
    torch.set_num_threads(threads)
    assert torch.equal(*results)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ct.Projector(TINY, ct.Grid((4, 4))), "VolumeGrid"),
        (lambda: ct.Projector(TINY.fan(), TINY_GRID), "torchct.Grid"),
        (lambda: ct.Projector(TINY, TINY_GRID, "strip"), "joseph"),
        (lambda: ct.Projector(TINY, TINY_GRID)(torch.ones(4, 6, 5)), "transpose"),
        (lambda: ct.FBP(TINY_HELIX, TINY_GRID), "WedgeFBP"),
        (lambda: ct.FBP(replace(TINY, row_offset=90.0), TINY_GRID), "row_offset"),
        (lambda: ct.Projector(TINY, ct.VolumeGrid((2, 2, 2), center=(30, 0, 0))), "would pass"),
        (lambda: replace(TINY, roll=1.5), "radians"),
        (lambda: ct.VolumeGrid((4, 4)), "slices, rows, columns"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


def test_astras_cones_are_taken():
    astra = pytest.importorskip("astra")
    angles = -torch.linspace(0, 6, 9, dtype=torch.float64).numpy()
    cone = astra.create_proj_geom("cone", 2.3, 1.7, 5, 9, angles, 30.0, 25.0)
    scan, grid = ct.io.from_astra(cone, astra.create_vol_geom(5, 6, 4, -3, 9, -5, 5, 0, 2))
    assert scan == ct.ConeBeam(angles, 5, 9, 1.7, 2.3, 30.0, 55.0)
    assert grid == ct.VolumeGrid((4, 5, 6), 2.0, 0.5, (3, 0, 1))

    moved = astra.geom_postalignment(cone, [0.7, -1.2])
    found, x = ct.io.from_astra(moved)[0], rand(*TINY_GRID.shape)
    expected = ct.Projector(replace(scan, offset=0.7, row_offset=-1.2), TINY_GRID)(x)
    assert relative_error(ct.Projector(found, TINY_GRID)(x), expected) < 1e-9

    vectors = astra.geom_2vec(cone)
    across, up = vectors["Vectors"][:, 6:9] / 2.3, vectors["Vectors"][:, 9:] / 1.7
    vectors["Vectors"][:, 6:9] = 2.3 * (across * math.cos(0.1) + up * math.sin(0.1))
    vectors["Vectors"][:, 9:] = 1.7 * (up * math.cos(0.1) - across * math.sin(0.1))
    assert ct.io.from_astra(vectors)[0].roll == pytest.approx(0.1)
    vectors["Vectors"][:, 2] = angles
    assert ct.io.from_astra(vectors)[0].source[:, 2].tolist() == list(angles)
