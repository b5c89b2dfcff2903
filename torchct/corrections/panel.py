"""Cells of a flat panel that are dead in every view. A whole row of them shows only across rows."""

import numpy as np
import torch
from torch import Tensor

from torchct._extents import Extent, Place
from torchct._findings import doubt, note
from torchct.corrections.bad_cells import LEAST_DROP, is_behind_metal, is_starved
from torchct.corrections.correction import FEWEST
from torchct.corrections.filling import fill_masked

REACH = 2  # cells either side that a cell is compared with
_AIR = 0.1  # in line integral
_VIEWS_FOR_NOISE = 32


@torch.no_grad()
def dead_cells(y: Tensor) -> np.ndarray:
    """Return a mask (rows, channels) of cells that are stuck or nearly black among good ones."""
    from scipy.ndimage import median_filter

    if y.shape[1] < FEWEST:
        return np.zeros(y[:, 0].shape, bool)
    mean, swing = y.mean(1).numpy(), (y.amax(1) - y.amin(1)).numpy()
    noise = torch.stack([row[:_VIEWS_FOR_NOISE].diff(n=2, dim=0).abs().mean(0) for row in y])
    dead = np.zeros(mean.shape, bool)
    for size in (2 * REACH + 1, 1), (1, 2 * REACH + 1):
        level, usual = (median_filter(a, size, mode="mirror") for a in (mean, noise.numpy()))
        is_lively = usual > 1e-4
        # Air may be saturated, or free of noise; but then it is so beside the object too.
        is_telling = (np.abs(mean) > _AIR) | (is_lively.mean(1, keepdims=True) > 0.95)
        odd = is_lively & is_telling & (swing < usual / 100) & ~is_starved(mean, mean - level)
        # A cell that is only dark could be a pin on the axis, which `BadCells` can tell.
        odd |= in_stretches(mean - level > LEAST_DROP) if size[0] > 1 else False
        dead |= odd & ~is_behind_metal(odd, mean - level)
    return dead


def in_stretches(dead: np.ndarray) -> np.ndarray:
    """Return the dead cells that lie in runs too long to be filled in along their row."""
    from scipy.ndimage import binary_opening

    return binary_opening(dead, np.ones((1, 2 * REACH + 1), bool))


def fill_row(
    y: Tensor,
    mask: Tensor,
    weights: Tensor | None,
    row: int,
    stretches: Tensor,
    live: Tensor,
    first: int,
) -> None:
    """Fill in a row in place. Those values count as measured, or later steps would replace them."""
    near = slice(max(row - REACH, 0), row + REACH + 1)
    if (filled := stretches & live[near].any(0)).any():
        extent = Extent.of("cell", filled.numpy()[None, None], Place(first + row))
        note(
            "mended",
            "Stretches of dead or shaded cells were filled in from the rows beside them: {}.",
            extent,
        )
        for values in (t for t in (y, weights) if t is not None):
            across = fill_masked(values[near].permute(1, 2, 0), live[near].T)
            values[row] = torch.where(filled, across[..., row - near.start], values[row])
        mask[row] |= filled
    if not mask[row].any():
        doubt(
            f"More than {2 * REACH} of the detector's rows together are dead or shaded, or some"
            " at its end. They are taken as air, so leave out the slices that they see."
        )
    y[row] = fill_masked(y[row], mask[row].clone())
