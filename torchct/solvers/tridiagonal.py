"""Batched tridiagonal systems."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct._checks import real_tensor, working_dtype
from torchct._derivatives import check_forward_mode_is_single
from torchct.kernels.threads import in_parallel


def solve_tridiagonal(lower: Tensor, diagonal: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    """Solve tridiagonal systems along the last axis for x, (..., n).

        lower[i - 1] x[i - 1] + diagonal[i] x[i] + upper[i] x[i + 1] = rhs[i]

    Each order of gradient costs one more solve. The CPU pivots in float64, and refuses a singular
    system. Other devices keep the dtype, and need a diagonally dominant or definite one.

    Args:
        lower: (..., n - 1).
        diagonal: (..., n).
        upper: (..., n - 1).
        rhs: (..., n). The leading axes of all four broadcast.
    """
    named = {"lower": lower, "diagonal": diagonal, "upper": upper, "rhs": rhs}
    parts = [real_tensor(name, part, ("n",)) for name, part in named.items()]
    n = rhs.shape[-1]
    shapes = ", ".join(f"{name} {tuple(part.shape)}" for name, part in named.items())
    if [part.shape[-1] for part in parts] != [n - 1, n, n - 1, n]:
        raise ValueError(f"lower and upper must be one shorter than diagonal and rhs: {shapes}.")
    try:
        batch = torch.broadcast_tensors(*(part[..., :0] for part in parts))[0].shape[:-1]
    except RuntimeError:
        raise ValueError(f"The leading axes do not broadcast: {shapes}.") from None
    dtype = reduce(torch.promote_types, (part.dtype for part in parts))
    solve = _compiled if torch.compiler.is_compiling() else _Solve.apply
    return solve(*(part.to(dtype).expand(*batch, part.shape[-1]) for part in parts))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(lower: Tensor, diagonal: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
        solve = _eliminate if rhs.device.type == "cpu" else cyclic_reduction
        return solve(lower, diagonal, upper, rhs).to(rhs.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], x: Tensor) -> None:
        ctx.save_for_backward(*inputs[:3], x)
        ctx.save_for_forward(*inputs[:3], x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _gradients(ctx, gradient, _Solve.apply)

    @staticmethod
    def jvp(
        ctx: Any, d_lower: Tensor, d_diagonal: Tensor, d_upper: Tensor, d_rhs: Tensor
    ) -> Tensor:
        check_forward_mode_is_single()
        *matrix, x = ctx.saved_tensors
        sides = pad(d_lower * x[..., :-1], (1, 0)) + pad(d_upper * x[..., 1:], (0, 1))
        return _Solve.apply(*matrix, d_rhs - d_diagonal * x - sides)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *parts: Tensor) -> tuple[Tensor, int]:
        leading = (p if k is None else p.movedim(k, 0) for p, k in zip(parts, axes, strict=True))
        return solve_tridiagonal(*leading), 0


# torch.compile cannot trace a Function with a jvp, and torch.func cannot take a custom operator.
@torch.library.custom_op("torchct::solve_tridiagonal", mutates_args=())
def _compiled(lower: Tensor, diagonal: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    return _Solve.forward(lower, diagonal, upper, rhs).contiguous()


_compiled.register_fake(lambda lower, diagonal, upper, rhs: rhs.new_empty(rhs.shape))
_compiled.register_autograd(
    lambda ctx, gradient: _gradients(ctx, gradient, _compiled),
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs[:3], output),
)


def _gradients(
    ctx: Any, gradient: Tensor, solve: Callable[..., Tensor]
) -> tuple[Tensor | None, ...]:
    lower, diagonal, upper, x = ctx.saved_tensors
    z = solve(upper, diagonal, lower, gradient)
    factors = (z[..., 1:], x[..., :-1]), (z, x), (z[..., :-1], x[..., 1:])
    wanted = zip(factors, ctx.needs_input_grad, strict=False)
    return *(-a * b if needed else None for (a, b), needed in wanted), z


def _eliminate(*parts: Tensor) -> Tensor:
    from torchct.kernels.tridiagonal import solve

    x = torch.empty(parts[-1].shape, dtype=torch.float64, device="cpu")
    n = x.shape[-1]
    systems = x.numel() // n
    arrays = [
        part.detach().double().reshape(systems, part.shape[-1]).numpy(force=True)
        for part in (*parts, x)
    ]

    def job(first: int, last: int) -> None:
        if not solve(*arrays, np.empty((n, 3)), first, last):
            raise ValueError("The tridiagonal matrix is singular. Look for a row of zeros.")

    in_parallel(job, systems, 10 * x.numel())
    return x


def cyclic_reduction(lower: Tensor, diagonal: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    """Solve by doubling the distance between coupled unknowns, until none is coupled."""
    dtype = working_dtype(rhs.dtype)
    lower, upper = pad(lower.to(dtype), (1, 0)), pad(upper.to(dtype), (0, 1))
    rows = torch.stack([lower, upper, rhs.to(dtype)]) / diagonal.to(dtype)
    for step in range((rhs.shape[-1] - 1).bit_length()):
        distance = 1 << step
        lower, upper, rhs = rows
        above, below = pad(rows, (distance, -distance)), pad(rows, (-distance, distance))
        rhs = rhs - lower * above[2] - upper * below[2]
        pivot = 1 - lower * above[1] - upper * below[0]
        rows = torch.stack([-lower * above[0], -upper * below[1], rhs]) / pivot
    return rows[2].clone()
