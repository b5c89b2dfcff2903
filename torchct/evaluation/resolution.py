"""Spatial resolution, from edges, discs, wires and beads."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchct._checks import one_of, positive_number, real_tensor
from torchct._findings import doubt
from torchct._parameters import check_finite
from torchct.evaluation.regions import Point, distance_from
from torchct.geometry.grid import Grid, VolumeGrid

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_FREQUENCIES = 129
_LEAST_CNR, _FAIR_CNR = 1.0, 3.0  # Below the first, noise alone could have made the edge.
_LEAST_BEAD = 6.0  # deviations of its background


@dataclass(frozen=True)
class MTF:
    """A modulation transfer function.

    Attributes:
        frequencies: in cycles/mm, from 0 to the grid's Nyquist frequency.
        values: the transfer at each, which is 1 at frequency 0.
        contrast: of an edge, in the image's units: inside less outside, or above less below.
        center: where a fit found the target, in mm.
    """

    frequencies: Tensor
    values: Tensor
    contrast: float | None = None
    center: tuple[float, ...] | None = None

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
    x, y = (t.detach().double().flatten().cpu().numpy() for t in (positions, values))
    span = float(np.ptp(x)) if len(x) else 0.0
    middle = [(x.min() + x.max()) / 2 / span] if span else [0.0]
    return _FWHM_PER_SIGMA * _fitted_edge(lambda at: x - at[0] * span, middle, y, span / 12).blur


class _Edge(NamedTuple):
    settings: np.ndarray  # of the distance from it
    blur: float  # the Gaussian's sigma
    values: np.ndarray  # without their trend
    contrast_to_noise: float


def _fitted_edge(
    distance: Callable[[np.ndarray], np.ndarray],
    guess: Sequence[float],
    values: np.ndarray,
    blur: float,
    trends: Sequence[np.ndarray] = (),
) -> _Edge:
    """Fit a blurred step, which lies where `distance` is 0, on top of some `trends`."""
    from scipy.optimize import least_squares
    from scipy.special import ndtr

    if len(values) < 5 or not (np.ptp(values) > 0 and blur > 0):
        raise ValueError("An edge needs 5 or more samples, of different values.")
    scaled = (values - values.mean()) / (span := np.ptp(values))

    def fit(settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rise = ndtr(distance(settings[:-1]) / (blur * np.exp(settings[-1].clip(-20, 20))))
        shapes = np.stack([rise, 1 - rise, *trends], 1)
        levels = np.linalg.lstsq(shapes, scaled, rcond=None)[0]
        return shapes @ levels - scaled, levels

    found = least_squares(lambda settings: fit(settings)[0], [*guess, 0.0]).x
    misfit, (high, low, *slopes) = fit(found)
    level = values - span * sum(map(np.multiply, slopes, trends))
    ratio = abs(high - low) / max(misfit.std(), 1e-12)
    return _Edge(found[:-1], blur * math.exp(min(found[-1], 20)), level, ratio)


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
    frequencies = _frequencies(grid.spacing)
    phases = frequencies[:, None, None] * (x * directions.cos() + y * directions.sin())
    values = (torch.exp(-2j * math.pi * phases) @ spread).abs().mean(1)
    return MTF(frequencies, values / values[0])


def disc_mtf(image: Tensor, grid: Grid, center: Point, radius: float, reach: float = 6.0) -> MTF:
    """The task transfer function of AAPM TG-233: the MTF from the edge of a round insert.

    The insert's centre and radius are fitted, on a sloping background.

    Args:
        image: (rows, columns); or (slices, rows, columns), which are averaged.
        grid: of one slice.
        center: the insert's (x, y) in mm, to within about half the reach.
        radius: the insert's, in mm, likewise.
        reach: the mm either side of its edge that are used. They must hold its blur.
    """
    image = real_tensor("image", image)
    image = _single(image.double().mean(0) if image.ndim == 3 else image, grid)
    reach, found = positive_number("reach", reach), np.array([*center, radius], float)
    absent = ValueError(
        f"No disc of about {radius:g} mm in radius lies near {center}. Places are in mm from the"
        " image's middle, with y upwards. For a faint insert, give more slices."
    )
    for _ in range(2):  # The ring of pixels follows the fit.
        near = (distance_from(grid, (found[0], found[1])) - found[2]).abs() < reach
        x, y, values = (t[near].numpy() for t in (*grid.coordinates(), image))
        check_finite("The image", image[near])
        if len(np.unique(values)) < 2:
            raise absent
        inside = partial(_depth_in_disc, x, y)
        edge = _fitted_edge(inside, found.tolist(), values, reach / 6, (x, y))
        found = edge.settings
        if math.dist(found, (*center, radius)) > reach or found[2] < grid.spacing:
            raise absent
    if edge.contrast_to_noise < _LEAST_CNR or edge.blur > reach:
        raise absent
    mtf = _of_edge(inside(found), edge, grid.spacing, reach)
    return replace(mtf, center=(float(found[0]), float(found[1])))


def z_mtf(
    volume: Tensor,
    grid: VolumeGrid,
    center: tuple[float, float, float],
    radius: float,
    reach: float = 10.0,
    target: str = "edge",
) -> MTF:
    """The MTF along z, up to the slices' Nyquist frequency.

    Args:
        volume: (slices, rows, columns).
        grid: the volume's.
        center: (x, y, z) of the target in mm, to within about half the reach.
        radius: the mm around it in each slice that are used.
        reach: the mm either side of it that are used. They must hold its blur.
        target: "edge", a flat face between two materials. Its plane is fitted, and a slant of a
            few degrees samples it between the slices, as in AAPM TG-233. Or "bead", which may also
            be a foil; its slices must then overlap, or the result is aliased.
    """
    one_of("target", target, ("edge", "bead"))
    if not isinstance(grid, VolumeGrid):
        raise TypeError("grid must be a VolumeGrid(volume.shape, spacing, slice_spacing).")
    if tuple(real_tensor("volume", volume).shape) != grid.shape:
        raise ValueError(f"Give one volume of shape {grid.shape}, not {tuple(volume.shape)}.")
    x, y = (
        t + own - at
        for t, own, at in zip(grid.plane().coordinates(), grid.center, center, strict=False)
    )
    disc, z = x.hypot(y) < positive_number("radius", radius), grid.slice_positions()
    near = (z - center[2]).abs() < positive_number("reach", reach)
    if near.sum() < 6 or not disc.any():
        raise ValueError(f"Fewer than 6 slices, or no pixel, lie within reach of {center} mm.")
    values, z = volume.detach().cpu()[near][:, disc].double(), z[near]
    check_finite("The volume", values)
    if target == "bead":
        profile = values.mean(1)
        around = (z - center[2]).abs().topk(len(z) // 3).indices
        spread = profile - profile[around].mean()
        noise = values[around].std() / math.sqrt(values.shape[1])
        if not spread.abs().max() > _LEAST_BEAD * noise.maximum(profile[around].std()):
            raise ValueError(f"No bead stands out near {center} mm. A smaller radius may show it.")
        return _transformed(z, spread, _frequencies(grid.slice_spacing))
    right, up, heights = (
        t.expand_as(values).flatten().numpy() for t in (x[disc], y[disc], z[:, None])
    )

    def above(plane: np.ndarray) -> np.ndarray:
        return heights - plane[0] - (plane[1] * right + plane[2] * up) / radius

    samples = values.flatten().numpy()
    edge = _fitted_edge(above, [center[2], 0, 0], samples, reach / 6, (right, up))
    plane, rise = edge.settings, math.hypot(*edge.settings[1:])
    left = reach - abs(plane[0] - center[2]) - rise
    if left < reach / 4 or edge.contrast_to_noise < _LEAST_CNR:
        raise ValueError(f"No flat face lies near z = {center[2]:g} mm. Raise the reach.")
    if max(2 * rise, edge.blur / 0.75) < grid.slice_spacing:
        doubt("The face slants by less than a slice, so its MTF is aliased. Tilt the phantom.")
    mtf = _of_edge(above(plane), edge, grid.slice_spacing, left)
    return replace(mtf, center=(center[0], center[1], float(plane[0])))


def _depth_in_disc(x: np.ndarray, y: np.ndarray, disc: np.ndarray) -> np.ndarray:
    return disc[2] - np.hypot(x - disc[0], y - disc[1])


def _of_edge(distances: np.ndarray, fitted: _Edge, spacing: float, reach: float) -> MTF:
    """Bin an edge's profile to an eighth of the spacing, and transform its slope."""
    if fitted.contrast_to_noise < _FAIR_CNR:
        doubt("The edge barely exceeds the noise, which lifts its MTF. Average more slices.")
    if fitted.blur > reach / 2.5:
        doubt(f"The blur reaches too far for its MTF. Raise the reach to {4 * fitted.blur:.2g} mm.")
    near = np.abs(distances) < reach
    distance, value = torch.from_numpy(distances[near]), torch.from_numpy(fitted.values[near])
    bins = ((distance + reach) * 8 / spacing).long()
    counts = bins.bincount()
    places, edge = ((bins.bincount(t) / counts)[counts > 0] for t in (distance, value))
    middles = (places[1:] + places[:-1]) / 2
    # Beyond the blur the slope fades out, so that each level is a mean and not one noisy bin.
    share = torch.where(middles > 0, middles / places[-1], middles / places[0])
    flat = min(max(0.5, 3.5 * fitted.blur / reach), 0.95)
    steps = edge.diff() * (math.pi / 2 * (share - flat).relu() / (1 - flat)).cos().square()
    frequencies = _frequencies(spacing)
    # A difference across a gap is a mean over it, which blurs by a sinc.
    mtf = _transformed(
        middles,
        steps / (frequencies[:, None] * places.diff().clamp(max=spacing)).sinc(),
        frequencies,
    )
    return replace(mtf, contrast=steps.sum().item())


def _transformed(places: Tensor, spread: Tensor, frequencies: Tensor) -> MTF:
    values = (torch.exp(-2j * math.pi * frequencies[:, None] * places) * spread).sum(1).abs()
    return MTF(frequencies, values / values[0])


def _frequencies(spacing: float) -> Tensor:
    return torch.linspace(0, 0.5 / spacing, _FREQUENCIES, dtype=torch.float64)


def _single(image: Tensor, grid: Grid) -> Tensor:
    if image.shape != grid.shape:
        raise ValueError(f"Give one image of shape {grid.shape}, not {tuple(image.shape)}.")
    return image.detach().cpu().double()
