"""Filtered backprojection."""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct._checks import one_of
from torchct._findings import doubt
from torchct._needs import Needs
from torchct.geometry.grid import Grid
from torchct.geometry.scans import (
    FanBeam,
    Scan,
    fan_angles,
    plain,
)
from torchct.kernels.tables import PARALLEL, Pixels
from torchct.operators.elements import pixel_table
from torchct.operators.ramp import checked_filter, filter_rows, ramp_response
from torchct.operators.redundancy import field_radius, missing_arc, ray_weights
from torchct.operators.reference import pairing
from torchct.operators.sampled import Pass, SampledMap, placed
from torchct.operators.symmetry import ViewFamilies
from torchct.operators.tomographic import PLANS_KEPT, TomographicOperator

_ITEMS_AT_ONCE = 16  # bounds the memory of the padded spectra


class FBP(TomographicOperator):
    """x = B (h * (w y)): weight the rays, filter each view with a ramp h, and backproject.

    Maps line integrals (..., views, channels) to attenuation (..., rows, columns) in 1/mm. The
    weights w suit full circles, short scans (Parker), offset detectors, and uneven or repeated
    angles. Pixels outside the scanned field are 0. `fbp.T` is the exact adjoint.

    Args:
        scan: the rays.
        grid: the pixels.
        window: "ramp", "shepp-logan", "cosine", "hamming", "hann" or "blackman".
        cutoff: where the window ends, as a fraction of the detector's Nyquist frequency.
        interpolation: "linear" between two channels; or "area", which weights each channel by the
            area that its beam shares with the pixel (Wang et al. 2008).
        backend: as for `Projector`.
    """

    needs = Needs("image")
    _names = "sinogram", "image"

    def __init__(
        self,
        scan: Scan,
        grid: Grid,
        window: str = "ramp",
        cutoff: float = 1.0,
        *,
        interpolation: str = "linear",
        backend: str = "auto",
    ) -> None:
        super().__init__(scan, grid, backend)
        one_of("interpolation", interpolation, ("linear", "area"))
        self.interpolation = interpolation
        self.window, self.cutoff = checked_filter(window, cutoff)
        self.input_shape, self.output_shape = self.scan.shape, self.grid.shape
        if missing := missing_arc(self.scan):
            doubt(
                f"The scan is {math.degrees(missing):.1f} degrees short of 180 plus the fan angle,"
                " so FBP will show limited-angle artefacts.",
                stacklevel=2,
            )

    def extra_repr(self) -> str:
        return f"{self.scan}, {self.grid}, window={self.window!r}, cutoff={self.cutoff}"

    def _compute(self, stack: Tensor, adjoint: bool) -> Tensor:
        weights, response = _filter(self.scan, self.window, self.cutoff, stack.dtype, stack.device)
        before, after = _extension(self.scan)

        def compute(items: Tensor) -> Tensor:
            if adjoint:
                filtered = filter_rows(
                    self._run(_plan, self.interpolation, items, adjoint), response
                )
                return filtered[..., before:-after] * weights
            filtered = filter_rows(pad(items * weights, (before, after)), response)
            return self._run(_plan, self.interpolation, filtered.contiguous(), adjoint)

        return torch.cat([compute(items) for items in stack.split(_ITEMS_AT_ONCE)])

    def _pairing(self, scan: Scan, x: Tensor, y: Tensor) -> Tensor:
        weights, response = _filter.__wrapped__(scan, self.window, self.cutoff, x.dtype, x.device)
        filtered = filter_rows(pad(x * weights, _extension(scan)), response)
        plan = _plan.__wrapped__(scan, self.grid, self.interpolation, x.dtype, x.device, False)
        through_filter = (filtered * self._run(_plan, self.interpolation, y, True)).sum()
        return through_filter + pairing(plan, filtered.detach(), y)


def _extension(scan: Scan) -> tuple[int, int]:
    """Channels to add at each end, so that filtered views span the field on both sides."""
    shift = 2 * plain(scan.offset)
    return 1 + max(0, math.ceil(shift)), 1 + max(0, math.ceil(-shift))


@lru_cache(maxsize=PLANS_KEPT)
def _filter(
    scan: Scan, window: str, cutoff: float, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    weights = ray_weights(scan)
    if isinstance(scan, FanBeam):
        weights = weights * scan.source_to_center * fan_angles(scan).cos()
    response = ramp_response(scan, scan.channels + sum(_extension(scan)), window, cutoff)
    return weights.to(device, dtype), response.to(device, dtype)


@lru_cache(maxsize=PLANS_KEPT)
def _plan(
    scan: Scan, grid: Grid, model: str, dtype: torch.dtype, device: torch.device, symmetric: bool
) -> SampledMap:
    families = ViewFamilies.find(scan, grid, dtype) if symmetric else ViewFamilies.none(scan)
    x, y = (coordinate.flatten() for coordinate in grid.coordinates())
    target = (x**2 + y**2 <= field_radius(scan) ** 2).nonzero()[:, 0]
    before, after = _extension(scan)
    pixels = pixel_table(scan, grid, x[target], y[target], scan.angles[families.traced], dtype)
    pixels = pixels._replace(target=target, centre=before + pixels.centre)
    channels = before + scan.channels + after
    span = min(_widest_shadow(pixels), channels) if model == "area" else 0
    only_pass = Pass(placed(pixels, dtype, device), families.sinogram_layout(channels))
    layout = families.image_layout(grid)
    return SampledMap((scan.shape[0], channels), grid.shape, layout, [only_pass], span)


def _widest_shadow(pixels: Pixels) -> int:
    """A bound on the channels that one pixel covers."""
    channels = math.sqrt(2) * pixels.side * plain(pixels.scale)
    if pixels.detector != PARALLEL and len(pixels.x):
        radius, source = pixels.x.hypot(pixels.y).max().item(), plain(pixels.source_to_center)
        channels /= (source - radius) * (1 - (radius / source) ** 2)
    return int(channels) + 2
