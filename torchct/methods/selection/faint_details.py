"""Faint discs to add to a scan, which show how much of such a detail a method keeps."""

import math

import numpy as np
import torch
from torch import Tensor

from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan
from torchct.methods.open_regions import beyond, coarseness, covered_arc, finest_detail
from torchct.methods.scales import Scales, object_in
from torchct.operators.plans.redundancy import field_radius

_CONTRAST = 0.01  # of the object's attenuation
_NARROWEST, _WIDEST = 1.6, 5  # pixels
_OF_THE_IMAGE = 1 / 60  # Noise widens a disc to at most this share of the image.
# If a disc must be so many times the widest to show, it gets this share of that width.
_STARVED, _IF_STARVED = 3, 0.75
_TO_SHOW = 10  # A disc's width is this times the image's usual slope, in contrasts a pixel.
_INNER = 0.9  # of the field, whose rim is bright if the object is wider than the detector
_PITCH = 3  # Discs lie this many of their greatest widths apart.
ODDS_POWER = 0.7  # The odds of a detail's contrast fall about as this power of beta.


class FaintDetails:
    """Discs in the flatter half of the object that an image (rows, columns) shows.

    They are a few pixels wide. The flatter the image is, the narrower are the details that would
    show in it, and so are the discs. Where the data are coarser than the pixels, they are wider.
    So they are where noise would hide them from any method, since to keep those gains nothing.

    Attributes:
        image: the discs alone, in 1/mm. It is 0 if the object has no room for one.
        width: their diameter in pixels.
    """

    def __init__(self, image: Tensor, scan: Scan, grid: Grid, scales: Scales) -> None:
        from scipy import ndimage

        pixel = finest_detail(scan, grid) * coarseness(scan, grid) / grid.spacing
        needed = _width_to_detect(scales)
        least = min(needed, _OF_THE_IMAGE * max(grid.shape))
        least = max(least, _IF_STARVED * needed) if needed > _STARVED * _WIDEST else least
        self.width = widest = max(_WIDEST * pixel, least)
        inner = ~beyond(grid, _INNER * field_radius(scan))
        inside, level = object_in(image.cpu() * inner)
        room = ndimage.distance_transform_edt(np.pad(inside.numpy(), 1))[1:-1, 1:-1]
        pitch, places = math.ceil(_PITCH * widest), np.zeros(grid.shape, bool)
        deepest = np.unravel_index(room.argmax(), room.shape)
        places[deepest[0] % pitch :: pitch, deepest[1] % pitch :: pitch] = True
        places &= (room > widest) & (level > 0)

        discs = np.zeros(grid.shape)
        if places.any():
            slopes = ndimage.gaussian_gradient_magnitude(image.cpu().numpy(), 1) * pixel
            showing = _TO_SHOW * np.median(slopes[room > widest]) / (_CONTRAST * level)
            self.width = max(pixel * float(np.clip(showing, _NARROWEST, _WIDEST)), least)
            unevenness = ndimage.maximum_filter(slopes, 2 * round(widest) + 1)
            places &= unevenness <= np.median(unevenness[places])
            discs = (self.width / 2 + 0.5 - ndimage.distance_transform_edt(~places)).clip(0, 1)
        self.image = torch.from_numpy(_CONTRAST * level * discs).to(image)
        # No method can keep what lies in the directions that a short arc lacks.
        self._measured_share = min(1.0, covered_arc(scan) / math.pi)

    def kept_in(self, change: Tensor) -> float:
        """Return the share of their measured contrast that shows in an image's change."""
        kept = (change * self.image).sum() / self.image.square().sum()
        return kept.item() / self._measured_share


def log_odds(contrast: float) -> float:
    share = min(max(contrast, 0.01), 0.99)
    return math.log(share / (1 - share))


def _width_to_detect(scales: Scales) -> float:
    """Return the diameter, in pixels, of a disc whose signal in the data equals their noise."""
    signal = 2 / 3 * scales.curvature * (_CONTRAST * scales.level) ** 2  # It grows as the cube.
    return signal ** (-1 / 3) if signal > 0 else 0.0
