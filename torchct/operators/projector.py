"""The X-ray transform on a pixel grid."""

from functools import lru_cache

import torch
from torch import Tensor

from torchct._checks import one_of
from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan
from torchct.kernels.tables import Rays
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
            column; "siddon" takes the length of the ray inside each square pixel.
        backend: "auto" runs compiled kernels on the CPU and plain torch on other devices;
            "torch" runs plain torch everywhere.
    """

    _names = "image", "sinogram"

    def __init__(
        self, scan: Scan, grid: Grid, model: str = "joseph", *, backend: str = "auto"
    ) -> None:
        super().__init__(scan, grid, backend)
        one_of("model", model, ("joseph", "siddon"))
        self.model = model
        self.input_shape, self.output_shape = grid.shape, scan.shape

    def extra_repr(self) -> str:
        return f"{self.scan}, {self.grid}, model={self.model!r}"

    def _compute(self, stack: Tensor, adjoint: bool) -> Tensor:
        return self._run(_plan, self.model, stack, adjoint)


@lru_cache(maxsize=PLANS_KEPT)
def _plan(
    scan: Scan, grid: Grid, model: str, dtype: torch.dtype, device: torch.device, symmetric: bool
) -> SampledMap:
    families = ViewFamilies.find(scan, grid, dtype) if symmetric else ViewFamilies.none(scan)
    theta, distance = (t[families.traced].flatten() for t in scan.rays())
    cos, sin, distance = theta.cos(), theta.sin(), distance / grid.spacing
    steep = cos.abs() >= sin.abs()
    rows, columns = grid.shape
    hits = distance.abs() < (cos.abs() * (columns + 1) + sin.abs() * (rows + 1)) / 2

    passes = []
    # Transposing the image swaps x with -y.
    for transposed, across, along in (False, cos, sin), (True, -sin, -cos):
        target = (hits & (steep != transposed)).nonzero()[:, 0]
        across, along = across[target], along[target]
        height, width = (columns, rows) if transposed else (rows, columns)
        rays = Rays(
            target,
            origin=distance[target] / across + (width - 1) / 2,
            slope=along / across,
            length=grid.spacing / across.abs(),
            middle=(height - 1) / 2,
            siddon=model == "siddon",
        )
        layout = families.image_layout(grid, transposed)
        passes.append(Pass(placed(rays, dtype, device), layout, transposed))
    return SampledMap(grid.shape, scan.shape, families.sinogram_layout(scan.channels), passes)
