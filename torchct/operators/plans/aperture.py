"""What helical reconstructions share: the weight across the detector's rows, and its limits."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchct._checks import real_tensor, working_dtype
from torchct.geometry.helical import HelicalBeam, z_reach
from torchct.kernels.tables import APERTURE_TAPER


def half_aperture(rows: int) -> float:
    """Return the rows from the middle to where the weight is 0, half a row past the edge."""
    return (rows + 1) / 2


def aperture_weight(from_middle: Tensor, half: float) -> Tensor:
    """Return a weight of 1 on the middle rows, falling smoothly to 0 at `half` rows out."""
    inside = 1 - from_middle.abs() / half
    return (inside / APERTURE_TAPER).clamp(0, 1).square()


def checked_slices(scan: HelicalBeam, z: Tensor | Sequence[float] | None, radius: float) -> Tensor:
    """Check that the helix leaves no gap within `radius` mm, and return the slices' z."""
    fan_angle = math.asin(radius / scan.source_to_center)
    limit = (
        4
        * half_aperture(scan.rows)
        / scan.rows
        * math.cos(fan_angle)
        / (1 + 2 * fan_angle / math.pi)
    )
    if scan.pitch >= limit:
        raise ValueError(
            f"A pitch of {scan.pitch:.2f} leaves gaps between the turns. Within {radius:.0f} mm of"
            f" the axis it must be below {limit:.2f}: lower the feed, or use a smaller grid."
        )
    z = scan.slice_positions() if z is None else torch.as_tensor(z, dtype=torch.float64).cpu()
    if z.ndim != 1 or len(z) == 0 or not z.abs().max() <= z_reach(scan) + 1e-6:
        raise ValueError(
            f"z must list slices within the {z_reach(scan):.4g} mm that the scan covers either"
            " side of 0."
        )
    return z


def helical_data(y: Tensor, scan: HelicalBeam) -> Tensor:
    y = real_tensor("The data", y)
    if y.shape[-3:] != scan.shape:
        raise ValueError(
            f"The data have shape {tuple(y.shape)}, but this scan needs (..., rows, views,"
            f" channels) = {scan.shape}."
        )
    return y.to(working_dtype(y.dtype))


def neighbours(position: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the indices either side of a position, within `size`, and the second one's share."""
    position = position.clamp(0, size - 1)
    first = position.floor().clamp(max=max(size - 2, 0))
    return first.long(), (first + 1).clamp(max=size - 1).long(), position - first
