"""The projector and FBP on scans that are given view by view."""

import math
import pickle
from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BODY, CONE, CONE_GRID, EGG, GRIDS, SCANS, rand, relative_error

import torchct as ct
from torchct.phantoms import Ellipsoid, VolumePhantom

TINY = ct.ConeBeam(7, 6, 9, 4.1, 4.3, 60.0, 110.0, "flat", 0.3, -0.2, 0.05)
TINY_GRID = ct.VolumeGrid((5, 6, 7), 2.5, 3.1, (0.7, -1, 0.4))
FAN, PLANE = SCANS["flat-offset"], GRIDS["oblong"]
VECTORS = "source", "direction", "detector", "channel_step", "row_step"


def leaning(scan, degrees):
    right = torch.nn.functional.normalize(scan.channel_step, dim=-1)
    return scan.moved(rotation=right * math.radians(degrees))


def shaken(scan, mm=0.7, radians=0.01):
    views, axes = scan.detector.shape
    turns = torch.randn(views, 3) if axes == 3 else torch.randn(views)
    return scan.moved(mm * torch.randn(views, axes), radians * turns)


def parallel(scan):
    halves = {k: getattr(scan, k) / 2 for k in VECTORS[3:] if getattr(scan, k) is not None}
    rays = {"source": None, "direction": scan.detector - scan.source}
    return replace(scan, detector=0 * scan.detector, **rays, **halves)


def saddle(scan):
    lift = 0.4 * scan.source[:, :1] * scan.source[:, 1:2] / scan.source.norm(dim=1, keepdim=True)
    lift = lift * torch.tensor([0, 0, 1])
    return replace(scan, source=scan.source + lift, detector=scan.detector - lift)


NEAR = {
    "wobbling": shaken,
    "mirrored": lambda s: shaken(replace(s, channel_step=-s.channel_step)),
    "parallel": lambda s: shaken(parallel(s)),
}
FAR = {
    "saddle": saddle,
    "laminography": lambda s: leaning(s, 30),
    "steep": lambda s: leaning(s, 65),
    "steep parallel": lambda s: leaning(parallel(s), 65),
    "stacked": lambda s: s.moved(
        (-1) ** torch.arange(s.shape[1])[:, None] * torch.eye(3)[2] * s.rows * 0.6
    ),
    "tumbling": lambda s: shaken(s, 1, 2),
}
ORBITS = NEAR | FAR
CASES = [(ct.Projector, name, TINY, TINY_GRID) for name in ORBITS]
CASES += [(ct.FBP, name, TINY, TINY_GRID) for name in NEAR]
CASES += [(make, name, FAN, PLANE) for make in (ct.Projector, ct.FBP) for name in NEAR]


@pytest.mark.parametrize("name", ORBITS)
def test_projections_are_within_one_percent_of_exact_ones(name):
    scan = ORBITS[name](ct.ConeBeam(7, 80, 96, 2.8, 2.8, 300.0, 600.0, offset=0.3).vectors())
    grid = ct.VolumeGrid((72, 96, 112), 1.0)
    y = ct.Projector(scan, grid)(EGG.volume(grid, oversample=2))
    assert relative_error(y, EGG.projections(scan, 3)) < 0.01


def test_a_ball_casts_its_shadow_where_the_vectors_say():
    scan = ct.VectorBeam(
        [[0, 0, -50]], [2, 0, 0], 41, source=[[0, 0, 50]], row_step=[0, -2, 0], rows=31
    )
    ball, grid = (
        VolumePhantom([Ellipsoid(1, (6, 4, 0), (3, 3, 3))]),
        ct.VolumeGrid((20, 50, 50), 0.5),
    )
    for y in ball.projections(scan), ct.Projector(scan, grid)(ball.volume(grid)):
        assert divmod(y[:, 0].argmax().item(), 41) == (15 - 4, 20 + 6)
        assert y.max() == pytest.approx(6, rel=0.01)


@pytest.mark.parametrize("make", [ct.Projector, ct.FBP])
@pytest.mark.parametrize("scan", [replace(TINY, roll=0.0), FAN, SCANS["parallel"]])
def test_a_converted_scan_gives_the_same(make, scan):
    grid = TINY_GRID if len(scan.shape) == 3 else PLANE
    A, twin = make(scan, grid), make(scan.vectors(), grid)
    x = rand(2, *A.input_shape)
    assert relative_error(twin(x), A(x)) < 1e-9


