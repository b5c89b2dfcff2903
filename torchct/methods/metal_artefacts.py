"""The line integrals that an object would have without its metal, and so without bands and flares.

The rays through it are rebuilt from a plain image of the tissue, after Meyer et al. (2010). That
also loses the tissue which only those rays see. So wherever they still hold photons, their own
readings are tried first, straightened by a curve that makes them agree with the rebuilt ones.
"""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchct._findings import muted
from torchct.corrections.filling import fill_masked
from torchct.corrections.metal import behind_dense_parts
from torchct.corrections.thumbnail import object_in
from torchct.geometry.grid import VolumeGrid
from torchct.geometry.volumetric import AnyGrid, AnyScan, ray_heights
from torchct.methods.first_guess import backprojected
from torchct.noise.estimation import estimate_noise
from torchct.operators.projector import Projector

_METAL = 5.0  # times the object's level; bone stays below 4
# Flares pass that level too, but not this share of the highest value within so many pixels.
_OF_ITS_PEAK, _PEAK_REACH = 0.35, 6
_HIDDEN = 0.93  # the share of a pixel's rays through metal, above which it cannot be rebuilt
_MARGIN = 2  # pixels, which hold the blur of the metal's edge
_LEAST_TISSUE = 2  # times the metal's area. One curve serves for metal in air.
_AIR, _SOFT = 0.4, (0.6, 1.25)  # times the level
_REBUILT_ERROR = 0.08  # the line integral by which a rebuilt ray typically errs
_ROUNDS, _ROUNDS_WITH_READINGS = 3, 5
_STREAK = 1.5  # samples
_BROAD, _CLEAR_MISFIT = 4.0, 0.0075  # in samples, and in line integral
_MOST_STARVED = 0.05  # of the trace
# The most of the tissue's roughness that may be left, for a change to be worth it.
_IF_HARDENED, _IF_NOISY, _WORTH_LOSING = 0.98, 0.8, 0.93


