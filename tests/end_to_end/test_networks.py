"""What a researcher builds with: unrolled steps, denoisers, draws and operators of their own."""

import copy
import gc
import math
import weakref
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from importlib.resources import files

import pytest
import torch
from support import TINY_GRID, TINY_SCAN, matrix_of, rand, relative_error
from torch import nn
from torch.nn.functional import avg_pool2d, pad
from torch.testing import assert_close

import torchct as ct
from torchct.operators.tomographic import TomographicOperator

TINY = ct.Projector(TINY_SCAN, TINY_GRID)
M, TIGHT = matrix_of(TINY, (5, 6)), ct.ConjugateGradient(1e-12)
JACOBI = ct.ConjugateGradient(preconditioner="jacobi")
SCAN, GRID = ct.FanBeam(64, 64, 13.0, 541.0, 949.0, offset=0.25), ct.Grid((32, 32), 14.0)
A, NOISE = ct.Projector(SCAN, GRID), ct.ExponentialNoise(1e-4)
TRUTH = ct.phantoms.shoulder().image(GRID).float()
Y = NOISE.sample(A(TRUTH), torch.Generator().manual_seed(0))
W = NOISE.weights(Y)


def blur(x):
    return avg_pool2d(pad(x, [1] * 4, "replicate"), 3, 1)


@pytest.fixture
def projections(monkeypatch):
    calls, compute = [], TomographicOperator._compute
    monkeypatch.setattr(TomographicOperator, "_compute", lambda *a: calls.append(1) or compute(*a))
    return calls


@pytest.mark.parametrize(
    "penalty", [None, ct.Hyperbola(1e-3), ct.RidgePrior.pretrained(delta=1e-3)]
)
def test_default_second_derivatives_are_within_two_percent(penalty):
    def curvature(dtype, solver):
        y, log_beta = (t.to(dtype, copy=True).requires_grad_() for t in (Y, torch.tensor(14.0)))
        image = ct.ImagePWLS(A, NOISE, log_beta.exp(), penalty, solver)(y)
        (slope,) = torch.autograd.grad((image - TRUTH).square().sum(), y, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), (y, log_beta))

    pairs = zip(curvature(torch.float32, None), curvature(torch.float64, TIGHT), strict=True)
    assert max(relative_error(*pair) for pair in pairs) < 0.02


def test_a_stated_accuracy_shortens_both_solves_in_training(projections):
    def trained(accuracy):
        projections.clear()
        solver, y = ct.ConjugateGradient(accuracy=accuracy), Y.clone().requires_grad_()
        image = ct.ImagePWLS(A, NOISE, 1e6, solver=solver)(y)
        forward = len(projections)
        (image - TRUTH).square().sum().backward()
        return forward, len(projections) - forward, y.grad

    (*rough, guess), (*usual, gradient) = trained(0.5), trained(None)
    assert all(a < 0.7 * b for a, b in zip(rough, usual, strict=True))
    assert torch.cosine_similarity(guess.flatten(), gradient.flatten(), 0) > 0.8


def test_unrolled_steps_minimise_over_the_krylov_space(projections):
    z, y, w = rand(5, 6).requires_grad_(), rand(8, 9), rand(8, 9)
    H = M.T * w.flatten() @ M + 2 * torch.eye(30)
    pull = M.T @ (w * y).flatten() + 2 * z.flatten() - H @ z.flatten()
    basis = torch.linalg.qr(torch.stack([H.matrix_power(n) @ pull for n in range(5)], 1)).Q
    expected = z.flatten() + basis @ torch.linalg.solve(basis.T @ H @ basis, basis.T @ pull)
    found = ct.ProximalLayer(TINY, 2.0, steps=5)(z, y, w)
    found.sum().backward()
    assert relative_error(found.flatten(), expected) < 1e-9 and len(projections) == 22


@pytest.mark.parametrize("penalty", [{}, {"penalty": ct.TotalVariation(1e-3), "beta": 1e6}])
def test_many_steps_reach_the_solve_and_keep_their_gradients_in_float32(penalty):
    found = []
    for settings in {"steps": 120}, {}:
        z = torch.stack([0.9 * TRUTH, 0 * TRUTH]).requires_grad_()
        with pytest.warns(match="more than 15") if settings else nullcontext():
            x = ct.ProximalLayer(A, 3e8, **penalty, **settings)(z, torch.stack([Y, 0 * Y]), W)
        found += [x, *torch.autograd.grad(x.square().sum(), z)]
    assert relative_error(found[0], found[2]) < 1e-4 and relative_error(found[1], found[3]) < 0.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("penalty", [{}, {"penalty": ct.Hyperbola(4e-4), "beta": 1e6}])
