"""The CPU's fast path for KL-PWLS across views, which makes no copies of the sinogram."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchct._derivatives import may_be_differentiated
from torchct.kernels.threads import in_parallel
from torchct.methods.karhunen_loeve import Windows


class CompiledKL(torch.autograd.Function):
    """Computes `reference(y, weights, beta, windows)`, which it calls for higher derivatives.

    y and weights are (items, views, channels), and beta is (items, views, channels - 1).
    """

    @staticmethod
    def forward(
        ctx: Any,
        y: Tensor,
        weights: Tensor,
        beta: Tensor,
        windows: Windows,
        reference: Callable[..., Tensor],
    ) -> Tensor:
        from torchct.kernels.karhunen_loeve import covariances, restore
        from torchct.kernels.vectors import width_of

        items, views, channels = y.shape
        members = (
            windows.members + views * torch.arange(items, device=y.device)[:, None, None]
        ).flatten(0, 1)
        rows = _rows(y.contiguous())
        data = rows, _rows(y.mean(-1, dtype=torch.float64)), members.numpy()
        covariance = y.new_empty(items, views, windows.size, windows.size, dtype=torch.float64)
        out = _rows(covariance)
        in_parallel(lambda *span: covariances(*data, out, *span), len(rows), y.numel())

        system = windows.eigensystem(covariance)
        problem = _problem(y, weights, beta, members, *system)
        restored, window = y.new_empty(y.shape), width_of(windows.size)
        out = _rows(restored)
        in_parallel(
            lambda *span: restore(problem, out, _scratch(channels, windows), window, *span),
            len(rows),
            10 * y.numel(),
        )
        ctx.save_for_backward(y, weights, beta, covariance, members)
        ctx.windows, ctx.reference = windows, reference
        return restored

    @staticmethod
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        from torchct.kernels.karhunen_loeve import covariances_backward, restore_backward
        from torchct.kernels.vectors import width_of

        y, weights, beta, covariance, members = ctx.saved_tensors
        windows = ctx.windows
        if may_be_differentiated():
            reference = partial(ctx.reference, windows=windows)
            pullback = torch.func.vjp(reference, y, weights, beta)[1]
            return *pullback(d_out), None, None

        with torch.enable_grad():
            covariance = covariance.detach().requires_grad_()
            system = windows.eigensystem(covariance)
        problem = _problem(y, weights, beta, members, *system)
        gradients = [t.new_zeros(t.shape) for t in (y, weights, beta, *system)]
        arrays = tuple(map(_rows, gradients))
        scratch = _scratch(y.shape[-1], windows)
        restore_backward(
            problem, _rows(d_out.contiguous()), arrays, scratch, width_of(windows.size)
        )

        (d_covariance,) = torch.autograd.grad(system, covariance, gradients[3:])
        means = _rows(y.mean(-1, dtype=torch.float64))
        covariances_backward(
            problem[0], means, members.numpy(), _rows(d_covariance.contiguous()), arrays[0]
        )
        return *gradients[:3], None, None


def _rows(tensor: Tensor) -> np.ndarray:
    return tensor.detach().flatten(0, 1).numpy()


def _problem(y: Tensor, weights: Tensor, beta: Tensor, members: Tensor, *system: Tensor) -> Any:
    y_rows, weight_rows, *system_rows = (_rows(t.contiguous()) for t in (y, weights, *system))
    return y_rows, weight_rows, _rows(beta), members.numpy(), *system_rows


def _scratch(channels: int, windows: Windows) -> np.ndarray:
    return np.empty(3 * channels * windows.size)
