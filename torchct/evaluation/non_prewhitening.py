"""The detectability index of AAPM TG-233, from a transfer function and a noise power spectrum."""

import math

import numpy as np
from torch import Tensor

from torchct._checks import finite_number, positive_number, real_tensor
from torchct._findings import doubt
from torchct.evaluation.resolution import MTF

_FREQUENCIES = 1024  # along each axis, which resolves the spectrum of a large disc
_LEAST_SIDE = 8  # diameters, at which CT's noise makes the index 3% too low


def npw_detectability(
    ttf: MTF,
    spectrum: Tensor,
    spacing: float,
    diameter: float,
    contrast: float,
    *,
    viewing_distance: float | None = None,
    zoom: float = 1.0,
    falloff: float = 3.22,
) -> float:
    """The index of a non-prewhitening observer, for a disc with the Fourier transform W.

        index^2 = (integral W^2 TTF^2 E^2)^2 / integral W^2 TTF^2 E^4 NPS
        E = (rho^1.5 exp(-falloff rho^0.68))^2,  rho in cycles a degree

    Args:
        ttf: as `disc_mtf` gives it, for an insert of a similar contrast.
        spectrum: the NPS (rows, columns), as `noise_power_spectrum` gives it.
        spacing: the pixels' size in mm.
        diameter: the disc's, in mm.
        contrast: the disc's, in the image's units.
        viewing_distance: from the eye to the screen in mm, such as 400. With None, E is 1.
        zoom: a mm of the object takes so many mm of the screen.
        falloff: the default is the actilib package's. Match the program that you compare with.
    """
    from scipy.ndimage import map_coordinates
    from scipy.special import j1

    power = real_tensor("spectrum", spectrum).detach().cpu().double()
    if power.ndim != 2 or not (power.isfinite().all() and power.min() >= 0 and power.max() > 0):
        raise ValueError("spectrum must be (rows, columns), finite, and show some noise.")
    cycles = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES - 0.5  # a pixel
    places = np.meshgrid(*(cycles * n + n // 2 for n in power.shape), indexing="ij")
    noise = map_coordinates(power.numpy(), places, order=1, mode="grid-wrap")
    frequency = np.hypot(cycles[:, None], cycles) / positive_number("spacing", spacing)

    side = min(power.shape) * spacing
    dips = power[power.shape[0] // 2, power.shape[1] // 2] < 0.8 * power.quantile(0.9)
    if dips and side < _LEAST_SIDE * positive_number("diameter", diameter):
        doubt(
            f"Regions of {side:.3g} mm cannot resolve the noise that bears on this disc, so the"
            f" index reads low. Take regions of {_LEAST_SIDE * diameter:.3g} mm or more."
        )
    radius = positive_number("diameter", diameter) / 2
    disc = (
        finite_number("contrast", contrast) * radius * j1(math.tau * radius * frequency) / frequency
    )
    seen = (disc * np.interp(frequency, ttf.frequencies, ttf.values, right=0)) ** 2
    eye = np.ones(())
    if viewing_distance is not None:
        degree = math.radians(positive_number("viewing_distance", viewing_distance))
        rho = frequency * degree / positive_number("zoom", zoom)
        eye = (rho**1.5 * np.exp(-positive_number("falloff", falloff) * rho**0.68)) ** 2
    signal, variance = (seen * eye**2).sum(), (seen * eye**4 * noise).sum()
    return float(signal / math.sqrt(variance) / (_FREQUENCIES * spacing)) if signal else 0.0