@pytest.mark.parametrize("weights", [W, W.mean().expand_as(W)])
@pytest.mark.parametrize("steps", [10, 15])
def test_rounding_does_not_spoil_the_gradient_of_steps_far_from_the_solve(penalty, weights, steps):
    gradients = []
    for dtype in torch.float32, torch.float64:
        z = ct.FBP(SCAN, GRID)(Y).to(dtype).requires_grad_()
        x = ct.ProximalLayer(A, 1e6, **penalty, steps=steps)(z, Y.to(dtype), weights.to(dtype))
        gradients += torch.autograd.grad((x - TRUTH).square().sum(), z)
    assert relative_error(*gradients) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("penalty", [{}, {"penalty": ct.TotalVariation(0.1), "beta": 2.0}])
def test_unrolled_steps_compile_once_for_any_projector_and_then_let_it_go(penalty):
    torch.compiler.reset()
    graphs, z, y = [], rand(2, 5, 6).requires_grad_(), rand(2, 8, 9)

    def counted(graph, inputs):
        return graphs.append(graph) or torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    step = torch.compile(lambda layer: layer(z, y, y), fullgraph=True, backend=counted)
    for offset in 0.0, 0.5:
        projector = ct.Projector(replace(TINY_SCAN, offset=offset), TINY_GRID)
        layer = ct.ProximalLayer(projector, nn.Parameter(torch.tensor(2.0)), steps=2, **penalty)
        results = step(layer), layer(z, y, y)
        assert_close(*(torch.autograd.grad(x.square().sum(), (z, layer.strength)) for x in results))
    living = weakref.ref(projector)
    del layer, projector, results
    gc.collect()
    assert len(graphs) == 1 and living() is None


@pytest.mark.parametrize(
    "settings", [{"solver": TIGHT}, {"penalty": ct.RidgePrior()}, {"penalty": ct.GGMRF()}]
)
def test_unrolled_steps_refuse_what_they_cannot_honour(settings):
    with pytest.raises(ValueError, match="steps"):
        ct.ProximalLayer(A, 1.0, steps=2, **settings)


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


@pytest.mark.slow
@pytest.mark.parametrize("noise_only", [False, True])
@pytest.mark.parametrize("penalty", [ct.Quadratic(), nn.Sequential(ct.Quadratic())])
def test_draws_have_the_dense_covariance(penalty, noise_only):
    y, w = rand(8, 9), rand(8, 9)
    data = M.T * w.flatten() @ M
    roughness = torch.autograd.functional.hessian(lambda x: ct.Quadratic()(x.view(5, 6)), M[0]) / 2
    inverse = (data + 3 * roughness).inverse()
    expected = inverse @ data @ inverse if noise_only else inverse
    method, y = ct.ImagePWLS(TINY, NOISE, 3.0, penalty, JACOBI), y.float().expand(500, 8, 9)
    draws = method.sample(y, 8, w, noise_only=noise_only).flatten(0, 1)
    assert (draws.flatten(1).std(0) / expected.diag().sqrt() - 1).abs().max() < 0.05
    assert relative_error(draws.flatten(1).T.cov(), expected) < 0.1
    assert (draws.mean(0) - method(y[0], w)).abs().max() < 0.1 * draws.std(0).max()


@torch.inference_mode()
def test_draws_of_the_noise_alone_match_repeated_scans_whatever_the_weights():
    method = ct.ImagePWLS(A, NOISE, 1e6, ct.Hyperbola(0.01), max_weight=30.0)
    repeats, draws = (
        method(NOISE.sample(A(TRUTH).expand(6, -1, -1))),
        method.sample(Y, 6, noise_only=True),
    )
    assert draws.var(0).mean().item() == pytest.approx(repeats.var(0).mean().item(), rel=0.2)


