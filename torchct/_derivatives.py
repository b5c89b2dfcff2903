"""Autograd inside a computation, whatever mode its caller is in."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor


@contextmanager
def recording() -> Iterator[None]:
    """Build a graph that keeps its own tensors: a checkpoint would rerun its function for each."""
    hooked = torch._C._autograd._top_saved_tensors_default_hooks(False) is not None
    keep = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda t: t)
    with torch.inference_mode(False), torch.enable_grad(), keep if hooked else nullcontext():
        yield


def derivative(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """Return the gradient of the function's sum. It is differentiable if gradients are on."""
    differentiable = torch.is_grad_enabled()
    with recording():
        if not (differentiable and at.requires_grad):
            at = at.detach().clone().requires_grad_()
        return torch.autograd.grad(function(at).sum(), at, create_graph=differentiable)[0]


def are_plain_arrays(*tensors: Tensor) -> bool:
    """Return whether a kernel may read these on the CPU, since nothing traces what it does."""
    is_traced = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    is_recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return all(t.is_cpu for t in tensors) and not (is_traced or is_recorded or in_forward_mode())


def in_forward_mode() -> bool:
    """Return whether tensors may carry tangents, which `requires_grad` does not show."""
    return torch.autograd.forward_ad._current_level >= 0
