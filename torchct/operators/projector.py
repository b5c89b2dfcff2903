"""The X-ray transform on a pixel grid."""

from functools import lru_cache

import torch
from torch import Tensor

from torchct._checks import one_of
from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan
from torchct.operators.elements import ray_tables, walk_table
from torchct.operators.reference import pairing
from torchct.operators.sampled import Pass, SampledMap, placed
from torchct.operators.symmetry import ViewFamilies
from torchct.operators.tomographic import PLANS_KEPT, TomographicOperator


class Projector(TomographicOperator):
    """Line integrals [A x]_i = sum_j a_ij x_j, with a_ij in mm; `A.T` is the exact adjoint.

    Maps attenuation (..., rows, columns) in 1/mm to a sinogram (..., views, channels).

    Args:
        scan: the rays.
        grid: the pixels.
        model: "joseph" interpolates linearly between the two nearest pixels of each row or
            column; "siddon" takes the length of the ray inside each square pixel; "strip" takes
            the area that the channel's beam shares with the pixel, over the beam's width.
        backend: "auto" runs compiled kernels on the CPU and plain torch on other devices;
            "torch" runs plain torch everywhere.
    """

    _names = "image", "sinogram"

    def __init__(
        self, scan: Scan, grid: Grid, model: str = "joseph", *, backend: str = "auto"
    ) -> None:
        super().__init__(scan, grid, backend)
        one_of("model", model, ("joseph", "siddon", "strip"))
        self.model = model
        self.input_shape, self.output_shape = self.grid.shape, self.scan.shape

    def extra_repr(self) -> str:
        return f"{self.scan}, {self.grid}, model={self.model!r}"

    def _compute(self, stack: Tensor, adjoint: bool) -> Tensor:
        return self._run(_plan, self.model, stack, adjoint)

    def _pairing(self, scan: Scan, x: Tensor, y: Tensor) -> Tensor:
        return pairing(
            _plan.__wrapped__(scan, self.grid, self.model, x.dtype, x.device, False), x, y
        )

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        # Nearly: a pixel's a_ij, averaged with themselves as weights, are 3/4 of its side.
        return 0.75 * self.grid.spacing * self.T(weights)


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
