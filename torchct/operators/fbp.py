"""Filtered backprojection."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchct._checks import one_of, rebuilt
from torchct._findings import doubt
from torchct._needs import Needs
from torchct.geometry.cone import ConeBeam, slices_seen
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import Scan
from torchct.geometry.values import plain
from torchct.geometry.volumetric import AnyGrid
from torchct.kernels.tables import PARALLEL, Pixels
from torchct.operators.backends.cpu import Pass, SampledMap, placed
from torchct.operators.backends.reference import pairing
from torchct.operators.plans.feldkamp import feldkamp_plan
from torchct.operators.plans.filtering import ViewFilter, extension, field_pixels
from torchct.operators.plans.ramp import checked_filter
from torchct.operators.plans.redundancy import missing_arc
from torchct.operators.plans.symmetry import ViewFamilies
from torchct.operators.tomographic import PLANS_KEPT, TomographicOperator

_ITEMS_AT_ONCE = 16  # bounds the memory of the padded spectra


class FBP(TomographicOperator):
    """Filtered backprojection: weight the rays, filter each view with a ramp h, and backproject.

        x = B (h * (w y))

    Maps line integrals (..., views, channels) to attenuation (..., rows, columns) in 1/mm. The
    weights w suit full circles, short scans (Parker), offset detectors, and uneven or repeated
    angles. Pixels outside the scanned field are 0. `fbp.T` is the exact adjoint.

    With a `ConeBeam` it is FDK (Feldkamp et al. 1984), from (..., rows, views, channels) to (...,
    slices, rows, columns). The first and last rows stand in for those beyond them. Slices that the
    detector does not span at the axis are 0.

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
        scan: Scan | ConeBeam,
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
        fan = self.scan
        if isinstance(self.grid, VolumeGrid):
            self._names, fan = ("data", "volume"), fan.fan()
            slices_seen(self.scan, self.grid)  # refuses a grid beside the beam
            if interpolation != "linear":
                raise ValueError("Interpolation by area is for slices. FDK takes linear.")
        self.interpolation = interpolation
        self.window, self.cutoff = checked_filter(window, cutoff)
        self.input_shape, self.output_shape = self.scan.shape, self.grid.shape
        if missing := missing_arc(fan):
            doubt(
                f"The scan is {math.degrees(missing):.1f} degrees short of 180 plus the fan angle,"
                " so FBP will show limited-angle artefacts.",
                stacklevel=2,
            )

    def extra_repr(self) -> str:
        return f"{self.scan}, {self.grid}, window={self.window!r}, cutoff={self.cutoff}"

    def _compute(self, stack: Tensor, adjoint: bool) -> Tensor:
        rest = self.window, self.cutoff, stack.dtype, stack.device
        if isinstance(self.grid, VolumeGrid):
            plan = _lifted_plan(self.scan, self.grid, *rest)
            return plan.apply(stack, not adjoint, self._runner(stack))
        view_filter = _filter(self.scan, *rest)

        def compute(items: Tensor) -> Tensor:
            if adjoint:
                return view_filter.back(self._run(_plan, self.interpolation, items, adjoint))
            return self._run(_plan, self.interpolation, view_filter(items), adjoint)

        return torch.cat([compute(items) for items in stack.split(_ITEMS_AT_ONCE)])

    def _pairing(self, scan: Any, x: Tensor, y: Tensor) -> Tensor:
        rest = self.window, self.cutoff, x.dtype, x.device
        if isinstance(self.grid, VolumeGrid):
            return feldkamp_plan(scan, self.grid, *rest).pairing(y, x, self._runner(x))
        filtered = ViewFilter.of(scan, *rest)(x)
        plan = _plan.__wrapped__(scan, self.grid, self.interpolation, x.dtype, x.device, False)
        through_filter = (filtered * self._run(_plan, self.interpolation, y, True)).sum()
        return through_filter + pairing(plan, filtered.detach(), y)


_filter = lru_cache(maxsize=PLANS_KEPT)(ViewFilter.of)
_lifted_plan = lru_cache(maxsize=PLANS_KEPT)(feldkamp_plan)


@lru_cache(maxsize=PLANS_KEPT)
def _plan(
    scan: Scan, grid: Grid, model: str, dtype: torch.dtype, device: torch.device, symmetric: bool
) -> SampledMap:
    families = ViewFamilies.find(scan, grid, dtype) if symmetric else ViewFamilies.none(scan)
    pixels = field_pixels(scan, grid, scan.angles[families.traced], dtype)
    channels = scan.channels + sum(extension(scan))
    span = min(_widest_shadow(pixels), channels) if model == "area" else 0
    only_pass = Pass(placed(pixels, dtype, device), families.sinogram_layout(channels))
    layout = families.image_layout(grid)
    return SampledMap((scan.shape[0], channels), grid.shape, layout, [only_pass], span)


def _widest_shadow(pixels: Pixels) -> int:
    """Return a bound on the number of channels that one pixel covers."""
    channels = math.sqrt(2) * pixels.side * plain(pixels.scale)
    if pixels.detector != PARALLEL and len(pixels.x):
        radius, source = pixels.x.hypot(pixels.y).max().item(), plain(pixels.source_to_center)
        channels /= (source - radius) * (1 - (radius / source) ** 2)
    return int(channels) + 2