@pytest.mark.parametrize("model", ["siddon", "strip"])
def test_a_slice_takes_every_model(model):
    x, mirrored = rand(*PLANE.shape), replace(v := FAN.vectors(), channel_step=-v.channel_step)
    y = ct.Projector(mirrored, PLANE, model)(x).flip(-1)
    assert relative_error(y, ct.Projector(FAN, PLANE, model)(x)) < 1e-9


def test_a_rolled_cone_keeps_its_rays():
    cone = replace(CONE, roll=0.2)
    assert relative_error(EGG.projections(cone.vectors()), EGG.projections(cone)) < 1e-6


def test_the_object_moves_as_it_is_told():
    (egg, *_), shift = EGG.ellipsoids, (4.0, -7.0, 3.0)
    x, y, z = egg.center
    cos, sin = math.cos(0.5), math.sin(0.5)
    centre = x * cos - y * sin + shift[0], x * sin + y * cos + shift[1], z + shift[2]
    expected = VolumePhantom([replace(egg, center=centre, angle=0.5)]).projections(CONE)
    moved = CONE.vectors().moved(shift, (0, 0, 0.5))
    assert relative_error(VolumePhantom([egg]).projections(moved), expected) < 1e-5
    turned = replace(FAN, angles=FAN.angles - 0.5)
    assert (
        relative_error(BODY.sinogram(FAN.vectors().moved(rotation=0.5)), BODY.sinogram(turned))
        < 1e-6
    )


@pytest.mark.parametrize(("make", "name", "scan", "grid"), CASES)
def test_the_adjoint_is_exact_and_the_back_ends_agree(make, name, scan, grid):
    A = make(ORBITS[name](scan.vectors()), grid)
    plain, x, y = (
        make(A.scan, grid, backend="torch"),
        rand(2, *A.input_shape),
        rand(2, *A.output_shape),
    )
    assert (A(x) * y).sum().item() == pytest.approx((x * A.T(y)).sum().item(), rel=1e-12)
    assert relative_error(A(x), plain(x)) < 1e-12 > relative_error(A.T(y), plain.T(y))
    assert relative_error(A(x.float()), A(x)) < 1e-5 > relative_error(A.T(y.float()), A.T(y))


@pytest.mark.parametrize(("make", "name", "scan", "grid"), CASES)
def test_gradients_to_every_vector_match_finite_differences(make, name, scan, grid):
    scan = shaken(ORBITS[name](scan.vectors()), 0.1)
    vectors = {k: getattr(scan, k).clone() for k in VECTORS if getattr(scan, k) is not None}
    A = make(scan, grid)
    x, y = rand(2, *A.input_shape), rand(2, *A.output_shape)

    def loss(values, backend="auto", dtype=torch.float64):
        own = replace(scan, **dict(zip(vectors, values, strict=True)))
        return (make(own, grid, backend=backend)(x.to(dtype)) * y).sum()

    leaves = [v.requires_grad_() for v in vectors.values()]
    own, plain, single = (
        torch.stack(torch.autograd.grad(loss(leaves, *rest), leaves))
        for rest in ((), ("torch",), ("auto", torch.float32))
    )
    at, way = torch.stack(leaves).detach(), torch.randn_like(own)
    slope = (loss(at + 1e-8 * way) - loss(at - 1e-8 * way)) / 2e-8
    assert (own * way).sum().item() == pytest.approx(slope.item(), rel=1e-4)
    assert relative_error(own, plain) < 1e-10 and relative_error(single, own) < 0.01


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 20), st.integers(1, 20), st.floats(0.3, 3))
def test_any_pose_and_size_agrees_with_the_reference(seed, rows, slices, pitch):
    torch.manual_seed(seed)
    cone = ct.ConeBeam(3, rows, 21 - rows, pitch, 1.0, 80.0, 120.0)
    scan, grid = shaken(cone.vectors(), 3, 2), ct.VolumeGrid((slices, 4, 21 - slices), 1.0, 0.7)
    A, plain = (ct.Projector(scan, grid, backend=backend) for backend in ("auto", "torch"))
    x, y = rand(*grid.shape), rand(*scan.shape)
    assert torch.allclose(A(x), plain(x)) and torch.allclose(A.T(y), plain.T(y))


