"""Settings that may be a number, a tensor or an `nn.Parameter`."""

import copy
from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from torchct._checks import finite_number, real_tensor, working_dtype
from torchct._derivatives import is_transformed

Module = TypeVar("Module", bound=nn.Module)
Setting = float | Tensor


class WithSettings(nn.Module):
    """A module that leaves in place a plain tensor that requires gradients, and casts it in use.

    `.to()` would swap it for a copy, which the optimiser's steps on the original never reach.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        learned = {k: v for k, v in self._buffers.items() if v is not None and v.requires_grad}
        super()._apply(fn, recurse)
        self._buffers.update(learned)
        return self


def register(module: nn.Module, name: str, value: Any, *, may_be_zero: bool = False) -> None:
    """Keep a positive setting so that tensors follow `.to()` and enter the `state_dict`."""
    if not isinstance(value, Tensor):
        is_number = not hasattr(value, "__len__") or isinstance(value, str)
        value = (
            finite_number(name, value) if is_number else torch.tensor(value, dtype=torch.float64)
        )
    check_positive(name, value, may_be_zero=may_be_zero)
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, real_tensor(name, value))
    else:
        setattr(module, name, value)


def with_setting(module: Module, name: str, value: Setting, *, may_be_zero: bool = False) -> Module:
    """Return a shallow copy with one setting changed, and leave the module as it is."""
    twin = copy.copy(module)
    vars(twin).update(
        {k: copy.copy(v) for k, v in vars(module).items() if isinstance(v, dict | set)}
    )
    delattr(twin, name)
    register(twin, name, value, may_be_zero=may_be_zero)
    return twin


def can_inspect(tensor: Tensor) -> bool:
    """Return whether values can be checked without stalling a device or breaking a trace."""
    return tensor.is_cpu and not torch.compiler.is_compiling() and not is_transformed()


def check_positive(name: str, value: Setting, *, may_be_zero: bool = False) -> None:
    if isinstance(value, Tensor):
        if value.numel() == 0 or not can_inspect(value):
            return
        least, most = (extreme.item() for extreme in value.detach().aminmax())
    else:
        least = most = value
    if not ((least >= 0 if may_be_zero else least > 0) and most < float("inf")):
        bound = "at least 0" if may_be_zero else "above 0"
        cure = " Learn its logarithm instead." if getattr(value, "requires_grad", False) else ""
        found = f"{least:g}" if least == most else f"{least:g} to {most:g}"
        raise ValueError(f"{name} must be finite and {bound}, not {found}.{cure}")


def check_finite(name: str, value: Tensor) -> None:
    suspect = can_inspect(value) and not value.detach().sum().isfinite()
    if suspect and (bad := int(value.isfinite().logical_not().sum())):
        raise ValueError(
            f"{name} holds {bad} NaN or infinite values. Replace them, or give them weight 0."
        )


def measurement(name: str, y: Tensor, *, finite: bool = True) -> Tensor:
    """Check data (..., views, channels), and return them in float32 or finer."""
    y = real_tensor(name, y, ("views", "channels"))
    if finite:
        check_finite(name, y)
    return y.to(working_dtype(y.dtype))


def weights_for(y: Tensor, weights: Setting | None) -> tuple[Tensor, Tensor]:
    """Return y and its weights (default 1). Samples of weight 0 may hold anything, even NaN."""
    if isinstance(weights, Tensor):
        weights = weights.to(y.dtype)
    weights = like("weights", 1.0 if weights is None else weights, y, may_be_zero=True)
    if not can_inspect(y) or not y.detach().sum().isfinite():
        y = torch.where((weights == 0) & ~y.isfinite(), 0, y)
        check_finite("The data", y)
    return y, weights.expand_as(y)


def like(name: str, value: Setting, data: Tensor, *, may_be_zero: bool = False) -> Tensor:
    """Return a positive setting in the dtype and device of `data`, to which it must broadcast."""
    check_positive(name, value, may_be_zero=may_be_zero)
    if not isinstance(value, Tensor):
        return data.new_full((), value)
    if not _broadcasts(value.shape, data.shape):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast to the data's"
            f" {tuple(data.shape)}."
        )
    return value.to(data)


def item_or_map(name: str, value: Setting, data: Tensor, *, may_be_zero: bool = True) -> Tensor:
    """Act as `like`, but take a tensor that is not a 2D map as one value per batch item."""
    if isinstance(value, Tensor) and not (value.ndim >= 2 and _broadcasts(value.shape, data.shape)):
        batch = data.shape[:-2]
        if value.numel() == 1:
            value = value.reshape(())
        elif value.ndim <= len(batch) and _broadcasts(value.shape, batch[: value.ndim]):
            value = value.reshape(*value.shape, *[1] * (data.ndim - value.ndim))
        else:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}. Give a number, one value for each batch"
                f" item {tuple(batch)}, or a map that broadcasts to {tuple(data.shape)}."
            )
    return like(name, value, data, may_be_zero=may_be_zero)


def channel_or_item(
    name: str, value: Setting, data: Tensor, *, may_be_zero: bool = False
) -> Tensor:
    """Act as `like`, but try a tensor that does not broadcast as one value per batch item."""
    broadcasts = not isinstance(value, Tensor) or _broadcasts(value.shape, data.shape)
    return (like if broadcasts else item_or_map)(name, value, data, may_be_zero=may_be_zero)


def _broadcasts(shape: torch.Size, onto: torch.Size) -> bool:
    sides = zip(reversed(shape), reversed(onto), strict=False)
    return len(shape) <= len(onto) and all(side in (1, target) for side, target in sides)
