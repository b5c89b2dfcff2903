"""Operators of one's own in a solve."""

import pytest
import torch
from small_problems import NOISE, TIGHT, TINY, TRUTH, A, M, Y
from support import rand, relative_error

import torchct as ct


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
