"""The X-ray transform on a pixel grid."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchct._checks import one_of
from torchct.geometry.grid import VolumeGrid
from torchct.geometry.vector import VectorBeam, is_batch, items_of
from torchct.geometry.volumetric import AnyGrid, AnyScan
from torchct.operators.plans.cone_rays import projection_plan
from torchct.operators.plans.plane import slice_plan
from torchct.operators.plans.posed_rays import posed_plan
from torchct.operators.tomographic import Plan, TomographicOperator


class Projector(TomographicOperator):
    """Line integrals through a grid; `A.T` is the exact adjoint. With lengths a_ij in mm,

        [A x]_i = sum_j a_ij x_j

    Maps attenuation (..., rows, columns) in 1/mm to a sinogram (..., views, channels). With a
    scan that has rows, it maps (..., slices, rows, columns) to (..., rows, views, channels).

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

    def _planning(self) -> tuple[Callable[..., Plan], tuple[Any, ...]]:
        if not isinstance(self.grid, VolumeGrid):
            return slice_plan, (self.model,)
        return posed_plan if isinstance(self._scan, VectorBeam) else projection_plan, ()

    def _gram_diagonal(self, weights: Tensor) -> Tensor:
        # A pixel's a_ij, averaged with themselves as weights, are about 3/4 of its side.
        # Interpolation in z leaves 2/3 of that.
        share = 0.5 if isinstance(self.grid, VolumeGrid) else 0.75
        return self.T(weights) * (share * self.grid.spacing)


def on_grid(projector: Projector, grid: AnyGrid) -> Projector:
    """Return a projector with the same rays and learnable geometry, on another grid."""
    return Projector(learned_scan(projector), grid, projector.model, backend=projector.backend)


def learned_scan(projector: Projector) -> Any:
    """Return the projector's scan, which holds the very tensors that are learned."""
    return replace(projector.scan, **{key: getattr(projector, key) for key in projector._learned})


def for_item(projector: Projector, number: int) -> Projector:
    """Return the projector of an item of a flattened batch, which may have its own geometry."""
    if not is_batch(projector.scan):
        return projector
    scans = items_of(projector.scan)
    scan = scans[number % len(scans)]
    return Projector(scan, projector.grid, projector.model, backend=projector.backend)
