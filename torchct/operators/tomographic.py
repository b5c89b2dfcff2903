"""What the projector and FBP share: a scan, a grid, gradients to it, and the back end."""

import copy
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, Protocol, Self

import torch
from torch import Tensor, nn

from torchct._checks import check_untraced, one_of, working_dtype
from torchct._derivatives import may_be_differentiated, refusing
from torchct._eager import eagerly
from torchct.geometry.values import detached, learnable_fields, with_fields
from torchct.geometry.vector import is_batch, items_of
from torchct.geometry.volumetric import AnyGrid, AnyScan, checked_geometry
from torchct.operators.backends.gpu import run_triton, triton_serves
from torchct.operators.backends.reference import run_reference
from torchct.operators.linear import LinearOperator, check_shape
from torchct.operators.plans.lifted import Runner

# Plans are kept by value, outside the modules, which therefore copy and pickle as they are.
PLANS_KEPT = 4
_FIRST_ONLY = (
    "The geometry has first derivatives only, so its gradient cannot be differentiated. If it is"
    " not being learned, freeze it with requires_grad_(False)."
)


class Plan(Protocol):
    """An operator, as it is worked out for one geometry, dtype and device."""

    def apply(self, stack: Tensor, adjoint: bool, run: Runner) -> Tensor: ...

    def pairing(self, x: Tensor, y: Tensor, run: Runner) -> Tensor: ...


class TomographicOperator(LinearOperator):
    grid: Any
    _items = 0  # that have a geometry of their own

    def __init__(self, scan: AnyScan, grid: AnyGrid, backend: str) -> None:
        super().__init__()
        scan, grid = checked_geometry(scan, grid)
        one_of("backend", backend, ("auto", "torch"))
        self._scan, self.grid, self.backend = detached(scan), grid, backend
        self._learned = tuple(learnable_fields(scan))
        self._items = is_batch(scan) and len(items_of(self._scan))
        for name, value in learnable_fields(scan).items():
            register = (
                self.register_parameter if isinstance(value, nn.Parameter) else self.register_buffer
            )
            register(name, value)  # type: ignore[arg-type]

    @property
    def scan(self) -> Any:
        """The rays, with what is learnable about them at its present value."""
        if not self._learned:
            return self._scan
        with torch._C._DisableFuncTorch():  # which would wrap the numbers that a plan reads
            values = {name: getattr(self, name).detach() for name in self._learned}
            return with_fields(self._scan, values)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Up to 0.2.0, a parameter that came frozen was taken as a number, and was not saved.
        for name, value in self.named_parameters(recurse=False):
            if not value.requires_grad:
                state.setdefault(prefix + name, value)
        super()._load_from_state_dict(state, prefix, *rest)

    def _applied(self, x: Tensor, adjoint: bool) -> Tensor:
        return (
            self._applied_learnably(x, adjoint) if self._learned else super()._applied(x, adjoint)
        )

    @eagerly
    def _applied_learnably(self, x: Tensor, adjoint: bool) -> Tensor:
        tensors = [getattr(self, name) for name in self._learned]
        for name, tensor in zip(self._learned, tensors, strict=True):
            check_untraced(name, tensor)
        return _WithGeometry.apply(x, self._as_it_stands(), adjoint, self._learned, *tensors)

    def _as_it_stands(self) -> Self:
        fixed = copy.copy(self)
        fixed._scan, fixed._learned = self.scan, ()
        return fixed

    def _checked(self, x: Tensor, adjoint: bool) -> Tensor:
        if not (self._items and isinstance(x, Tensor)):
            return super()._checked(x, adjoint)
        check_shape(self, x, adjoint)
        batch, item = x.shape[: -len(self.input_shape)], x.shape[-len(self.input_shape) :]
        if batch and batch[-1] not in (1, self._items):
            raise ValueError(
                f"The scan has a geometry for each of {self._items} items, but the batch has"
                f" {batch[-1]} along its last axis."
            )
        return super()._checked(x.expand(*batch[:-1], self._items, *item), adjoint)

    def _planning(self) -> tuple[Callable[..., Plan], tuple[Any, ...]]:
        """Return its planner, and what that takes between the grid and the dtype."""
        raise NotImplementedError

    def _compute(self, stack: Tensor, adjoint: bool) -> Tensor:
        (planner, settings), run = self._planning(), self._runner(stack)
        plans = _kept(planner)(self.scan, self.grid, *settings, stack.dtype, stack.device, not run)
        if len(plans) == 1:
            return plans[0].apply(stack, adjoint, run)
        items = stack.unflatten(0, (-1, len(plans))).unbind(1)
        pairs = zip(plans, items, strict=True)
        return torch.stack([p.apply(x.contiguous(), adjoint, run) for p, x in pairs], 1).flatten(
            0, 1
        )

    def _pairing(self, scan: Any, x: Tensor, y: Tensor) -> Tensor:
        """Return a scalar whose gradient to the scan's tensors is that of y . A x."""
        (planner, settings), run = self._planning(), self._runner(x)
        return planner(scan, self.grid, *settings, x.dtype, x.device, not run).pairing(x, y, run)

    def _runner(self, stack: Tensor) -> Runner:
        """Pick a back end, or None for the CPU's kernels."""
        if self.backend == "auto" and stack.device.type == "cpu":
            return None
        return run_triton if self.backend == "auto" and triton_serves(stack) else run_reference


