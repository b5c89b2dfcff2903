"""Beam hardening, as the scan itself shows it."""

import math
from collections.abc import Callable, Iterable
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
from torchct.operators.plans.redundancy import field_radius, is_short_arc
from torchct.operators.rebinning import SliceRebinning

_PROBED = 0.5, 0.3, 0.7, 0.1, 0.9  # places in a stack
_NEARLY_AS_THICK, _ALIKE = 0.8, 0.02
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
        data = self._checked(y, mask)[0].detach().cpu()
        if isinstance(self.scan, HelicalBeam) and data.numel():
            heights = self.scan.slice_positions()
            data = SliceRebinning(self.scan, heights[_places(len(heights))])(data)
        if not len(slices := data[None].flatten(0, -3)) or min(slices.shape[1:]) < FEWEST:
            return None
        cone, places = self.scan if isinstance(self.scan, ConeBeam) else None, _places(len(slices))
        places = [row_at(cone, 0), *_places(cone.rows)] if cone else places
        if (
            scan := central_fan(self.scan) if self.scan else likely_scan(slices[places[0]])
        ) is None:
            doubt("The data fit no usual geometry, so no hardening was sought. Give the scan.")
            return None
        order = ViewOrder.of(scan)
        scan = replace(scan, angles=order.sort(scan.angles, -1))
        if (found := cupping_in(lambda n: order.sort(slices[n]), places, scan, cone)) is None:
            is_cut = overhang(Truncation(scan), order.sort(slices[places]))
            if self.force and (why := why_hidden(scan, bool(is_cut))):
                doubt(f"The scan cannot show its hardening, since {why}.")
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


@torch.no_grad()
@muted()
def cupping_in(
    sinogram: Callable[[int], Tensor], places: Iterable[int], scan: Scan, cone: ConeBeam | None
) -> Cupping | None:
    """Return what the surest and thickest of some slices shows. The earlier ones are preferred.

    Args:
        sinogram: gives the slice at a place, which for a `cone` is a row.
    """
    if why_hidden(scan):
        return None
    thumbnail, whole = Thumbnail(scan), Truncation(scan)
    slices = {n: sinogram(n) for n in dict.fromkeys(places)}
    evidence = {n: Evidence(y, thumbnail) for n, y in slices.items() if not overhang(whole, y)}
    found = [
        cupping
        for n, own in evidence.items()
        if (cupping := own.cupping()) and (cone is None or _is_like_a_fan(sinogram, n, cone))
    ]
    found = [cupping for cupping in found if cupping.is_certain] or [
        cupping
        for cupping in found
        if not any(own.refutes(np.array(cupping.coefficients[1:])) for own in evidence.values())
    ]
    enough = _NEARLY_AS_THICK * max((cupping.thickest for cupping in found), default=math.inf)
    return next((cupping for cupping in found if cupping.thickest >= enough), None)


def _is_like_a_fan(sinogram: Callable[[int], Tensor], row: int, cone: ConeBeam) -> bool:
    """Return whether the object is alike at all the heights that a row's slanting rays cross.

    If not, they lose its edges as hardened rays lose its middle, and contradict each other too.
    """
    slant = abs(cone.row_positions()[row].item()) / cone.row_pitch
    if not (reach := round(slant * field_radius(cone.fan()) / cone.source_to_center)):
        return True
    rows = (min(max(row + step, 0), cone.rows - 1) for step in (0, -reach, reach))
    own, *others = (sinogram(n).mean(0) for n in rows)
    return all((other - own).norm() < _ALIKE * own.norm() for other in others)


def why_hidden(scan: Scan, is_truncated: bool = False) -> str | None:
    """Return why a scan cannot show its hardening, if that is so."""
    if min(scan.shape) < FEWEST:
        return f"it has under {FEWEST} views or channels"
    if is_truncated:
        return "the object is wider than the detector"
    return "its arc is too short" if is_short_arc(scan) else None


def _places(count: int) -> list[int]:
    return list(dict.fromkeys(int(share * count) for share in _PROBED)) if count else []
