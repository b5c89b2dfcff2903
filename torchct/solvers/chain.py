"""The tridiagonal systems that smooth along a line, which float32 can solve at any strength."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct._derivatives import check_forward_mode_is_single
from torchct.solvers.tridiagonal import solve_tridiagonal


def solve_chain(weights: Tensor, coupling: Tensor, rhs: Tensor) -> Tensor:
    """Solve for x, (..., n), with positive weights w and couplings c, (..., n - 1).

    w[i] x[i] + c[i - 1] (x[i] - x[i - 1]) + c[i] (x[i] - x[i + 1]) = rhs[i]
    """
    if rhs.dtype != torch.float64:  # A diagonal in float32 would lose w beside a strong c.
        return _Chain.apply(weights, coupling, rhs)
    diagonal = weights + pad(coupling, (1, 0)) + pad(coupling, (0, 1))
    return solve_tridiagonal(-coupling, diagonal, -coupling, rhs)


class _Chain(torch.autograd.Function):
    """Cyclic reduction that keeps each row's sum in place of its diagonal, and never subtracts."""

    generate_vmap_rule = True

    @staticmethod
    def forward(weights: Tensor, coupling: Tensor, rhs: Tensor) -> Tensor:
        rows = torch.stack([pad(coupling, (1, 0)), pad(coupling, (0, 1)), weights, rhs])
        for step in range((rhs.shape[-1] - 1).bit_length()):
            shares, distance = rows / rows[:3].sum(0), 1 << step
            above = rows[0] * pad(shares, (distance, -distance))
            below = rows[1] * pad(shares, (-distance, distance))
            rows = torch.cat([above[:1], below[1:2], rows[2:] + above[2:] + below[2:]])
        return rows[3] / rows[2]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], x: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2], x)
        ctx.save_for_forward(*inputs[:2], x)

    @staticmethod
    def backward(ctx: Any, push: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        weights, coupling, x = ctx.saved_tensors
        z = _Chain.apply(weights, coupling, push)
        return -z * x, -z.diff() * x.diff(), z

    @staticmethod
    def jvp(ctx: Any, d_weights: Tensor, d_coupling: Tensor, d_rhs: Tensor) -> Tensor:
        check_forward_mode_is_single()
        weights, coupling, x = ctx.saved_tensors
        pulls = pad(d_coupling * x.diff(), (1, 1)).diff()
        return _Chain.apply(weights, coupling, d_rhs - d_weights * x + pulls)
