"""Maps that sample a table (see `kernels.tables`), run by the Triton kernels."""

import math
import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.scans import FanBeam, ParallelBeam
from torchct.kernels.tables import ARC, LEAST_SLOPE, PARALLEL, Rays
from torchct.operators.backends.cpu import Pass, SampledMap, placed
from torchct.operators.backends.reference import run_reference
from torchct.operators.plans.cone_rays import projection_plan
from torchct.operators.plans.elements import pixel_table, ray_tables
from torchct.operators.plans.feldkamp import feldkamp_plan
from torchct.operators.plans.lifted import LiftedMap
from torchct.operators.plans.posed_rays import posed_plan
from torchct.operators.plans.symmetry import ViewFamilies

_MOST_ITEMS = 65535  # CUDA's limit on a launch's second axis


def triton_serves(stack: Tensor) -> bool:
    suited = stack.is_cuda and stack.dtype == torch.float32
    # Atomic additions land in any order.
    return (
        suited and not torch.are_deterministic_algorithms_enabled() and kernels_work(stack.device)
    )


def run_triton(plan: SampledMap, stack: Tensor, adjoint: bool) -> Tensor:
    """Apply a map that was planned without symmetries. Strips and squares have no kernel."""
    if plan.span:
        return run_reference(plan, stack, adjoint)
    result = stack.new_zeros(len(stack), *(plan.table_shape if adjoint else plan.values_shape))
    tables, values = (result, stack) if adjoint else (stack, result)
    with torch.cuda.device(stack.device) if stack.is_cuda else nullcontext():
        for table, value in zip(tables.split(_MOST_ITEMS), values.split(_MOST_ITEMS), strict=True):
            for one_pass in plan.passes:
                kernel, arguments = launch_arguments(one_pass, table, value, adjoint)
                if count := len(one_pass.elements.target) * math.prod(plan.values_shape[:-2]):
                    kernel[-(-count // arguments[-1]), len(table)](*arguments)
    return result


def launch_arguments(
    one_pass: Pass, table: Tensor, values: Tensor, spread: bool
) -> tuple[Any, list[Any]]:
    from torchct.kernels.cuda import BLOCK, sample_pixels, sample_rays

    e, heights = one_pass.elements, one_pass.heights
    table = table.mT if one_pass.transposed else table
    table, values = (table, values) if heights else (table[:, None], values[:, None])
    lift = (*heights[:4], float(heights.first), heights.run) if heights else 0
    size = values.shape[1], values[0, 0].numel()
    shared = table, (*table.shape[1:],), table.stride()[1:], values, size, len(e.target), e.target
    fixed = bool(heights), spread, BLOCK
    if isinstance(e, Rays):
        line = e.origin, e.slope, e.length, e.middle, LEAST_SLOPE if e.siddon else 1.0
        return sample_rays, [*shared, lift, *line, *fixed]
    numbers = e.source_to_center, float(e.scale), float(e.centre)
    geometry = e.x, e.y, e.cos, e.sin, e.arctangent, *numbers
    detector = e.detector != PARALLEL, len(e.arctangent) * (e.detector == ARC)
    return sample_pixels, [*shared, lift, *geometry, *detector, *fixed]


@cache
def kernels_work(device: torch.device) -> bool:
    """Compare every kernel with the torch path on a tiny case, once for each device."""
    try:
        for plan in tiny_plans(device):
            for adjoint, shape in (False, plan.table_shape), (True, plan.values_shape):
                stack = torch.rand(2, *shape, generator=torch.Generator().manual_seed(0)).to(device)
                found, expected = (run(plan, stack, adjoint) for run in (run_triton, run_reference))
                if not (found - expected).norm() <= 1e-4 * expected.norm():
                    raise ArithmeticError("they disagree with the torch path")
    except Exception as error:  # a missing package, compiler or driver, among others
        warnings.warn(
            f"The Triton kernels do not work on {device} ({error}). Using the slower torch path.",
            stacklevel=1,
        )
        return False
    return True


def tiny_plans(device: torch.device) -> list[SampledMap]:
    grid, plans = Grid((5, 6), 1.3), []
    scans = (
        *(FanBeam(7, 9, 2.3, 30.0, 55.0, shape, 0.2) for shape in ("arc", "flat")),
        ParallelBeam(7, 9),
    )
    layout = ViewFamilies.none(scans[0]).image_layout(grid)
    points = [c.flatten() for c in grid.coordinates()]
    for model in "joseph", "siddon":
        tables = ray_tables(scans[0], grid, model, torch.arange(7))
        passes = [
            Pass(placed(rays, torch.float32, device), layout, turned) for turned, rays in tables
        ]
        plans.append(SampledMap(grid.shape, (7, 9), layout, passes))
    for scan in scans:
        pixels = pixel_table(scan, grid, points[0], points[1], scan.angles, torch.float32)
        plans.append(
            SampledMap(
                (7, 9), grid.shape, layout, [Pass(placed(pixels, torch.float32, device), layout)]
            )
        )
    cone = ConeBeam(5, 4, 7, 1.1, 2.3, 30.0, 55.0, "arc", 0.2, 0.4)
    rest = VolumeGrid((3, 5, 6), 1.3, 0.7), torch.float32, device
    lifted: tuple[LiftedMap, ...] = (
        projection_plan(cone, *rest),
        feldkamp_plan(cone, rest[0], "ramp", 1.0, *rest[1:], False),
    )
    # A lean gives the rays and the views their rises, and each view its own distance.
    leaning = replace(cone, detector="flat").vectors().moved(rotation=(0.05, 0.02, 0))
    lifted += (
        posed_plan(leaning, *rest, False).parts[0][2],
        feldkamp_plan(leaning, rest[0], "ramp", 1.0, *rest[1:], False),
    )
    return plans + [plan.maps[0] for plan in lifted]
