"""The X-ray transform on a pixel grid."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchct._checks import one_of
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.scans import Scan
from torchct.geometry.volumetric import AnyGrid, AnyScan
from torchct.operators.backends.cpu import Pass, SampledMap, placed
from torchct.operators.backends.reference import pairing
from torchct.operators.plans.cone_rays import projection_plan
from torchct.operators.plans.elements import ray_tables, walk_table
from torchct.operators.plans.symmetry import ViewFamilies
from torchct.operators.tomographic import PLANS_KEPT, TomographicOperator


class Projector(TomographicOperator):
    """Line integrals through a grid; `A.T` is the exact adjoint. With lengths a_ij in mm,

        [A x]_i = sum_j a_ij x_j

    Maps attenuation (..., rows, columns) in 1/mm to a sinogram (..., views, channels). With a
    `ConeBeam` or a `HelicalBeam`, it maps (..., slices, rows, columns) to (..., rows, views,
    channels).

    Args:
        scan: the rays.
        grid: the pixels; a `VolumeGrid` for a scan with rows.
        model: "joseph" interpolates linearly between the two nearest pixels of each row or
            column; "siddon" takes the length of the ray inside each square pixel; "strip" takes
            the area that the channel's beam shares with the pixel, over the beam's width. A
            volume takes "joseph" only, and is interpolated linearly in z too.
        backend: "auto" runs compiled kernels on the CPU, Triton kernels where they serve on CUDA,
            and otherwise plain torch; "torch" runs plain torch everywhere.
    """

    _names = "image", "sinogram"

    def __init__(
        self, scan: AnyScan, grid: AnyGrid, model: str = "joseph", *, backend: str = "auto"
    ) -> None:
        super().__init__(scan, grid, backend)
        one_of("model", model, ("joseph", "siddon", "strip"))
        if isinstance(self.grid, VolumeGrid):
            self._names = "volume", "data"
            if model != "joseph":
                raise ValueError(f"The {model} model is for slices. A volume takes joseph.")
        self.model = model
        self.input_shape, self.output_shape = self.grid.shape, self.scan.shape

    def extra_repr(self) -> str:
        return f"{self.scan}, {self.grid}, model={self.model!r}"

    def _compute(self, stack: Tensor, adjoint: bool) -> Tensor:
        if isinstance(self.grid, VolumeGrid):
            plan = _lifted_plan(self.scan, self.grid, stack.dtype, stack.device)
            return plan.apply(stack, adjoint, self._runner(stack))
        return self._run(_plan, self.model, stack, adjoint)

    def _pairing(self, scan: Any, x: Tensor, y: Tensor) -> Tensor:
        if isinstance(self.grid, VolumeGrid):
            return projection_plan(scan, self.grid, x.dtype, x.device).pairing(
                x, y, self._runner(x)
            )
        return pairing(
            _plan.__wrapped__(scan, self.grid, self.model, x.dtype, x.device, False), x, y
        )

    def _gram_diagonal(self, weights: Tensor) -> Tensor:
        # A pixel's a_ij, averaged with themselves as weights, are about 3/4 of its side.
        # Interpolation in z leaves 2/3 of that.
        share = 0.5 if isinstance(self.grid, VolumeGrid) else 0.75
        return self.T(weights) * (share * self.grid.spacing)


def on_grid(projector: Projector, grid: AnyGrid) -> Projector:
    """Return a projector with the same rays and learnable geometry, on another grid."""
    learned = {name: getattr(projector, name) for name in projector._learned}
    scan = replace(projector.scan, **learned)
    return Projector(scan, grid, projector.model, backend=projector.backend)


_lifted_plan = lru_cache(maxsize=PLANS_KEPT)(projection_plan)


@lru_cache(maxsize=PLANS_KEPT)
def _plan(
    scan: Scan, grid: Grid, model: str, dtype: torch.dtype, device: torch.device, compiled: bool
) -> SampledMap:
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
    return SampledMap(grid.shape, scan.shape, layout, passes, span)