def test_draws_repeat_with_their_generator_and_keep_to_the_bounds():
    solver = ct.ConjugateGradient(nonnegative=True)
    method = ct.ImagePWLS(A, NOISE, 1e6, ct.TotalVariation(1e-3), solver)
    one, other = (method.sample(Y, 2, generator=torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(one, other) and one.min() == 0 and not torch.equal(*one)


class Mixed:
    """Two materials, seen at two energies."""

    def __init__(self, projector, item_axes):
        self.A, self.item_axes = projector, item_axes
        self.mix = torch.tensor([[1.0, 0.6], [0.3, 1.0]])

    def __call__(self, x):
        return torch.einsum("em,...mvc->...evc", self.mix.to(x), self.A(x))

    def T(self, y):
        return self.A.T(torch.einsum("em,...evc->...mvc", self.mix.to(y), y))


def test_an_operator_that_states_its_axes_solves_as_the_dense_one():
    operator, y = Mixed(TINY, 3), rand(3, 2, 8, 9)
    dense = torch.kron(operator.mix.double(), M.contiguous())
    solution = TIGHT.solve(ct.PWLS(operator, beta=0.0), y)
    expected = torch.linalg.lstsq(dense, y.flatten(1).T).solution.T
    assert solution.converged.shape == (3,)
    assert relative_error(solution.value.flatten(1), expected) < 1e-8
    with pytest.raises(ValueError, match="item_axes = 3"):
        TIGHT.solve(ct.PWLS(Mixed(TINY, 2)), y)


class Wrapped:
    def __init__(self, projector, forward=lambda y: y, back=lambda y: y):
        self.inner, self.forward, self.back = projector, forward, back
        self.item_axes = len(projector.input_shape)

    def __call__(self, x):
        return self.forward(self.inner(x))

    def T(self, y):
        return self.inner.T(self.back(y))


CONE = ct.Projector(ct.ConeBeam(48, 12, 48, 24, 18, 541, 949), ct.VolumeGrid((6, 32, 32), 14.0))


@pytest.mark.parametrize("projector", [A, CONE])
def test_a_wrapped_projector_needs_no_more_iterations(projector):
    y = NOISE.sample(projector(TRUTH.expand(projector.input_shape)))
    bare = ct.ConjugateGradient().solve(ct.PWLS(projector, beta=1e6), y, w := NOISE.weights(y))
    tripled = Wrapped(projector, lambda y: 3 * y, lambda y: 3 * y)
    wrapped = ct.ConjugateGradient().solve(ct.PWLS(tripled, beta=1e6), 3 * y, w / 9)
    assert wrapped.iterations < 1.2 * bare.iterations
    assert relative_error(wrapped.value, bare.value) < 0.003


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"forward": lambda y: y + 0.3}, "not linear"),
        ({"forward": torch.relu}, "not linear"),
        ({"forward": lambda y: y - 0.02 * y * y}, "not linear"),
        ({"back": lambda y: 1.05 * y}, "adjoint"),
        ({"back": lambda y: y.flip(-1)}, "adjoint"),
        ({"forward": lambda y: y * (torch.arange(64) > 8)}, "adjoint"),
    ],
)
def test_an_operator_that_would_mislead_a_solve_is_refused(change, words):
    with pytest.raises(ValueError, match=words):
        ct.ConjugateGradient().solve(ct.PWLS(Wrapped(A, **change)), Y)


def test_an_operator_that_mixes_items_reversibly_is_refused_too():
    operator = Mixed(TINY, 2)
    operator.mix = torch.tensor([[1.0, 0, 0], [0, 1, 1], [0, 1, -1]])
    with pytest.raises(ValueError, match="item_axes = 3"):
        TIGHT.solve(ct.PWLS(operator), rand(3, 8, 9))


@pytest.mark.parametrize("steps", [None, 2])
def test_an_operator_that_would_spoil_a_gradient_raises(steps):
    operator, z = Mixed(TINY, 3), rand(2, 5, 6).requires_grad_()
    x = ct.ProximalLayer(operator, 1.0, steps=steps)(z, rand(2, 8, 9))
    operator.mix = operator.mix.T
    with pytest.raises(RuntimeError, match="changed since"):
        x.sum().backward()
    gain = torch.tensor(2.0, requires_grad=True)
    lopsided = Wrapped(TINY, lambda y: gain * y, lambda y: gain.detach() * y)
    with pytest.raises(ValueError, match="only one of"):
        ct.ProximalLayer(lopsided, 1.0, steps=steps)(z, rand(2, 8, 9))


def test_a_functional_call_keeps_its_geometry_for_the_backward_pass():
    def solving(offset):
        projector = ct.Projector(replace(TINY_SCAN, offset=offset), TINY_GRID)
        return ct.ImagePWLS(projector, ct.ExponentialNoise(1.0), 1.0, None, TIGHT)

    offset, y = torch.tensor(1.0, requires_grad=True), rand(8, 9).requires_grad_()
    other = solving(nn.Parameter(torch.tensor(0.0)))
    images = torch.func.functional_call(other, {"projector.offset": offset}, y), solving(offset)(y)
    assert_close(*(torch.autograd.grad(x.square().sum(), (offset, y)) for x in images))


