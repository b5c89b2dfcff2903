"""What the projector and FBP share: a scan, a grid, and the choice of back end."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchct._checks import one_of
from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan, check_geometry
from torchct.operators.linear import LinearOperator
from torchct.operators.reference import run_reference
from torchct.operators.sampled import SampledMap, run_compiled

# Plans are kept by value, outside the modules, which therefore copy and pickle as they are.
PLANS_KEPT = 4

Planner = Callable[[Scan, Grid, str, torch.dtype, torch.device, bool], SampledMap]


class TomographicOperator(LinearOperator):
    def __init__(self, scan: Scan, grid: Grid, backend: str) -> None:
        super().__init__()
        check_geometry(scan, grid)
        one_of("backend", backend, ("auto", "torch"))
        self.scan, self.grid, self.backend = scan, grid, backend

    def _run(self, planner: Planner, model: str, stack: Tensor, adjoint: bool) -> Tensor:
        compiled = self.backend == "auto" and stack.device.type == "cpu"
        plan = planner(self.scan, self.grid, model, stack.dtype, stack.device, compiled)
        return (run_compiled if compiled else run_reference)(plan, stack, adjoint)
