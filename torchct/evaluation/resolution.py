"""Spatial resolution, from edges, discs and wires in a single image."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchct.evaluation.regions import Point, distance_from
from torchct.geometry.grid import Grid

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_FREQUENCIES = 129


@dataclass(frozen=True)
class MTF:
    """A modulation transfer function.

    Attributes:
        frequencies: in cycles/mm, from 0 to the grid's Nyquist frequency.
        values: the transfer at each, which is 1 at frequency 0.
    """

    frequencies: Tensor
    values: Tensor

    def frequency_at(self, level: float = 0.5) -> float:
        """Return the cycles/mm at which the curve first falls to a level, or NaN if never."""
        below = (self.values <= level).nonzero()
        if len(below) == 0:
            return math.nan
        pair = [int(below[0]), max(int(below[0]) - 1, 0)]
        return float(np.interp(level, self.values[pair], self.frequencies[pair]))


def edge_fwhm(positions: Tensor, values: Tensor) -> float:
    """The full width at half maximum of the Gaussian blur that best fits an edge.

        value = low + (high - low) Phi((position - edge) / sigma)
        FWHM = sqrt(8 ln 2) sigma

    Args:
        positions: of 5 or more samples across the edge, in any order. The result has their unit.
        values: one for each.
    """
    from scipy.optimize import least_squares
    from scipy.special import ndtr

    x, y = (t.detach().double().flatten().cpu().numpy() for t in (positions, values))
    if len(x) < 5 or not np.ptp(y) > 0:
        raise ValueError("An edge needs 5 or more samples, of different values.")
    span, y = np.ptp(x), (y - y.mean()) / np.ptp(y)

    def misfit(settings: np.ndarray) -> np.ndarray:
        rise = ndtr((x - settings[0] * span) / (span * np.exp(settings[1])))
        levels = np.stack([rise, 1 - rise], 1)
        return levels @ np.linalg.lstsq(levels, y, rcond=None)[0] - y

    found = least_squares(misfit, [(x.min() + x.max()) / 2 / span, -2.5])
    return _FWHM_PER_SIGMA * float(span) * math.exp(found.x[1])


def disc_fwhm(image: Tensor, grid: Grid, center: Point, radius: float, reach: float = 6.0) -> float:
    """Return the `edge_fwhm` of a disc's edge, in mm.

    Args:
        image: (rows, columns).
        grid: the image's.
        center: the disc's (x, y), in mm.
        radius: the disc's, in mm.
        reach: the mm either side of its edge that are used.
    """
    distance = distance_from(grid, center)
    near = (distance - radius).abs() < reach
    return edge_fwhm(distance[near], _single(image, grid)[near])


def wire_mtf(image: Tensor, grid: Grid, center: Point, reach: float = 8.0) -> MTF:
    """The MTF from the image of a thin wire, averaged over directions.

    Args:
        image: (rows, columns).
        grid: the image's.
        center: (x, y) near the wire, in mm.
        reach: the radius in mm that holds its spread. A ring beyond it gives the background.
    """
    image, distance = _single(image, grid), distance_from(grid, center)
    inside, ring = distance < reach, (distance >= reach) & (distance < 1.25 * reach + grid.spacing)
    spread = (image[inside] - image[ring].mean()).to(torch.complex128)
    x, y = (coordinate[inside] for coordinate in grid.coordinates())
    directions = torch.arange(16, dtype=torch.float64)[:, None] * math.pi / 16
    frequencies = _frequencies(grid)
    phases = frequencies[:, None, None] * (x * directions.cos() + y * directions.sin())
    values = (torch.exp(-2j * math.pi * phases) @ spread).abs().mean(1)
    return MTF(frequencies, values / values[0])


def disc_mtf(image: Tensor, grid: Grid, center: Point, radius: float, reach: float = 6.0) -> MTF:
    """The MTF from a disc's edge, whose profile is binned to an eighth of a pixel.

    Args:
        image: (rows, columns).
        grid: the image's.
        center: the disc's (x, y), in mm.
        radius: the disc's, in mm.
        reach: the mm either side of its edge that are used.
    """
    image, distance = _single(image, grid), distance_from(grid, center) - radius
    near = distance.abs() < reach
    bins = ((distance[near] + reach) * 8 / grid.spacing).long()
    counts = bins.bincount()
    places, edge = ((bins.bincount(t[near]) / counts)[counts > 0] for t in (distance, image))
    frequencies = _frequencies(grid)
    phases = frequencies[:, None] * (places[1:] + places[:-1]) / 2
    values = (torch.exp(-2j * math.pi * phases) * edge.diff()).sum(1).abs()
    return MTF(frequencies, values / values[0])


def _frequencies(grid: Grid) -> Tensor:
    return torch.linspace(0, 0.5 / grid.spacing, _FREQUENCIES, dtype=torch.float64)


def _single(image: Tensor, grid: Grid) -> Tensor:
    if image.shape != grid.shape:
        raise ValueError(f"Give one image of shape {grid.shape}, not {tuple(image.shape)}.")
    return image.detach().cpu().double()
