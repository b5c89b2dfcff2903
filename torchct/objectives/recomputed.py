"""Sums whose gradients, of any order, run their parts again instead of saving what those make."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor, is_grad_enabled

from torchct._derivatives import in_forward_mode, is_transformed, recording

_Part = Callable[..., tuple[Tensor, ...]]


def sum_of_parts(
    parts: Sequence[Callable[..., Tensor]], inputs: Sequence[Tensor], known: Tensor | None = None
) -> Tensor:
    """Return the sum of each part's result. At every order of gradient it saves only the inputs.

    The parts are run again, one at a time, when a gradient is due. Their sum may be `known`.
    """
    if torch.compiler.is_compiling() or is_transformed() or in_forward_mode():
        return reduce(torch.add, (part(*inputs) for part in parts))
    return _Recomputed.apply([partial(_in_tuple, part) for part in parts], known, *inputs)[0]


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, parts: Sequence[_Part], known: Tensor | None, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.parts = parts
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs)
        return _summed(parts, inputs) if known is None else (known.detach(),)

    @staticmethod
    def backward(ctx: Any, *pushes: Tensor | None) -> tuple[Tensor | None, ...]:
        used = [n for n, push in enumerate(pushes) if push is not None]
        if not used:
            return (None,) * len(ctx.needs_input_grad)
        wanted = [n for n, is_wanted in enumerate(ctx.needs_input_grad[2:]) if is_wanted]
        parts = [partial(_pulled_back, part, wanted, used) for part in ctx.parts]
        inputs = *ctx.saved_tensors, *(push for push in pushes if push is not None)
        is_traced = in_forward_mode() or is_transformed()
        found = _summed(parts, inputs) if is_traced else _Recomputed.apply(parts, None, *inputs)
        gradients = dict(zip(wanted, found, strict=True))
        return None, None, *map(gradients.get, range(len(inputs) - len(used)))


def _in_tuple(part: Callable[..., Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
    return (part(*inputs),)


def _summed(parts: Sequence[_Part], inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
    return reduce(lambda a, b: tuple(map(torch.add, a, b)), (part(*inputs) for part in parts))


def _pulled_back(
    part: _Part, wanted: list[int], used: list[int], *tensors: Tensor
) -> tuple[Tensor, ...]:
    """Return the gradients to a part's `wanted` inputs. The pushes on its `used` results follow."""
    inputs, pushes, again = list(tensors[: -len(used)]), tensors[-len(used) :], is_grad_enabled()
    with recording():
        for n in wanted:  # A push may depend on an input, and the view keeps that path out.
            x = inputs[n]
            inputs[n] = x.view_as(x) if again and x.requires_grad else x.detach().requires_grad_()
        results, leaves = part(*inputs), [inputs[n] for n in wanted]
        pairs = [(results[n], p) for n, p in zip(used, pushes, strict=True) if results[n].grad_fn]
        return torch.autograd.grad(
            [result for result, _ in pairs],
            leaves,
            [push for _, push in pairs],
            create_graph=again,
            materialize_grads=True,
        )
