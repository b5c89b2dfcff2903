"""Derivatives of functions that act on each element alone."""

from collections.abc import Callable

import torch
from torch import Tensor


def derivative(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """Works in any grad mode; where gradients are on, the result has its own."""
    differentiable = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        if not (differentiable and at.requires_grad):
            at = at.detach().clone().requires_grad_()
        return torch.autograd.grad(function(at).sum(), at, create_graph=differentiable)[0]