def test_a_penalty_may_hold_the_data():
    class Fit(nn.Module):
        def forward(self, x):
            return ct.PWLS(A, beta=1e6)(x, Y, W)

    solution = ct.ImagePWLS(A, NOISE, 1.0, Fit()).solve(Y, 0 * W)
    assert solution.converged
    assert relative_error(solution.value, ct.ImagePWLS(A, NOISE, 1e6)(Y, W)) < 0.003


def test_geometry_freezes_thaws_moves_and_saves_as_any_parameter():
    offset = nn.Parameter(torch.tensor(0.5), requires_grad=False)
    frozen, x = ct.Projector(replace(TINY_SCAN, offset=offset), TINY_GRID), rand(5, 6)
    assert not frozen(x).requires_grad and list(frozen.state_dict()) == ["offset"]
    frozen.load_state_dict({})  # as 0.2.0 saved it
    thawed = copy.deepcopy(frozen).double().requires_grad_()
    thawed.load_state_dict({"offset": torch.tensor(1.0)})
    thawed(x).square().sum().backward()
    assert (frozen.scan.offset, thawed.scan.offset) == (0.5, 1) and offset.grad is None
    assert thawed.offset.grad.dtype == torch.float64 and thawed.offset.grad != 0


def test_a_moved_module_follows_the_plain_tensors_that_are_learned():
    offset, beta = (torch.tensor(1.0, requires_grad=True) for _ in range(2))
    projector = ct.Projector(replace(TINY_SCAN, offset=offset), TINY_GRID)
    moved, x, y = ct.PWLS(projector, beta=beta).double(), rand(5, 6), rand(8, 9)
    offset.data.fill_(0.5), beta.data.fill_(3)
    expected = ct.PWLS(ct.Projector(replace(TINY_SCAN, offset=0.5), TINY_GRID), beta=3.0)
    assert_close(moved(x, y), expected(x, y))


def test_deepinvs_physics_copies_and_has_fbp():
    pytest.importorskip("deepinv")
    scan = replace(SCAN, offset=nn.Parameter(torch.tensor(0.0)))
    physics, y = ct.learning.deepinv_physics(ct.Projector(scan, GRID)), Y[None, None]
    twin = copy.deepcopy(physics)
    twin.projector.offset.data.fill_(0.25)
    assert_close(twin(TRUTH[None, None])[0, 0], A(TRUTH))
    assert_close(twin.A_dagger(y, fbp=True), ct.FBP(SCAN, GRID)(y))
    assert twin.fbp(y, "hann").requires_grad


def test_lodopabs_arrays_have_x_down_their_rows():
    scan, grid = ct.learning.lodopab_geometry()
    image = torch.zeros(grid.shape)
    image[100, 300] = 1
    x, y = ((index + 0.5) * 260 / 362 - 130 for index in (100, 300))
    angles, seen = (torch.arange(1000) + 0.5) * math.pi / 1000, ct.Projector(scan, grid)(image)
    places = (seen * torch.linspace(-256, 256, 513)).sum(1) / seen.sum(1) * 260 * 2**0.5 / 513
    assert (places - x * angles.cos() - y * angles.sin()).abs().max() < 0.3


@pytest.mark.parametrize("name", ["fbp", "kl_pwls", "wiener", "edge_pwls", "learned_pwls"])
def test_a_built_method_is_the_one_that_reconstruct_runs(name):
    beta = {} if name in ("fbp", "wiener") else {"beta": 1e6}
    module = ct.build_method(name, SCAN, GRID, NOISE, **beta)
    given = {} if name == "fbp" else beta | {"noise": NOISE}
    image = module(Y) if module.needs.gives == "image" else ct.FBP(SCAN, GRID)(module(Y))
    result = ct.reconstruct(Y, SCAN, GRID, method=name, correct=False, **given)
    assert relative_error(image, result.image) < 0.01


def test_every_shipped_method_builds_or_says_what_it_lacks():
    names = {path.name[:-5] for path in (files("torchct.configs") / "method").iterdir()}
    for name in names - {"auto", "default"}:
        assert isinstance(ct.build_method(name, SCAN, GRID, NOISE), nn.Module)
    for name, words in ("auto", "Name a method"), ("poisson", "noise model"), ("nope", "one of"):
        with pytest.raises(ValueError, match=words):
            ct.build_method(name, SCAN, GRID)
