"""Filtered backprojection."""

import math
import warnings
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct._checks import one_of, positive_number
from torchct.geometry.grid import Grid
from torchct.geometry.scans import FanBeam, Scan
from torchct.kernels.tables import ARC, BAND, FLAT, PARALLEL, Pixels
from torchct.operators.ramp import WINDOWS, filter_rows, ramp_response
from torchct.operators.redundancy import field_radius, missing_arc, ray_weights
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
        backend: as for `Projector`.
    """

    _names = "sinogram", "image"

    def __init__(
        self,
        scan: Scan,
        grid: Grid,
        window: str = "ramp",
        cutoff: float = 1.0,
        *,
        backend: str = "auto",
    ) -> None:
        super().__init__(scan, grid, backend)
        one_of("window", window, WINDOWS)
        self.window, self.cutoff = window, positive_number("cutoff", cutoff)
        if self.cutoff > 1:
            raise ValueError(f"cutoff is a fraction of Nyquist, at most 1, not {cutoff}.")
        self.input_shape, self.output_shape = scan.shape, grid.shape
        if missing := missing_arc(scan):
            warnings.warn(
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
                filtered = filter_rows(self._run(_plan, "linear", items, adjoint), response)
                return filtered[..., before:-after] * weights
            filtered = filter_rows(pad(items * weights, (before, after)), response)
            return self._run(_plan, "linear", filtered.contiguous(), adjoint)

        return torch.cat([compute(items) for items in stack.split(_ITEMS_AT_ONCE)])


def _extension(scan: Scan) -> tuple[int, int]:
    """Channels to add at each end, so that filtered views span the field on both sides."""
    return 1 + max(0, math.ceil(2 * scan.offset)), 1 + max(0, math.ceil(-2 * scan.offset))


@lru_cache(maxsize=PLANS_KEPT)
def _filter(
    scan: Scan, window: str, cutoff: float, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    weights = ray_weights(scan)
    if isinstance(scan, FanBeam):
        weights = weights * scan.source_to_center * scan._fan(scan.channel_positions())[0].cos()
    response = ramp_response(scan, scan.channels + sum(_extension(scan)), window, cutoff)
    return weights.to(device, dtype), response.to(device, dtype)


@lru_cache(maxsize=PLANS_KEPT)
def _plan(
    scan: Scan, grid: Grid, model: str, dtype: torch.dtype, device: torch.device, symmetric: bool
) -> SampledMap:
    families = ViewFamilies.find(scan, grid, dtype) if symmetric else ViewFamilies.none(scan)
    angles = scan.angles[families.traced]
    angles = pad(angles, (0, -len(angles) % BAND))
    x, y = (coordinate.flatten() for coordinate in grid.coordinates())
    target = (x**2 + y**2 <= field_radius(scan) ** 2).nonzero()[:, 0]
    before, after = _extension(scan)

    detector, source_to_center, scale = PARALLEL, 0.0, 1 / scan.channel_pitch
    if isinstance(scan, FanBeam):
        detector = ARC if scan.detector == "arc" else FLAT
        source_to_center, scale = scan.source_to_center, scan.source_to_detector * scale
    pixels = Pixels(
        target,
        x[target],
        y[target],
        angles.cos(),
        angles.sin(),
        _arctangent_series(scan, dtype),
        detector,
        source_to_center,
        scale,
        centre=before + (scan.channels - 1) / 2 - scan.offset,
    )
    channels = before + scan.channels + after
    only_pass = Pass(placed(pixels, dtype, device), families.sinogram_layout(channels))
    return SampledMap(
        (scan.shape[0], channels), grid.shape, families.image_layout(grid), [only_pass]
    )


def _arctangent_series(scan: Scan, dtype: torch.dtype) -> Tensor:
    """As many terms as reach the dtype's precision at the tangent of half the widest fan angle."""
    tangent = max(math.tan(scan._fan(scan._edges())[0].abs().max().item() / 2), 1e-3)
    terms = math.ceil(math.log(torch.finfo(dtype).eps) / math.log(tangent**2))
    order = torch.arange(terms - 1, -1, -1, dtype=torch.float64, device="cpu")
    return (-1) ** order / (2 * order + 1)
