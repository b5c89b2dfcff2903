"""Scans as values, some of whose fields may be tensors that are learned."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchct._checks import check_untraced

Length = float | Tensor


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Beam:
    """Any scan. Scans compare and hash by value.

    An angle list, distance, pitch or offset that is a parameter, or requires gradients, is kept as
    the tensor it is.
    """

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _key(self) -> tuple[object, ...]:
        values = ((f.name, getattr(self, f.name)) for f in fields(self))
        return type(self), *(tuple(v.tolist()) if k == "angles" else plain(v) for k, v in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Beam) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        def spoken(name: str, value: Any) -> str:
            if name != "angles":
                return repr(plain(value))
            return f"<{len(value)} from {value[0].item():.4g} to {value[-1].item():.4g}>"

        settings = (f"{name}={spoken(name, value)}" for name, value in own_fields(self).items())
        return f"{type(self).__name__}({', '.join(settings)})"


AnyBeam = TypeVar("AnyBeam", bound=Beam)


def own_fields(scan: Beam) -> dict[str, Any]:
    """Return the scan's fields in order, without any that it has no use for."""
    return {f.name: vars(scan)[f.name] for f in fields(scan) if f.name in vars(scan)}


def learnable_fields(scan: Beam) -> dict[str, Tensor]:
    values = {f.name: getattr(scan, f.name) for f in fields(scan)}
    return {k: v for k, v in values.items() if isinstance(v, Tensor) and is_learnable(k, v)}


def is_learnable(name: str, value: Tensor) -> bool:
    """Return whether a scan keeps this tensor as it is. A frozen parameter may thaw later."""
    check_untraced(name, value)
    return value.requires_grad or isinstance(value, nn.Parameter)


def with_fields(scan: AnyBeam, tensors: dict[str, Tensor]) -> AnyBeam:
    """Replace these fields of the scan, in float64 on the CPU, where all geometry is computed."""
    values: dict[str, Any] = {k: v.to("cpu", torch.float64) for k, v in tensors.items()}
    return replace(scan, **values) if values else scan


def detached(scan: AnyBeam) -> AnyBeam:
    return with_fields(scan, {k: v.detach() for k, v in learnable_fields(scan).items()})


def plain(value: Any) -> Any:
    """Return a field as a number, even if it is learnable."""
    return value.item() if isinstance(value, Tensor) else value


def setting(check: Callable[[str, object], float], name: str, value: object) -> Any:
    """Check a value, and return it as a number unless it is learnable."""
    if isinstance(value, Tensor) and is_learnable(name, value):
        check(name, value.detach())
        return value
    return check(name, value)
