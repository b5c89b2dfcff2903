"""Filtered backprojection."""

import math
from collections.abc import Callable
from typing import Any

from torchct._checks import one_of, rebuilt
from torchct._findings import doubt
from torchct._needs import Needs
from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import VolumeGrid
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import Scan
from torchct.geometry.vector import VectorBeam, items_of
from torchct.geometry.volumetric import AnyGrid, central_fan, slices_in_sight, why_no_fbp
from torchct.operators.plans.feldkamp import feldkamp_plan
from torchct.operators.plans.plane import filtered_plan
from torchct.operators.plans.ramp import checked_filter
from torchct.operators.plans.redundancy import missing_arc
from torchct.operators.tomographic import Plan, TomographicOperator


class FBP(TomographicOperator):
    """Filtered backprojection: weight the rays, filter each view with a ramp h, and backproject.

        x = B (h * (w y))

    Maps line integrals (..., views, channels) to attenuation (..., rows, columns) in 1/mm. The
    weights w suit full circles, short scans (Parker), offset detectors, and uneven or repeated
    angles. Pixels outside the scanned field are 0. `fbp.T` is the exact adjoint.

    With a `ConeBeam` it is FDK (Feldkamp et al. 1984), from (..., rows, views, channels) to (...,
    slices, rows, columns). The first and last rows stand in for those beyond them. Slices that the
    detector does not span at the axis are 0. A `VectorBeam` must keep near a circle about z.

    Args:
        scan: the rays.
        grid: the pixels; a `VolumeGrid` for a cone.
        window: "ramp", "shepp-logan", "cosine", "hamming", "hann" or "blackman".
        cutoff: where the window ends, as a fraction of the detector's Nyquist frequency.
        interpolation: "linear" between two channels; or "area", which weights each channel by the
            area that its beam shares with the pixel (Wang et al. 2008), in 2D.
        backend: as for `Projector`.
    """

    needs = Needs("image", explains_rays=False, copies=(1, 2.1))
    _names = "sinogram", "image"

    def __init__(
        self,
        scan: Scan | ConeBeam | VectorBeam,
        grid: AnyGrid,
        window: str = "ramp",
        cutoff: float = 1.0,
        *,
        interpolation: str = "linear",
        backend: str = "auto",
    ) -> None:
        if isinstance(rebuilt(scan, HelicalBeam), HelicalBeam):
            raise TypeError("FBP is for circular scans. For a HelicalBeam, use WedgeFBP.")
        super().__init__(scan, grid, backend)
        one_of("interpolation", interpolation, ("linear", "area"))
        if isinstance(self.grid, VolumeGrid):
            self._names = "data", "volume"
            if interpolation != "linear":
                raise ValueError("Interpolation by area is for slices. FDK takes linear.")
        self.interpolation = interpolation
        self.window, self.cutoff = checked_filter(window, cutoff)
        self.input_shape, self.output_shape = self.scan.shape, self.grid.shape
        self._check_orbit()

    def extra_repr(self) -> str:
        return f"{self.scan}, {self.grid}, window={self.window!r}, cutoff={self.cutoff}"

    def _planning(self) -> tuple[Callable[..., Plan], tuple[Any, ...]]:
        if isinstance(self.grid, VolumeGrid):
            return feldkamp_plan, (self.window, self.cutoff)
        return filtered_plan, (self.interpolation, self.window, self.cutoff)

    def _check_orbit(self) -> None:
        for scan in items_of(self.scan):
            if fault := why_no_fbp(scan):
                raise ValueError(no_fbp(fault))
            if isinstance(self.grid, VolumeGrid):
                slices_in_sight(scan, self.grid)  # refuses a grid beside the beam
            if missing := missing_arc(central_fan(scan)):
                doubt(
                    f"The scan is {math.degrees(missing):.1f} degrees short of 180 plus the fan"
                    " angle, so FBP will show limited-angle artefacts.",
                    stacklevel=3,
                )


def no_fbp(fault: str) -> str:
    return (
        f"FBP needs an orbit near a circle about the z axis, but {fault}. Reconstruct this one by"
        " PWLS: with ImagePWLS, or method=edge_pwls, or the default method."
    )
