"""The test that a suspected defect must pass: no object could have given those readings.

An object's shadow moves from view to view at a limited speed, and whatever stays put is round, so
it shows on both sides of the axis. All views hold the same amount of it, and opposite rays agree. A
fault of the detector heeds none of these rules.
"""

import numpy as np
import torch

from torchct.corrections.filling import fill_masked
from torchct.corrections.opposites import Opposites
from torchct.corrections.sinogram import Defect, Sinogram, deviation
from torchct.noise.filters import running_median

_SLOWEST_JUMP = 0.5  # radians a view; a cone's rows change a little as the object crosses them
_LEAST_SHOWN = 0.05  # of what one sample of a change's height puts where no object has any
_MIRRORED = 0.4  # of a feature's height, which sampling may take from its mirror image
_LARGE_SHIFT, _VIEWS_TRIED = 0.05, 32
_VIEWS_COMPARED, _DEVIATIONS = 31, 2.0


def vetted(defect: Defect, sinogram: Sinogram) -> Defect:
    """Return the defect without the samples that the object may explain."""
    y = sinogram.y
    if _spoils_opposites(defect.shift, sinogram):
        return Defect(unsure=np.any(defect.shifted, axis=0))
    if not np.any(defect.bad & ~np.asarray(defect.sure)):
        return defect
    bad = np.broadcast_to(defect.bad, y.shape).copy()
    change = y - fill_masked(torch.from_numpy(y), torch.from_numpy(~bad)).numpy()
    suspects, unsure = bad & ~np.asarray(defect.sure), np.zeros(y.shape[1], bool)
    lasting = suspects.all(0)
    if (passing := suspects & ~lasting).any():
        rest = np.where(passing, y, y - change)
        bad &= ~explained_by_motion(rest, change * passing, passing, sinogram.speed)
    if lasting.any() and sinogram.axis is not None:
        unsure = _round(y.mean(0), lasting, np.all(bad, axis=0), sinogram.axis)
        bad &= ~unsure
    return defect._replace(bad=bad, unsure=unsure)


def _spoils_opposites(shift: np.ndarray | float, sinogram: Sinogram) -> bool:
    """Return whether opposite rays agree far better without the shift.

    In half a turn a trough stays on one side of the axis, as a stripe does.
    """
    if (scan := sinogram.short_scan) is None or sinogram.axis is None:
        return False
    if np.abs(shift).max() < _LARGE_SHIFT:
        return False
    offset, y = (scan.channels - 1) / 2 - sinogram.axis, sinogram.y.astype(float)
    before, after = (
        Opposites(data, scan).compared(offset, _VIEWS_TRIED) for data in (y, y - shift)
    )
    return after.mismatch > 3 * before.mismatch


def explained_by_motion(
    y: np.ndarray, change: np.ndarray, suspects: np.ndarray, speed: float, margin: float = 0.0
) -> np.ndarray:
    """Return the patches of suspects whose change would not lessen what moves too fast.

    A `margin` in line integral gives the suspects the benefit of that much noise.
    """
    from scipy.ndimage import label

    patches, _ = label(suspects, np.ones((3, 3)))
    own, part = patches[suspects], change[suspects]
    fast = _too_fast(np.stack([y, change]), speed)
    shown, expected = (np.bincount(own, part * values[suspects]) for values in fast)
    np.maximum.at(peak := np.zeros(len(shown)), own, part**2)
    shown += margin * np.sqrt(expected.clip(0))
    is_defect = (shown > expected / 2) & (expected > _LEAST_SHOWN * peak / (2 * max(speed, 1)))
    is_defect &= ~_is_needed((y - change).sum(1), np.nonzero(suspects)[0], own, part)
    return suspects & ~is_defect[patches]


def _is_needed(
    totals: np.ndarray, views: np.ndarray, patches: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """Return the patches without which their views would hold less of the object than others.

    That tells a foil seen edge on, whose shadow shrinks faster than the views can follow.
    """
    gaps = running_median(totals, _VIEWS_COMPARED) - totals
    pairs, pair = np.unique(patches * len(totals) + views, return_inverse=True)
    (patch, view), own = np.divmod(pairs, len(totals)), np.bincount(pair, change)
    filled, power = (np.bincount(patch, own * values) for values in (gaps[view], own))
    return filled > power / 2 + _DEVIATIONS * deviation(np.diff(totals)) * np.sqrt(power)


def _too_fast(y: np.ndarray, speed: float) -> np.ndarray:
    """Keep the waves that move faster than any point of the field."""
    from scipy.fft import dct, idct

    views, channels = y.shape[-2:]
    along_views = np.arange(views)[:, None] * (np.pi / views)
    across = np.arange(min(channels, int(channels / speed) + 1)) * (np.pi / channels)
    # A gradual edge keeps each patch's part to itself.
    share = (along_views - speed * across - _SLOWEST_JUMP / 2).clip(0, 1).astype(y.dtype)
    spectrum = dct(dct(y)[..., : len(across)], axis=-2) * share
    return idct(idct(spectrum, axis=-2), n=channels)


def _round(profile: np.ndarray, suspects: np.ndarray, bad: np.ndarray, axis: float) -> np.ndarray:
    """Return the suspect channels that have a mirror image, which may be their own."""
    from scipy.ndimage import find_objects, label

    places, is_round = np.arange(len(profile)), np.zeros(len(profile), bool)
    for (run,) in find_objects(label(bad)[0]):
        around = np.arange(run.start - 1, run.stop + 1)
        if around[0] < 0 or around[-1] == len(profile) or not suspects[run].any():
            continue
        images = (2 * axis + slip - around for slip in (-0.25, 0.25))
        own, *opposite = (
            _height(np.interp(at, places, profile, np.nan, np.nan)) for at in (around, *images)
        )
        is_round[run] = suspects[run] & any(h * own > _MIRRORED * own**2 for h in opposite)
    return is_round


def _height(values: np.ndarray) -> float:
    return float(values[1:-1].mean() - (values[0] + values[-1]) / 2)
