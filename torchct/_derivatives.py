"""Autograd inside a computation, whatever mode its caller is in."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import make_dual, unpack_dual


@contextmanager
def recording() -> Iterator[None]:
    """Build a graph that keeps its own tensors: a checkpoint would rerun its function for each."""
    hooked = torch._C._autograd._top_saved_tensors_default_hooks(False) is not None
    keep = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda t: t)
    with torch.inference_mode(False), torch.enable_grad(), keep if hooked else nullcontext():
        yield


def derivative(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """Return the gradient of the function's sum. It is differentiable if gradients are on."""
    if is_transformed():
        return torch.func.grad(lambda x: function(x).sum())(at)
    differentiable = torch.is_grad_enabled()
    with recording():
        at = at if differentiable and at.requires_grad else _as_leaf(at)
        return torch.autograd.grad(function(at).sum(), at, create_graph=differentiable)[0]


def _as_leaf(x: Tensor) -> Tensor:
    """Return a copy that wants a gradient, and that keeps any tangent."""
    leaf, tangent = x.detach().clone().requires_grad_(), unpack_dual(x).tangent
    return leaf if tangent is None else make_dual(leaf, tangent)


def refusing(order: int, reason: str, *inputs: Tensor) -> Tensor:
    """Return a 0 to add to a result, whose derivatives of this order to the inputs then raise.

    Without it, autograd would take what a custom rule leaves out for a constant, and say nothing.
    """
    return _Refusal.apply(order, reason, *inputs)


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(order: int, reason: str, *inputs: Tensor) -> Tensor:
        return inputs[0].new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.order, ctx.reason, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, push: Tensor | None) -> tuple[Tensor | None, ...]:
        if push is not None and ctx.order == 1:
            raise NotImplementedError(ctx.reason)
        if push is None or not may_be_differentiated():
            return (None,) * len(ctx.needs_input_grad)
        inputs = ctx.saved_tensors
        zero = refusing(ctx.order - 1, ctx.reason, *inputs)
        return None, None, *(zero.to(t).expand_as(t) for t in inputs)

    @staticmethod
    def jvp(ctx: Any, *_: Tensor | None) -> Tensor:
        if ctx.order == 1:
            raise NotImplementedError(ctx.reason)
        primals = (unpack_dual(t).primal for t in ctx.saved_tensors)
        return refusing(ctx.order - 1, ctx.reason, *primals)


def are_plain_arrays(*tensors: Tensor) -> bool:
    """Return whether a kernel may read these on the CPU, since nothing traces what it does."""
    is_traced = torch.compiler.is_compiling() or is_transformed()
    is_recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return all(t.is_cpu for t in tensors) and not (is_traced or is_recorded or in_forward_mode())


def in_forward_mode() -> bool:
    """Return whether tensors may carry tangents, which `requires_grad` does not show."""
    return torch.autograd.forward_ad._current_level >= 0


def is_transformed() -> bool:
    """Return whether this runs under one of torch.func's transforms."""
    return torch._C._are_functorch_transforms_active()


def check_not_transformed(name: str) -> None:
    if is_transformed():
        raise NotImplementedError(
            f"{name} does not run under torch.func. It takes batches as they are, and works with"
            " backward(). ProximalLayer(steps=n) does run there."
        )


def check_forward_mode_is_single() -> None:
    """Refuse in a custom `jvp`, whose own operations an outer forward mode would not see."""
    transforms = torch._C._functorch.get_interpreter_stack() or []
    if (
        sum(transform.key() == torch._C._functorch.TransformType.Jvp for transform in transforms)
        > 1
    ):
        raise NotImplementedError(
            "Forward mode cannot be nested here. Take torch.func.hessian, or jacrev once."
        )


def may_be_differentiated() -> bool:
    """Return whether what a backward pass now computes may be differentiated in its turn."""
    return torch.is_grad_enabled() or in_forward_mode()


def is_traced(x: Tensor) -> bool:
    """Return whether forward mode or torch.func may be following a tensor."""
    functorch = torch._C._functorch
    if not (is_transformed() and functorch.is_functorch_wrapped_tensor(x)):
        return in_forward_mode() and unpack_dual(x).tangent is not None
    is_followed = in_forward_mode() or x.requires_grad or functorch.is_batchedtensor(x)
    return is_followed or is_traced(functorch.get_unwrapped(x))
