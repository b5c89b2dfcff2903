"""What holds for every linear operator."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import GRIDS, SCANS, TINY_GRID, TINY_SCAN, rand, relative_error
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchct as ct

OPERATORS = {
    "joseph": lambda *geometry, **options: ct.Projector(*geometry, "joseph", **options),
    "siddon": lambda *geometry, **options: ct.Projector(*geometry, "siddon", **options),
    "strip": lambda *geometry, **options: ct.Projector(*geometry, "strip", **options),
    "area-fbp": lambda *geometry, **options: ct.FBP(*geometry, interpolation="area", **options),
    "fbp": lambda *geometry, **options: ct.FBP(*geometry, "hann", 0.9, **options),
}


@pytest.fixture(params=OPERATORS)
def make(request):
    return OPERATORS[request.param]


@pytest.fixture(params=["auto", "torch"])
def operator(make, request):
    return make(SCANS["arc"], GRIDS["square"], backend=request.param)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("scan", SCANS)
def test_kernels_equal_the_reference_and_adjoints_are_exact(make, scan, grid):
    fast, plain = (make(SCANS[scan], GRIDS[grid], backend=name) for name in ("auto", "torch"))
    x, y = rand(*fast.input_shape), rand(*fast.output_shape)
    assert relative_error(fast(x), plain(x)) < 1e-11
    assert relative_error(fast.T(y), plain.T(y)) < 1e-11
    for A in fast, plain:
        assert (A(x) * y).sum().item() == pytest.approx((x * A.T(y)).sum().item(), rel=1e-12)


@pytest.mark.filterwarnings("ignore:The scan is")
@given(
    kind=st.sampled_from(list(OPERATORS)),
    eighths=st.lists(st.integers(-16, 16), min_size=1, max_size=20),
    channels=st.integers(2, 20),
    offset=st.sampled_from([0.0, 0.3]),
    shape=st.tuples(st.integers(1, 19), st.integers(1, 19)),
)
def test_symmetry_is_used_rightly_for_any_set_of_angles(kind, eighths, channels, offset, shape):
    angles = torch.tensor(eighths, dtype=torch.float64) * torch.pi / 8
    geometry = ct.FanBeam(angles, channels, 1.7, 40.0, 70.0, "flat", offset), ct.Grid(shape, 0.93)
    fast, plain = (OPERATORS[kind](*geometry, backend=name) for name in ("auto", "torch"))
    x, y = rand(2, *fast.input_shape), rand(2, *fast.output_shape)
    assert_close(fast(x), plain(x))
    assert_close(fast.T(y), plain.T(y))


@pytest.mark.parametrize("batch", [(), (1,), (17,), (2, 3), (0,)])
def test_a_batch_equals_a_loop(operator, batch):
    for A, shape in (operator, operator.input_shape), (operator.T, operator.output_shape):
        x = rand(*batch, *shape)
        result = A(x)
        assert result.shape == (*batch, *A(rand(*shape)).shape)
        for item, expected in zip(x.view(-1, *shape), result[None].flatten(0, -3), strict=True):
            assert_close(A(item), expected)


def test_strides_do_not_matter(operator):
    rows, columns = operator.input_shape
    views = (
        rand(columns, rows).T,
        rand(2 * rows, columns + 1)[::2, 1:],
        rand(columns).expand(2, rows, -1),
    )
    for x in views:
        assert torch.equal(operator(x), operator(x.contiguous()))


def test_the_dtype_is_kept_and_half_precision_accumulates_in_float32(operator):
    x = rand(*operator.input_shape)
    assert operator(x.float()).dtype == torch.float32
    assert relative_error(operator(x.float()), operator(x)) < 1e-5
    assert torch.equal(operator(x.bfloat16()), operator(x.bfloat16().float()).bfloat16())
    with torch.autocast("cpu", torch.bfloat16):
        under_autocast = operator(x.float())
    assert torch.equal(under_autocast, operator(x.float()))
    assert torch.equal(operator((9 * x).int()), operator((9 * x).int().float()))


def test_gradients_of_every_order(make):
    A = make(TINY_SCAN, TINY_GRID)
    for function, shape in (A, A.input_shape), (A.T, A.output_shape):
        x = rand(*shape).requires_grad_()
        assert gradcheck(function, x, check_forward_ad=True)
        assert gradgradcheck(function, x)


def test_hessian_vector_product(operator):
    x, v = rand(*operator.input_shape), rand(*operator.input_shape)
    _, product = torch.autograd.functional.hvp(lambda x: operator(x).square().sum() / 2, x, v)
    assert_close(product, operator.T(operator(v)))


def test_the_result_may_be_changed_in_place(operator):
    x = rand(*operator.input_shape).requires_grad_()
    operator(x).mul_(2).sum().backward()
    assert_close(x.grad, 2 * operator.T(torch.ones(operator.output_shape, dtype=x.dtype)))


def test_copies_give_the_same_result(operator):
    x = rand(*operator.input_shape)
    expected = operator(x)
    assert torch.equal(copy.deepcopy(operator)(x), expected)
    assert torch.equal(pickle.loads(pickle.dumps(operator))(x), expected)


def test_other_devices_take_the_torch_path(make):
    A = make(SCANS["arc"], GRIDS["oblong"])
    y = A(torch.empty(3, *A.input_shape, device="meta"))
    assert y.is_meta and A.T(y).shape == (3, *A.input_shape)


def test_wrong_input_is_named(make):
    A = make(SCANS["arc"], GRIDS["oblong"])
    with pytest.raises(ValueError, match="transpose"):
        A(rand(*A.input_shape).T)
    with pytest.raises(TypeError, match="as_tensor"):
        A(rand(*A.input_shape).numpy())