@pytest.mark.parametrize("name", NEAR)
def test_fdk_near_a_circle_is_as_good_as_on_it(name):
    scan, truth = NEAR[name](CONE.vectors()), EGG.volume(CONE_GRID, oversample=2)
    steady, own = (ct.FBP(s, CONE_GRID, "hann")(EGG.projections(s, 2)) for s in (CONE, scan))
    assert relative_error(own, truth) < 1.1 * relative_error(steady, truth)


@pytest.mark.parametrize("name", FAR)
def test_far_from_a_circle_fbp_points_to_pwls(name):
    with pytest.raises(ValueError, match=r"near a circle.*PWLS"):
        ct.FBP(FAR[name](CONE.vectors()), CONE_GRID)


@pytest.mark.parametrize("make", [ct.Projector, ct.FBP])
@pytest.mark.parametrize(("scan", "grid"), [(TINY, TINY_GRID), (FAN, PLANE)])
def test_items_may_have_their_own_geometries(make, scan, grid):
    shifts = torch.randn(
        3, scan.shape[-2], len(scan.shape), dtype=torch.float64, requires_grad=True
    )
    A, alone = make(scan.vectors().moved(shifts), grid), [scan.vectors().moved(s) for s in shifts]
    x = rand(2, 3, *A.input_shape)
    together = A(x)
    apart = torch.stack([make(s, grid)(x[:, n]) for n, s in enumerate(alone)], 1)
    gradients = (torch.autograd.grad(y.square().sum(), shifts)[0] for y in (together, apart))
    assert relative_error(together, apart) < 1e-12 > relative_error(*gradients)
    assert relative_error(A(x[0, 0])[0], together[0, 0]) < 1e-12
    with pytest.raises(ValueError, match="each of 3 items"):
        A(x[:, :2])


@pytest.mark.parametrize("penalty", [ct.Quadratic(), ct.RidgePrior()])
def test_a_batch_of_geometries_solves_as_its_items_do(penalty):
    fan, grid = ct.FanBeam(60, 48, 5.0, 300.0, 600.0, "flat").vectors(), ct.Grid((32, 32), 3.6)
    shifts, solver = 3 * torch.randn(2, 60, 2), ct.ConjugateGradient(1e-6, 500)
    y = BODY.sinogram(fan.moved(shifts), torch.float64)
    together, second = (
        ct.ImagePWLS(
            ct.Projector(fan.moved(s), grid), ct.ExponentialNoise(1e-4), 1e5, penalty, solver
        )(data)
        for s, data in ((shifts, y), (shifts[1], y[1]))
    )
    assert relative_error(together[1], second) < 1e-3


@pytest.mark.parametrize("name", NEAR)
def test_coordinate_descent_agrees_with_cg(name):
    A = ct.Projector(NEAR[name](FAN.vectors()), GRIDS["square"])
    y = A(0.02 + 0.02 * rand(*A.input_shape))
    solvers = ct.CoordinateDescent(1e-8, 2000), ct.ConjugateGradient(1e-9, 500, nonnegative=True)
    images = (ct.ImagePWLS(A, ct.ExponentialNoise(0.01), 300.0, solver=s)(y) for s in solvers)
    assert relative_error(*images) < 1e-4


def test_it_passes_through_torch_func_compile_and_pickle():
    A = pickle.loads(pickle.dumps(ct.Projector(leaning(TINY.vectors(), 60), TINY_GRID)))
    x = rand(3, *TINY_GRID.shape)
    assert torch.equal(torch.func.vmap(A)(x), A(x))
    assert torch.equal(torch.func.jvp(A, (x,), (x,))[1], A(x))
    assert torch.allclose(torch.func.grad(lambda x: A(x).square().sum() / 2)(x), A.T(A(x)))
    assert torch.equal(torch.compile(A, fullgraph=True, backend="aot_eager")(x), A(x))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"direction": [0, 1, 0]}, "either a source"),
        ({"rows": None}, "both row_step and rows"),
        ({"source": torch.ones(7, 2)}, r"must be \(views, 3\)"),
        ({"source": torch.ones(6, 3)}, "numbers of views"),
        ({"source": [math.nan, 0, 0]}, "NaN"),
        ({"source": "far"}, "array of numbers"),
        ({"row_step": [0, 0, 0]}, "does not face"),
        ({"source": TINY.vectors().source / 20}, "within the grid"),
    ],
)
def test_bad_vectors_are_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        ct.Projector(replace(TINY.vectors(), **changes), TINY_GRID)
