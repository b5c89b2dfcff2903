"""What other devices run, as far as the CPU and torch's meta device can show it."""

import pytest
import torch
from support import rand, relative_error
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchct as ct
from torchct.cli import device_check
from torchct.cli.device_paths import paths
from torchct.kernels.tables import PRODUCT, SLOPE, STIFFNESS
from torchct.methods import karhunen_loeve, kl_pwls, restoration
from torchct.objectives.ridge_planes import torch_sums
from torchct.objectives.ridge_sums import ridge_sums
from torchct.solvers.chain import _Chain

SCAN, GRID = ct.FanBeam(96, 192, 4.7, 541.0, 949.0), ct.Grid((128, 128), 3.9)
A, NOISE = ct.Projector(SCAN, GRID), ct.ExponentialNoise(1e-6)


class Dispatched(TorchDispatchMode):
    """Notes the dtype of all that is made on the meta device, views aside."""

    def __init__(self):
        super().__init__()
        self.dtypes = []

    def __torch_dispatch__(self, operation, _, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        made = [t.dtype for t in tree_leaves(result) if getattr(t, "is_meta", False)]
        self.dtypes += made[:1] * (not operation.is_view)
        return result


@pytest.mark.slow
def test_float32_needs_no_float64_and_reads_nothing_back():
    for name, make, x in paths(32, ct.ConjugateGradient(0, 1)):
        if "geometry" not in name:  # which is computed on the CPU
            module, x = make().to("meta", torch.float32), x.to("meta").requires_grad_()
            with Dispatched() as seen:
                module(x).sum().backward()
            assert seen.dtypes and not {torch.float64, torch.complex128} & {*seen.dtypes}, name


@pytest.mark.parametrize(("penalty", "most"), [(None, 85), (ct.Hyperbola(4e-4), 115)])
def test_an_iteration_dispatches_few_operations(penalty, most, monkeypatch):
    def stand_in(self, x, adjoint):
        return x.new_empty(len(x), *(GRID if adjoint else SCAN).shape)

    monkeypatch.setattr(ct.Projector, "_compute", stand_in)
    counts, y = [], torch.empty(SCAN.shape, device="meta")
    for steps in 2, 2, 3:
        with Dispatched() as seen:
            method = ct.ImagePWLS(A, NOISE, 1e5, penalty, ct.ConjugateGradient(0, steps))
            method(y, y, start=A.T(y))
        counts.append(len(seen.dtypes))
    assert 0 < counts[2] - counts[1] <= most


@pytest.mark.parametrize("shape", [(40, 40), (12, 12, 12)])
def test_the_priors_hessian_saves_few_copies(shape):
    prior, saved = ct.RidgePrior.pretrained(axes=len(shape)).requires_grad_(), []
    x = (ct.WATER * torch.rand(shape)).requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        torch.autograd.grad(prior(x), x, create_graph=True)
    assert sum(t.numel() for t in saved) < 15 * x.numel()


@pytest.mark.parametrize("kind", [SLOPE, STIFFNESS, PRODUCT])
@pytest.mark.parametrize(("shape", "axes"), [((9, 8), 2), ((2, 3, 9, 8), 2), ((2, 6, 9, 8), 3)])
@torch.no_grad()
def test_the_priors_closed_forms_equal_its_kernels(kind, shape, axes):
    tables = ct.RidgePrior.pretrained(convex=False).double()._tables()
    given = tables, axes, kind, rand(*shape), rand(*shape) if kind == PRODUCT else None
    scales = torch.tensor([0.3, 2.0]).double()
    found, expected = (sums(*given, *scales) for sums in (torch_sums, ridge_sums))
    assert relative_error(found[0], expected[0]) < 1e-7
    if kind == SLOPE:  # The kernel keeps only the sum of its costs.
        assert relative_error(found[1].sum(-1), expected[1].sum(-1)) < 1e-7
    assert kind != STIFFNESS or relative_error(found[1], expected[1]) < 1e-7


def test_the_chain_has_its_gradients():
    parts = [t.requires_grad_() for t in (rand(2, 7), rand(2, 6), rand(2, 7))]
    assert torch.autograd.gradcheck(_Chain.apply, parts, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(_Chain.apply, parts)


@pytest.mark.parametrize(
    "method",
    [
        ct.KLPWLS(NOISE, 3e3),
        ct.KLPWLS(NOISE, 1e7, window=5),
        ct.SliceKLPWLS(NOISE),
    ],
)
def test_restoration_in_float32_alone_agrees_with_float64(method, monkeypatch):
    p = ct.phantoms.shoulder().sinogram(ct.ge_scanner())[:100].float()
    y, push = NOISE.sample(p.repeat(3, 1, 1)), torch.randn(p.shape)

    def restored(y):
        result = method(y.requires_grad_())
        return (result - p).detach(), *torch.autograd.grad((result * push).sum(), y)

    expected = restored(y.double())
    monkeypatch.setattr(karhunen_loeve, "precise_dtype", lambda data: data.dtype)
    monkeypatch.setattr(kl_pwls, "can_inspect", lambda _: False)
    assert max(map(relative_error, restored(y), expected)) < 0.01


def test_crosstalk_in_float32_alone_is_undone_well_within_the_noise(monkeypatch):
    p = ct.phantoms.shoulder().sinogram(SCAN)[::16].float().repeat(16, 1, 1)
    detector = ct.Detector(1e5, crosstalk=ct.Crosstalk())
    method, counts = ct.CrosstalkPWLS(detector, 1e9), detector.sample(p)
    expected = detector.line_integrals(method(counts))
    monkeypatch.setattr(restoration, "precise_dtype", lambda data: data.dtype)
    assert (detector.line_integrals(method(counts)) - expected).std() < 0.05 * (expected - p).std()


@pytest.mark.slow
def test_the_check_passes_on_the_cpu(command):
    status, text = command("--check-device", "cpu", "--size=32")
    assert status == 0 and text.count("| right") == 25 and f"torch {torch.__version__}" in text


def test_the_check_names_a_path_that_is_wrong_or_fails(command, monkeypatch):
    class Wrong(torch.nn.Module):
        def forward(self, x):
            return x * (1.1 if x.dtype == torch.float32 else 1)

    cases = [("one", Wrong, torch.ones(3)), ("two", torch.nn.Module, torch.ones(3))]
    monkeypatch.setattr(device_check, "paths", lambda *_: cases)
    status, text = command("--check-device")
    assert status == 1 and "WRONG" in text and "FAILED: NotImplementedError" in text
    assert "cannot be used here" in command("--check-device", "nothing")[1]
