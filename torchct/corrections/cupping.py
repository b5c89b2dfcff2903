"""What one slice shows of beam hardening, and the cubic that would undo it.

There are two signs. The commonest material is cupped, which a real gradient could be too. And the
views contradict each other, which no object could make them do, though a round one never does.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchct.corrections.thumbnail import Thumbnail, object_in

# Each row is a curve's curvature in air and at the thickest ray, and a fit takes no negative share
# of it. A spectrum bends the curve most in air, and scatter at the other end.
_SPECTRA, _SPECTRA_AND_SCATTER = np.array([[1, 0], [1, 1.0]]), np.array([[1, 0], [-0.3, 1.0]])
_EDGE, _ALIKE = 0.05, 0.4  # of the level: the change a pixel, and the distance from it
_BLOCK, _FEWEST_PIXELS = 6, 100
_ROUNDS, _REWEIGHTINGS = 4, 6
# Shares that a curve leaves, of the material's unevenness or of the views' inconsistency.
_FLATTER, _FLAT, _MORE_CONSISTENT, _CONSISTENT = 0.5, 0.3, 0.9, 0.3
_CLEARLY = 0.8  # of what another explanation leaves
_SPOILT = 1.25  # times what the curve does to noise
_LEAST_CUPPING = 0.004  # RMS over the level
_LEAST_BEND = 0.06  # Bone leaves half as much in a patient's scan that is corrected for water.
_LEAST_LEVERAGE = 0.012  # In a rounder object, dense parts give most of the inconsistency.


@dataclass(frozen=True)
class Cupping:
    """A cubic that undoes it, and keeps the object's mean level.

    Attributes:
        coefficients: of 1, p, p^2 and p^3.
        depth: how far apart the cupping puts one material's values, over their level.
        thickest: the largest line integral that the cubic was fitted on.
        is_certain: whether the views' inconsistency proves it.
        is_likely: whether it leaves the material flat, and flatter than a plain gradient would.
    """

    coefficients: tuple[float, ...]
    depth: float
    thickest: float
    is_certain: bool
    is_likely: bool


class _Flattening(NamedTuple):
    """The bends that flatten the material, their RMS effect, and the unevenness that is left."""

    bends: np.ndarray
    size: float
    left: float
    left_by_a_gradient: float


class Evidence:
    """The images and the inconsistencies of p, p^2 and p^3, for one slice (views, channels).

    Both are linear in the data, so those of any cubic follow at once. A cubic is given by its
    `bends`, the curvatures at both ends of the data's range.
    """

    def __init__(self, y: Tensor, thumbnail: Thumbnail) -> None:
        powers = thumbnail(torch.stack([y, y * y, y * y * y]))
        self._thickest = max(float(np.quantile(powers[0].numpy(), 0.999)), 1e-6)
        self._images = thumbnail.image(powers).double().numpy()
        self._moments = thumbnail.inconsistency(powers).numpy()
        self._in_field = _eroded(thumbnail.in_field.numpy(), 2)
        # The rows are p, and the two cubics whose curvature is 1 at one end and 0 at the other.
        top, inside = self._thickest, self._object(self._images[0])[0]
        self._basis = np.array([[1, 0, 0], [0, 3 * top, -1], [0, 0, 1]]) / [[1], [6], [6]]
        self._basis[1:] /= top**2
        means = self._basis @ self._images[:, inside].sum(1)
        self._basis[1:, 0] -= means[1:] / means[0] if means[0] > 0 else 0

    def cupping(self) -> Cupping | None:
        """Return the cubic that the two signs support, if there is one."""
        from scipy.optimize import nnls

        moments = self._basis @ self._moments
        if not moments[0].any():
            return None
        agreeing = nnls((_SPECTRA @ moments[1:]).T, -moments[0])[0] @ _SPECTRA
        is_proof = (
            self._inconsistency_left(self._cubic(agreeing)) < _CONSISTENT
            and agreeing.mean() > _LEAST_BEND
            and np.linalg.norm(moments[1:].sum(0)) > _LEAST_LEVERAGE * self._thickest
        )
        flat = self._flattening()
        left = self._inconsistency_left(cubic := self._cubic(flat.bends))
        flattens = flat.left < _FLATTER and flat.size > _LEAST_CUPPING and not self.refutes(cubic)
        if is_proof and not (flattens and left < _CONSISTENT):  # The object itself is uneven.
            return self._described(agreeing, True, True)
        if not flattens:
            return None
        is_likely = flat.left < min(_FLAT, _CLEARLY * flat.left_by_a_gradient)
        return self._described(flat.bends, left < _MORE_CONSISTENT, is_likely)

    def refutes(self, cubic: np.ndarray) -> bool:
        """Return whether a cubic, given from p to p^3, makes the views contradict each other."""
        steepest = cubic @ [1, 2 * self._thickest, 3 * self._thickest**2]
        return bool(self._inconsistency_left(cubic) > _SPOILT * max(steepest, 1))

    def _inconsistency_left(self, cubic: np.ndarray) -> float:
        before, after = (
            float(np.linalg.norm(m)) for m in (self._moments[0], cubic @ self._moments)
        )
        return after / max(before, 1e-30)

    def _cubic(self, bends: np.ndarray) -> np.ndarray:
        return np.r_[1, bends] @ self._basis

    def _flattening(self) -> _Flattening:
        """Each round finds the material anew, and discounts the parts of it that stay apart."""
        from scipy.optimize import nnls

        bends, images = np.zeros(2), np.tensordot(self._basis, self._images, 1)
        for _ in range(_ROUNDS):
            pixels, level = self._material(np.tensordot(np.r_[1, bends], images, 1))
            if pixels.sum() < _FEWEST_PIXELS:
                return _Flattening(np.zeros(2), 0.0, 1.0, 1.0)
            rows, columns = (place // _BLOCK for place in np.nonzero(pixels))
            _, block, sizes = np.unique(rows * len(pixels) + columns, False, True, True)
            blocks = np.stack([np.bincount(block, x[pixels]) / sizes for x in images]) / level
            weights = sizes.astype(float)
            for _ in range(_REWEIGHTINGS):
                error = np.abs(np.r_[1, bends] @ _centred(blocks, weights))
                scale = 2.4 * np.quantile(error.repeat(sizes), 0.6) + 1e-5
                weights = sizes / (1 + (error / scale) ** 2) ** 2
                own, *bent = _centred(blocks, weights) * np.sqrt(weights)
                bends = nnls((_SPECTRA_AND_SCATTER @ bent).T, -own)[0] @ _SPECTRA_AND_SCATTER
        before, *bent = _centred(blocks, weights)
        change, radii = bends @ bent, _radii(self._object(images[0])[0])[pixels]
        gradients = _centred(
            np.stack([np.bincount(block, radii**n) / sizes for n in (1, 2)]), weights
        )
        fitted = (
            g * -np.average(before * g, 0, weights) / np.average(g * g, 0, weights)
            for g in gradients
        )
        left, *others = (
            float(np.abs(before + part) @ sizes / max(np.abs(before) @ sizes, 1e-30))
            for part in (change, *fitted)
        )
        return _Flattening(bends, math.sqrt(np.average(change**2, 0, weights)), left, min(others))

    def _object(self, image: np.ndarray) -> tuple[np.ndarray, float]:
        inside, level = object_in(torch.from_numpy(image))
        return inside.numpy() & self._in_field, level

    def _material(self, image: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the pixels of the commonest material that are clear of edges, and its level."""
        from scipy.ndimage import gaussian_filter

        level, smooth = self._object(image)[1], gaussian_filter(image, 1)
        is_even = _eroded(np.hypot(*np.gradient(smooth)) < _EDGE * level, 1)
        return is_even & self._in_field & (np.abs(smooth - level) < _ALIKE * level), level

    def _described(self, bends: np.ndarray, is_certain: bool, is_likely: bool) -> Cupping | None:
        cubic = self._cubic(bends)
        before, after = self._images[0], np.tensordot(cubic, self._images, 1)
        inside, level = self._object(after)
        if cubic[0] <= 0 or not inside.any():
            return None
        cubic *= (scale := before[inside].sum() / after[inside].sum())
        core = _eroded(inside & (after < (1 + _ALIKE) * level), 1)
        core = core if core.any() else inside
        depth = np.ptp(np.quantile((before / scale - after)[core], [0.01, 0.99])) / level
        coefficients = (0.0, *(float(f"{value:.4g}") for value in cubic))
        return Cupping(coefficients, float(depth), self._thickest, is_certain, is_likely)


def _centred(blocks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return blocks - np.average(blocks, 1, weights)[:, None]


def _radii(inside: np.ndarray) -> np.ndarray:
    """Return each pixel's distance from the middle of the object's extent."""
    middle = [(places.min() + places.max()) / 2 for places in np.nonzero(inside)]
    return np.hypot(*(np.indices(inside.shape) - np.reshape(middle, (2, 1, 1))))


def _eroded(pixels: np.ndarray, steps: int) -> np.ndarray:
    from scipy.ndimage import binary_erosion

    return binary_erosion(pixels, iterations=steps)