@cache
def _kept(planner: Callable[..., Plan]) -> Callable[..., list[Plan]]:
    @lru_cache(maxsize=PLANS_KEPT)
    def plans(scan: AnyScan, *rest: Any) -> list[Plan]:
        return [planner(item, *rest) for item in items_of(scan)]

    return plans


class _WithGeometry(torch.autograd.Function):
    """Applies a fixed operator, whose geometry has the values of the tensors that follow."""

    @staticmethod
    def forward(x: Tensor, operator: TomographicOperator, adjoint: bool, *_: Any) -> Tensor:
        return operator._applied(x, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, ctx.operator, ctx.adjoint, ctx.names, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(x, *tensors)
        ctx.save_for_forward(x, *tensors)

    @staticmethod
    def backward(ctx: Any, push: Tensor | None) -> tuple[Tensor | None, ...]:
        x, *tensors = ctx.saved_tensors
        to_x: Tensor | None = None
        to_geometry: list[Any] = [None] * len(tensors)
        if push is not None and ctx.needs_input_grad[0]:
            to_x = _WithGeometry.apply(push, ctx.operator, not ctx.adjoint, ctx.names, *tensors)
        if push is not None and any(ctx.needs_input_grad[4:]) and x.numel():
            sides = (push, x) if ctx.adjoint else (x, push)
            fields = dict(zip(ctx.names, tensors, strict=True))
            to_geometry = _geometry_gradients(ctx.operator, fields, *sides)
            if may_be_differentiated():
                zero = refusing(1, _FIRST_ONLY, x, push, *tensors)
                to_geometry = [gradient + zero.to(gradient) for gradient in to_geometry]
        return to_x, None, None, None, *to_geometry

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        tensors = ctx.saved_tensors[1:]
        return _WithGeometry.apply(tangent, ctx.operator, ctx.adjoint, ctx.names, *tensors)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], x: Tensor, *settings: Any) -> tuple[Tensor, int]:
        return _WithGeometry.apply(x.movedim(axes[0], 0), *settings), 0


def _geometry_gradients(
    operator: TomographicOperator, fields: dict[str, Tensor], x: Tensor, y: Tensor
) -> list[Tensor]:
    """Return the gradients of y . A x to these fields of the scan."""
    axes = len(operator.input_shape)
    x, y = (t.detach().to(working_dtype(t.dtype)).reshape(-1, *t.shape[-axes:]) for t in (x, y))
    with torch.enable_grad():
        leaves = {name: t.detach().requires_grad_() for name, t in fields.items()}
        items, pairing = items_of(with_fields(operator.scan, leaves)), x.new_zeros(())
        for n, item in enumerate(items):
            own = (t[n :: len(items)].contiguous() for t in (x, y))
            pairing = pairing + operator._pairing(item, *own)
        return list(torch.autograd.grad(pairing, list(leaves.values()), materialize_grads=True))
