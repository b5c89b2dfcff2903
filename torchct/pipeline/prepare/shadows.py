"""The shade and the shadows on a detector that has no flats to show them."""

from dataclasses import replace
from functools import partial

import torch

from torchct._extents import Extent, Place
from torchct._findings import doubt, muted, note
from torchct.corrections.shading import Shading, brightest, is_in_shadow
from torchct.pipeline.config.sections import Correct
from torchct.pipeline.orbit import Orbit
from torchct.pipeline.prepare.defects import mending, probed_rows
from torchct.pipeline.stream import Block, Stream

_OPEN = 0.05  # in line integral


def unshaded(stream: Stream, settings: Correct, orbit: Orbit, knows_air: bool) -> Stream:
    """Add the steps that stand in for missing flats. They come before all others."""
    if not settings.shading:
        return stream
    shading = mending(settings, orbit.scan, {"shading": Shading})
    with muted(), torch.no_grad():
        rows = [stream.during(orbit.turn()).load(n, n + 1) for n in probed_rows(stream)]
        # An aperture lets the whole beam through somewhere, and a tube around the field does not.
        if knows_air and min(brightest(row.y[0].detach().numpy()) for row in rows) > _OPEN:
            return stream
        if stream.count == 1:
            return stream.then(shading)
        masks = (shading(replace(row, mask=None)).mask for row in rows)
        has_aperture = any(mask is not None for mask in masks)
    return stream.then(shading, partial(_without_dark_rows, has_aperture))


def _without_dark_rows(has_aperture: bool, block: Block) -> Block:
    """Take rows that are all dark for air, if other rows' ends show what shades them."""
    dark = torch.tensor([is_in_shadow(row) for row in block.y.detach().numpy()])[:, None, None]
    if not dark.any():
        return block
    if not has_aperture:
        doubt(
            "Some rows are dark from end to end in all views, from a collimator or from a base that"
            " is wider than the field. Give read.flats, or leave out the slices that they see."
        )
        return block
    cells = dark.expand(-1, 1, block.y.shape[-1]).numpy()
    text = "Rows that lie wholly in the aperture's shadow were taken as air: {}."
    note("mended", text, Extent.of("cell", cells, Place(block.first)))
    mask = ~dark.expand_as(block.y) if block.mask is None else block.mask & ~dark
    return replace(block, y=block.y.where(~dark, 0), mask=mask)
