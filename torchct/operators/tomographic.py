"""What the projector and FBP share: a scan, a grid, gradients to it, and the back end."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchct._checks import one_of, working_dtype
from torchct._eager import eagerly
from torchct.geometry.values import detached, learnable_fields, with_fields
from torchct.geometry.volumetric import AnyGrid, AnyScan, checked_geometry
from torchct.operators.backends.cpu import SampledMap, run_compiled
from torchct.operators.backends.gpu import run_triton, triton_serves
from torchct.operators.backends.reference import run_reference
from torchct.operators.linear import LinearOperator
from torchct.operators.plans.lifted import Runner

# Plans are kept by value, outside the modules, which therefore copy and pickle as they are.
PLANS_KEPT = 4


class TomographicOperator(LinearOperator):
    grid: Any

    def __init__(self, scan: AnyScan, grid: AnyGrid, backend: str) -> None:
        super().__init__()
        scan, grid = checked_geometry(scan, grid)
        one_of("backend", backend, ("auto", "torch"))
        self._scan, self.grid, self.backend = detached(scan), grid, backend
        self._learned = tuple(learnable_fields(scan))
        for name, value in learnable_fields(scan).items():
            register = (
                self.register_parameter if isinstance(value, nn.Parameter) else self.register_buffer
            )
            register(name, value)  # type: ignore[arg-type]

    @property
    def scan(self) -> Any:
        """The rays, with what is learnable about them at its present value."""
        return with_fields(
            self._scan, {name: getattr(self, name).detach() for name in self._learned}
        )

    def _applied(self, x: Tensor, adjoint: bool) -> Tensor:
        return (
            self._applied_learnably(x, adjoint) if self._learned else super()._applied(x, adjoint)
        )

    @eagerly
    def _applied_learnably(self, x: Tensor, adjoint: bool) -> Tensor:
        fixed, tensors = self._as_it_stands(), [getattr(self, name) for name in self._learned]
        return _ToGeometry.apply(
            fixed._applied(x, adjoint), x, fixed, adjoint, self._learned, *tensors
        )

    def _as_it_stands(self) -> Self:
        fixed = copy.copy(self)
        fixed._scan, fixed._learned = self.scan, ()
        return fixed

    def _pairing(self, scan: Any, x: Tensor, y: Tensor) -> Tensor:
        """Return a scalar whose gradient to the scan's tensors is that of y . A x."""
        raise NotImplementedError

    def _runner(self, stack: Tensor, is_wide: bool = False) -> Runner:
        """Pick a back end, or None for the CPU's kernels. Strips and squares are `is_wide`."""
        if self.backend == "auto" and stack.device.type == "cpu":
            return None
        return (
            run_triton
            if self.backend == "auto" and not is_wide and triton_serves(stack)
            else run_reference
        )

    def _run(
        self, planner: Callable[..., SampledMap], model: str, stack: Tensor, adjoint: bool
    ) -> Tensor:
        run = self._runner(stack, is_wide=model in ("strip", "area"))
        plan = planner(self.scan, self.grid, model, stack.dtype, stack.device, run is None)
        return (run or run_compiled)(plan, stack, adjoint)


class _ToGeometry(torch.autograd.Function):
    """Passes a result on, and adds the gradients to the geometry, from the torch path."""

    @staticmethod
    def forward(result: Tensor, *_: Any) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, x, ctx.operator, ctx.adjoint, ctx.names, *tensors = inputs
        ctx.save_for_backward(x, *tensors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, *tensors = ctx.saved_tensors
        if not any(ctx.needs_input_grad[5:]) or x.numel() == 0:
            return gradient, *[None] * (4 + len(tensors))
        if torch.is_grad_enabled():
            raise NotImplementedError("The geometry has first derivatives only, by backward().")
        axes = len(ctx.operator.input_shape)
        stacks = [
            t.detach().to(working_dtype(t.dtype)).reshape(-1, *t.shape[-axes:]).contiguous()
            for t in (x, gradient)
        ]
        with torch.enable_grad():
            leaves = [t.detach().requires_grad_() for t in tensors]
            scan = with_fields(ctx.operator.scan, dict(zip(ctx.names, leaves, strict=True)))
            pairing = ctx.operator._pairing(scan, *(stacks[::-1] if ctx.adjoint else stacks))
            return (
                gradient,
                None,
                None,
                None,
                None,
                *torch.autograd.grad(pairing, leaves, materialize_grads=True),
            )
