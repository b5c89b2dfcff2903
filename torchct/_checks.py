"""Argument checks that name the cause and the cure."""

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from torchct._derivatives import is_traced


def check_untraced(name: str, value: Tensor) -> None:
    """Refuse a tensor whose derivative would be lost, since it is about to be read as numbers."""
    if not torch.compiler.is_compiling() and is_traced(value):
        raise NotImplementedError(
            f"{name} cannot be followed by forward mode or by torch.func. A scan's geometry has"
            " first derivatives by backward(). If it is constant, make it outside the transform."
        )


def finite_number(name: str, value: object) -> float:
    if isinstance(value, Tensor):
        check_untraced(name, value)
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive_number(name: str, value: object) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be above 0, not {value!r}.")
    return number


def count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def one_of(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def rebuilt(value: Any, *kinds: type) -> Any:
    """Rebuild a dataclass that Hydra's `instantiate` passed on as a mapping of its fields."""
    for kind in kinds if isinstance(value, Mapping) else ():
        needed = {field.name for field in fields(kind) if field.default != ()}
        if needed <= set(value) <= {field.name for field in fields(kind)}:
            return kind(**value)
    return value


def real_tensor(name: str, value: object, axes: tuple[str, ...] = ()) -> Tensor:
    """Return a floating-point tensor that ends in the named axes. Integers become float32."""
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, not {type(value).__name__}: use torch.as_tensor."
        )
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}.")
    if value.ndim < len(axes):
        raise ValueError(
            f"{name} must have shape (..., {', '.join(axes)}), not {tuple(value.shape)}."
        )
    return value if value.is_floating_point() else value.float()


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return at least float32, since half precision is too coarse to accumulate in."""
    return dtype if dtype == torch.float64 else torch.float32


def precise_dtype(data: Tensor) -> torch.dtype:
    """Return float64 on the CPU. Other devices are slow in it or lack it, and keep the dtype."""
    return torch.float64 if data.is_cpu else data.dtype


def result_dtype(data: Tensor) -> torch.dtype:
    return data.dtype if data.is_floating_point() else torch.float32
