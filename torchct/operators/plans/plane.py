"""The plans of the projector and of FBP for a slice."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchct.geometry.grid import Grid
from torchct.geometry.nearest_circle import nearest_circle
from torchct.geometry.values import learnable_fields, plain
from torchct.geometry.vector import VectorBeam
from torchct.geometry.volumetric import PlaneScan
from torchct.kernels.tables import PARALLEL, Pixels
from torchct.operators.backends import cpu_slopes, reference
from torchct.operators.backends.cpu import Pass, SampledMap, placed, run_compiled
from torchct.operators.plans.elements import in_bands, ray_tables, walk_table
from torchct.operators.plans.filtering import ViewFilter, extension, field_pixels
from torchct.operators.plans.lifted import Runner
from torchct.operators.plans.posed_views import PosedFilter, PosedSliceFilter
from torchct.operators.plans.symmetry import ViewFamilies

_ITEMS_AT_ONCE = 16  # bounds the memory of the padded spectra


@dataclass(frozen=True)
class _Sampling:
    map: SampledMap

    def apply(self, stack: Tensor, adjoint: bool, run: Runner) -> Tensor:
        return (run or run_compiled)(self.map, stack, adjoint)

    def pairing(self, x: Tensor, y: Tensor, run: Runner) -> Tensor:
        is_compiled = run is None and cpu_slopes.takes(self.map)
        return (cpu_slopes if is_compiled else reference).pairing(self.map, x, y)


@dataclass(frozen=True)
class _Filtered:
    filter: ViewFilter | PosedSliceFilter
    sampling: _Sampling

    def apply(self, stack: Tensor, adjoint: bool, run: Runner) -> Tensor:
        def compute(items: Tensor) -> Tensor:
            if adjoint:
                return self.filter.back(self.sampling.apply(items, True, run))
            return self.sampling.apply(self.filter(items), False, run)

        return torch.cat([compute(items) for items in stack.split(_ITEMS_AT_ONCE)])

    def pairing(self, x: Tensor, y: Tensor, run: Runner) -> Tensor:
        with torch.no_grad():
            filtered, part = self.filter(x), self.sampling.apply(y, True, run)
        return self.filter.pairing(x, part) + self.sampling.pairing(filtered, y, run)


def slice_plan(
    scan: PlaneScan,
    grid: Grid,
    model: str,
    dtype: torch.dtype,
    device: torch.device,
    compiled: bool,
) -> _Sampling:
    """A plan for a gradient traces each ray, as symmetries would not hold once the scan moved."""
    compiled = compiled and not learnable_fields(scan)
    # A widening strip along a diagonal differs a little by rows and by columns; mirrors swap them.
    mirror = model != "strip" or scan.channels % 2 == 0
    families = ViewFamilies.find(scan, grid, dtype, mirror) if compiled else ViewFamilies.none(scan)
    passes, span = [], 0
    for transposed, rays in ray_tables(scan, grid, model, families.traced):
        layout = families.image_layout(grid, transposed)
        elements = (
            walk_table(rays, len(layout.starts), layout.columns)
            if compiled and model == "joseph" and dtype == torch.float32
            else placed(rays, dtype, device)
        )
        passes.append(Pass(elements, layout, transposed))
        if len(rays.width):
            span = max(span, int((rays.width + rays.widening.abs() * rays.middle).max().item()) + 3)
    layout = families.sinogram_layout(scan.channels)
    return _Sampling(SampledMap(grid.shape, scan.shape, layout, passes, span))


def filtered_plan(
    scan: Any,
    grid: Grid,
    model: str,
    window: str,
    cutoff: float,
    dtype: torch.dtype,
    device: torch.device,
    compiled: bool,
) -> _Filtered:
    circle = nearest_circle(scan) if isinstance(scan, VectorBeam) else None
    own = ViewFilter.of(circle.upright_fan if circle else scan, window, cutoff, dtype, device)
    is_fixed = not learnable_fields(scan)
    sampling = (_kept if is_fixed else _pixels)(
        scan, grid, model, dtype, device, compiled and is_fixed
    )
    if circle is None:
        return _Filtered(own, sampling)
    return _Filtered(
        PosedSliceFilter(PosedFilter.of(scan, circle, circle.cone, own, compiled)), sampling
    )


def _pixels(
    scan: Any, grid: Grid, model: str, dtype: torch.dtype, device: torch.device, symmetric: bool
) -> _Sampling:
    families = ViewFamilies.find(scan, grid, dtype) if symmetric else ViewFamilies.none(scan)
    circle = nearest_circle(scan) if isinstance(scan, VectorBeam) else None
    fan = circle.upright_fan if circle else scan
    pixels = field_pixels(fan, grid, fan.angles[families.traced], dtype)
    pixels = pixels._replace(source_to_center=in_bands(circle.radii)) if circle else pixels
    channels = fan.channels + sum(extension(fan))
    span = min(_widest_shadow(pixels), channels) if model == "area" else 0
    only_pass = Pass(placed(pixels, dtype, device), families.sinogram_layout(channels))
    layout = families.image_layout(grid)
    return _Sampling(SampledMap((fan.shape[0], channels), grid.shape, layout, [only_pass], span))


_kept = lru_cache(maxsize=2)(_pixels)  # Windows are often tried in turn, and share this.


def _widest_shadow(pixels: Pixels) -> int:
    """Return a bound on the number of channels that one pixel covers."""
    channels = math.sqrt(2) * pixels.side * plain(pixels.scale)
    if pixels.detector != PARALLEL and len(pixels.x):
        radius, source = pixels.x.hypot(pixels.y).max().item(), pixels.source_to_center.min().item()
        channels /= (source - radius) * (1 - (radius / source) ** 2)
    return int(channels) + 2
