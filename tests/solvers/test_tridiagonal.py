import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import rand
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchct as ct
from torchct.solvers.tridiagonal import cyclic_reduction


def system(*batch, n, dominance=2.0):
    return rand(*batch, n - 1), rand(*batch, n) + dominance, -rand(*batch, n - 1), rand(*batch, n)


def dense_solve(lower, diagonal, upper, rhs):
    matrix = lower.diag_embed(-1) + diagonal.diag_embed() + upper.diag_embed(1)
    return torch.linalg.solve(matrix, rhs[..., None])[..., 0]


@given(n=st.integers(1, 40), batch=st.sampled_from([(), (3,), (2, 3), (0,)]))
def test_both_paths_equal_a_dense_solve(n, batch):
    parts = system(*batch, n=n)
    assert_close(ct.solve_tridiagonal(*parts), dense_solve(*parts))
    assert_close(cyclic_reduction(*parts), dense_solve(*parts))


def test_pivoting_copes_with_a_zero_diagonal():
    lower, diagonal, upper, rhs = system(5, n=8, dominance=-0.5)
    diagonal[:, ::3] = 0
    assert_close(
        ct.solve_tridiagonal(lower, diagonal, upper, rhs), dense_solve(lower, diagonal, upper, rhs)
    )


def test_leading_axes_broadcast_and_the_dtype_is_kept():
    *matrix, _ = system(n=6)
    rhs = rand(4, 6)
    x = ct.solve_tridiagonal(*(part.float() for part in matrix), rhs.float())
    assert_close(x, dense_solve(*matrix, rhs).float())


def test_gradients_of_every_order():
    lower, _, upper, _ = system(n=5)
    _, diagonal, _, rhs = system(2, n=5)
    parts = [part.requires_grad_() for part in (lower, diagonal, upper, rhs)]
    assert gradcheck(ct.solve_tridiagonal, parts, check_forward_ad=True)
    assert gradgradcheck(ct.solve_tridiagonal, parts)


def test_bad_systems_are_named():
    with pytest.raises(ValueError, match="one shorter"):
        ct.solve_tridiagonal(rand(4), rand(4), rand(4), rand(4))
    with pytest.raises(ValueError, match="broadcast"):
        ct.solve_tridiagonal(rand(2, 3), rand(3, 4), rand(3), rand(4))
    with pytest.raises(ValueError, match="singular"):
        ct.solve_tridiagonal(torch.ones(1), torch.ones(2), torch.ones(1), torch.ones(2))
