"""Beam hardening, as the scan itself shows it."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from torchct._checks import result_dtype
from torchct._eager import eagerly
from torchct._findings import doubt, muted
from torchct._parameters import measurement
from torchct.corrections.correction import FEWEST
from torchct.corrections.cupping import Cupping, Evidence
from torchct.corrections.filling import filled
from torchct.corrections.likely_scan import likely_scan
from torchct.corrections.thumbnail import Thumbnail
from torchct.corrections.truncation import Truncation, overhang
from torchct.geometry.cone import ConeBeam, row_at
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import Scan
from torchct.geometry.values import detached
from torchct.geometry.volumetric import AnyScan, ViewOrder, central_fan, checked_scan
from torchct.noise.hardening import BeamHardening, PolynomialHardening
from torchct.operators.plans.redundancy import is_short_arc
from torchct.operators.rebinning import SliceRebinning

_PROBED = 0.5, 0.3, 0.7, 0.1, 0.9  # places in a stack
_NEARLY_AS_THICK = 0.8
CANNOT_TELL = "The data cannot tell that from a real crust or gradient, since the object is round."


class Hardening(nn.Module):
    """Finds beam hardening in a scan, and undoes it with a rising cubic in the line integral.

        p -> c1 p + c2 p^2 + c3 p^3

    The cubic flattens the commonest material, or else makes the views agree, and the object's mean
    level stays. A scan whose views it would set at odds is left alone. A round object's views agree
    either way. It is flattened if its cupping has the shape that hardening gives, with a warning.

    Args:
        scan: the geometry. Without one, each slice is taken for a whole turn of a parallel beam or
            a fan, or for half a turn of a parallel beam, whichever fits it.
        force: whether to flatten a round object whose cupping has another shape.
    """

    def __init__(self, scan: AnyScan | None = None, force: bool = False) -> None:
        super().__init__()
        self.scan, self.force = None if scan is None else detached(checked_scan(scan)), force

    @eagerly
    def forward(self, y: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Correct each item by itself. Gradients pass to y, with its cubic held still.

        Args:
            y: line integrals (..., views, channels); (..., rows, views, channels) for a cone or a
                helix. To give a stack of slices one cubic, use `curve`.
            mask: False where a sample is unusable; it broadcasts to y.

        Returns:
            The corrected y, with masked samples interpolated, and the mask in its shape.
        """
        data, trust = self._checked(y, mask)
        axes = len(self.scan.shape) if self.scan else 2
        items = [
            item if (curve := self.curve(item)) is None else curve.inverse(item)
            for item in data[None].flatten(0, -axes - 1)
        ]
        data = torch.stack(items).view(data.shape) if items else data
        return data.to(result_dtype(y)), trust > 0

    @eagerly
    @torch.no_grad()
    def curve(self, y: Tensor, mask: Tensor | None = None) -> BeamHardening | None:
        """Return the one curve that suits all of y, or None if it shows no hardening.

        Its `inverse` corrects line integrals, and its `coefficients` are 0, c1, c2 and c3.
        `Detector(photons, hardening=curve).noise()` is the noise of the corrected ones.
        """
        slices = list(self._probed(self._checked(y, mask)[0].detach().cpu()))
        if not slices or min(slices[0].shape) < FEWEST:
            return None
        if (scan := central_fan(self.scan) if self.scan else likely_scan(slices[0])) is None:
            doubt("The data fit no usual geometry, so no hardening was sought. Give the scan.")
            return None
        order = ViewOrder.of(scan)
        scan = replace(scan, angles=order.sort(scan.angles, -1))
        if (found := cupping_in(map(order.sort, slices), scan)) is None:
            return None
        acts = found.is_certain or found.is_likely or self.force
        if not found.is_certain:
            outcome = "It was flattened." if acts else "It was left. force=True flattens it."
            doubt(f"The object is cupped by {found.depth:.0%}. {CANNOT_TELL} {outcome}")
        return PolynomialHardening(found.coefficients) if acts else None

    def _checked(self, y: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        data = measurement("The sinogram", y, finite=False)
        if self.scan and data.shape[-len(self.scan.shape) :] != self.scan.shape:
            raise ValueError(f"The scan's data are {self.scan.shape}, not {tuple(data.shape)}.")
        return filled(data, None if mask is None else mask != 0)

    def _probed(self, y: Tensor) -> Iterable[Tensor]:
        """Yield a few sinograms, of which the first is the most like a plane."""
        if isinstance(self.scan, HelicalBeam):
            heights = self.scan.slice_positions()
            y = SliceRebinning(self.scan, heights[_places(len(heights))])(y)
        if isinstance(self.scan, ConeBeam) and y.numel():
            yield y.reshape(-1, *self.scan.shape)[0, row_at(self.scan, 0)]
        slices = y[None].flatten(0, -3)
        yield from slices[_places(len(slices))]


@torch.no_grad()
@muted()
def cupping_in(slices: Iterable[Tensor], scan: Scan) -> Cupping | None:
    """Return what the surest and thickest of some slices shows. The earlier ones are preferred."""
    if why_hidden(scan):
        return None
    thumbnail, whole = Thumbnail(scan), Truncation(scan)
    evidence = [Evidence(y, thumbnail) for y in slices if not overhang(whole, y)]
    found = [cupping for slice_ in evidence if (cupping := slice_.cupping())]
    found = [cupping for cupping in found if cupping.is_certain] or [
        cupping
        for cupping in found
        if not any(slice_.refutes(np.array(cupping.coefficients[1:])) for slice_ in evidence)
    ]
    enough = _NEARLY_AS_THICK * max((cupping.thickest for cupping in found), default=math.inf)
    return next((cupping for cupping in found if cupping.thickest >= enough), None)


def why_hidden(scan: Scan) -> str | None:
    """Return why no scan of this geometry can show its hardening, if that is so."""
    if min(scan.shape) < FEWEST:
        return f"it has under {FEWEST} views or channels"
    return "its arc is too short" if is_short_arc(scan) else None


def _places(count: int) -> list[int]:
    return list(dict.fromkeys(int(share * count) for share in _PROBED)) if count else []