class Metal:
    """The metal in line integrals y of a slice, or of a part of a cone or a helix.

    Args:
        grid: holds the object, with pixels about as wide as a channel.

    Attributes:
        shadow: the length of each ray within it, its margin and what it encloses, mm.
        trace: the rays that pass through those.
    """

    def __init__(self, y: Tensor, scan: AnyScan, grid: AnyGrid) -> None:
        from scipy.ndimage import maximum_filter

        self._y, self._A = y, Projector(scan, grid)
        self._first = image = self._image(y)
        self._level = object_in(self._image(fill_masked(y, ~behind_dense_parts(y))))[1]
        peaks = torch.from_numpy(maximum_filter(image.numpy(), 2 * _PEAK_REACH + 1))
        core = (image > _METAL * self._level) & (image > _OF_ITS_PEAK * peaks)
        self._pixels = _grown(core, _MARGIN)
        self.shadow = torch.zeros_like(y)
        self.trace = self.shadow > 0
        if self._level > 0 and core.any():
            self.trace = self._A(self._pixels.to(y)) > grid.spacing / 3
            # What metal encloses stays with it, as it was measured.
            self._pixels |= self._A.T(self.trace.to(y) - _HIDDEN) > 0
            self.shadow = self._A(self._pixels.to(y))

    @cached_property
    def is_in_tissue(self) -> bool:
        return bool(self.trace.any() and self._tissue.sum() > _LEAST_TISSUE * self._pixels.sum())

    def rebuilt(self) -> Tensor:
        """Return the line integrals of the tissue alone, from the rays that miss the metal."""
        y = self._bridged(self._plain(self._interpolated))
        for _ in range(_ROUNDS):
            y = self._bridged(self._plain(self._image(y)))
        return y

    def taken_out(self, force: bool) -> Tensor | None:
        """Return those of the tissue alone, or None if the metal does the tissue no clear harm.

        The trace's own readings are kept. If they leave streaks they are smoothed, or given up.
        """
        if not self.is_in_tissue:
            return None
        is_hardened = force or self._misfit() > _CLEAR_MISFIT
        if not (is_hardened or (self._trust < 0.5).float().mean() > _MOST_STARVED):
            return None
        kept, rebuilt = self._with_readings(), self.rebuilt()
        smoothed = rebuilt + _blurred(kept - rebuilt, _STREAK) * self.trace
        best, least = kept, self._roughness(self._image(kept))
        for y in smoothed, rebuilt:
            if (roughness := self._roughness(self._image(y))) < _WORTH_LOSING * least:
                best, least = y, roughness
        most = (_IF_HARDENED if is_hardened else _IF_NOISY) * self._roughness(self._first)
        return best if force or least < most else None

    def _misfit(self) -> float:
        """Return how far the trace's rays broadly contradict each other, as a line integral."""
        rays, A = self.trace, self._A
        if isinstance(A.grid, VolumeGrid):  # Those that leave the volume cannot fit.
            low, high = ray_heights(A.scan, A.grid)
            rays = rays & (low >= 0) & (high <= A.grid.shape[0] - 1)
        misfit = _blurred(self._y - A(self._image(self._y, "ramp")), _BROAD)
        return misfit[rays].square().mean().nan_to_num(math.inf).sqrt().item()

    def _with_readings(self) -> Tensor:
        """Each round adds to the metal what the last left in its place, which evens it out."""
        image = self._interpolated
        metal = ((self._first - self._plain(image)) * self._pixels).relu()
        for n in range(_ROUNDS_WITH_READINGS):
            y = self._bridged(plain := self._plain(image))
            metal = (metal + (image - plain) * self._pixels).relu() if n else metal
            y[self.trace] += self._seen_beside(y, self._A(metal))
            image = self._image(y)
        return y

    def _seen_beside(self, tissue: Tensor, metal: Tensor) -> Tensor:
        """Return what the trace's own readings add to the rebuilt ones, as far as noise allows.

        The metal's share of a reading falls short by a smooth curve, which tissue in the same ray
        changes, since it hardens the beam too.
        """
        excess, tissue, metal = (
            t[self.trace].cpu().double() for t in (self._y - tissue, tissue, metal)
        )
        trust = self._trust
        share, rebuilt = excess.relu() / excess.abs().max(), metal - excess.clamp(max=0)
        powers = torch.stack([share, share**2, share**3, share * (tissue - tissue.mean())])
        curve = torch.linalg.pinv(powers * trust @ powers.T) @ (powers @ (trust * rebuilt))
        return (trust * (curve @ powers - rebuilt)).to(self._y)

    @cached_property
    def _trust(self) -> Tensor:
        """How far each of the trace's readings counts against its rebuilt value, from 0 to 1."""
        rows, variance = self._y[None].flatten(0, -3), torch.zeros_like(self._y[self.trace])
        with suppress(ValueError):  # No noise shows.
            noise = estimate_noise(rows[self.trace.reshape(len(rows), -1).sum(1).argmax()])
            variance = 1 / noise.weights(self._y, wrap=False)[self.trace]
        return _REBUILT_ERROR**2 / (_REBUILT_ERROR**2 + variance.cpu().double())

    @cached_property
    def _interpolated(self) -> Tensor:
        return self._image(fill_masked(self._y, ~self.trace))

    @cached_property
    def _tissue(self) -> Tensor:
        """Its pixels in the slices that hold metal."""
        is_matter = _blurred(self._interpolated, 2) > _AIR * self._level
        return is_matter & self._pixels.any(-1, True).any(-2, True) & ~_grown(self._pixels, _MARGIN)

    def _bridged(self, plain: Tensor) -> Tensor:
        """Interpolate across the trace what a plain image leaves unexplained."""
        expected = self._A(plain)
        return expected + fill_masked(self._y - expected, ~self.trace)

    def _plain(self, image: Tensor) -> Tensor:
        """Return it with even air and soft tissue, and the metal's surroundings in its place."""
        beside, level = ~_grown(self._pixels, 1), self._level
        around = (_blurred(image * beside, 3) + 1e-3 * level) / (
            _blurred(beside.to(image), 3) + 1e-3
        )
        smooth = _blurred(image := image.where(beside, around), 0.8) / level
        return image.masked_fill((smooth > _SOFT[0]) & (smooth < _SOFT[1]), level) * (smooth > _AIR)

    def _roughness(self, image: Tensor) -> float:
        slopes = np.gradient(_blurred(image, 1).numpy(), axis=(-2, -1))
        return float(np.hypot(*slopes)[self._tissue.numpy()].mean())

    @muted()
    def _image(self, y: Tensor, window: str = "hann") -> Tensor:
        return backprojected(self._A.scan, self._A.grid, y, window)


def _grown(pixels: Tensor, margin: int) -> Tensor:
    from scipy.ndimage import maximum_filter

    return torch.from_numpy(maximum_filter(pixels.numpy(), 2 * margin + 1))


def _blurred(image: Tensor, width: float) -> Tensor:
    from scipy.ndimage import gaussian_filter

    return torch.from_numpy(gaussian_filter(image.numpy(), width, axes=(-2, -1), truncate=3))
