"""Cells that are dead, hot, stuck or intermittent, as one sinogram shows them."""

import numpy as np

from torchct.corrections.correction import Correction
from torchct.corrections.sinogram import Defect, Sinogram
from torchct.noise.filters import median, percentile, running_median

CLEAR, FAINT = 6.0, 4.0  # deviations
_WIDEST = 4  # cells in a row that can be told from the object
# A bad cell is off by at least this line integral. Less is a stripe, or fine detail.
_LEAST_CELL = 0.2
LEAST_DROP = 4.0  # a wire, or a table seen edge on, also darkens single readings
_LEAST_WANDER, _BLOCKS = 0.02, 16
_LEAST_FAILURE = 0.7  # the least error of a cell that works in other views
_LEAST_STUCK = 2.0  # by which a stuck cell must differ from dark neighbours
_NO_PHOTONS = 0.5  # the usual change of a line integral of three photons
_FEWEST_VIEWS = 48  # needed to tell an unsteady cell from an edge that passes
_MOST_VIEWS = 0.3  # beyond this share, a cell is bad in all


class BadCells(Correction):
    """Masks cells that are dead, hot, stuck or far too noisy, and intermittent ones when they fail.

    A cell fails where it stands well apart from neighbours that agree with each other. A thin
    feature of the object does so too, but moves on from cell to cell, or lies on the axis and
    gives a likely reading.

    Called as `y, mask = correction(y, mask)` on line integrals (..., views, channels).

    Args:
        force: whether to act on faint signs too, not only where the defect is clear.
    """

    _finding = "Dead, hot or intermittent cells were found in the data, and given weight 0: {}."
    _if_unsure = (
        "Some cells stand out in all views, as from a fault, but also as from a pin or a tube on"
        " the axis. They were left: {}. If they are faulty, list them in mask.channels."
    )
    _is_vetted = True

    def _find(self, sinogram: Sinogram) -> Defect | None:
        y = sinogram.y
        apart = y - running_median(y, 2 * _WIDEST + 1)
        least = (FAINT if self.force else CLEAR) * sinogram.roughness
        fails = np.abs(apart) > np.maximum(least, _LEAST_CELL, out=least)
        counts = np.bincount(np.flatnonzero(fails) % y.shape[1], minlength=y.shape[1])
        odd, erratic = _is_stuck_or_noisy(sinogram, apart), _is_erratic(sinogram.bends)
        if erratic.any():
            erratic[erratic] = ~_is_crossed(sinogram, apart, np.flatnonzero(erratic))
        whole = odd | erratic
        usual = running_median(counts.astype(y.dtype), 2 * _WIDEST + 1)
        cells = np.flatnonzero(counts > 5 + 6 * usual)
        if len(cells):
            cells = cells[self._is_at_fault(y, apart, fails[:, cells], cells)]
            whole[cells] |= counts[cells] > _MOST_VIEWS * len(y)
            cells = cells[np.abs(apart[:, cells]).max(0) > _LEAST_FAILURE]
        sure = _beyond_doubt(y, apart, odd, whole) if whole.any() else False
        if not len(cells):
            return Defect(bad=whole, sure=sure) if whole.any() else None
        bad, wide = np.tile(whole, (len(y), 1)), np.pad(fails[:, cells], [(1, 1), (0, 0)])
        bad[:, cells] |= wide[:-2] | wide[1:-1] | wide[2:]
        return Defect(bad=bad, sure=sure)

    def _is_at_fault(
        self, y: np.ndarray, apart: np.ndarray, fails: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """Return which of some cells, which often fail, do not owe that to the object."""
        # At the detector's ends, the step is taken further in.
        inwards = (cells < _WIDEST).astype(int) - (cells >= y.shape[1] - _WIDEST)
        own, middle = apart[:, cells], cells + 2 * _WIDEST * inwards
        step = y[:, middle + _WIDEST] - y[:, middle - _WIDEST]
        # The edge of a ring about the axis also stays put, but leaves a step behind it.
        is_lone = (fails * (np.abs(own) - 4 * np.abs(step))).sum(0) > 0
        # A pin on the axis stands apart in every view too. `Stripes` can tell it from a weak cell.
        typical = median(own)
        is_gross = (typical > LEAST_DROP) | (median(y[:, cells]) < -_LEAST_CELL)
        is_steady = np.mean(np.abs(own - typical) < np.abs(typical) / 2, 0) > 0.9
        return is_lone & (is_gross | self.force | ~(is_steady | _moves_on(apart, fails, cells)))


def _moves_on(apart: np.ndarray, fails: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return which cells' outliers mostly come from, or move on to, a nearby channel."""
    near = np.abs(apart.take(cells + np.arange(-2, 3)[:, None], 1, mode="wrap"))
    size, beside, ends, followed = near[:, 2], near.max(1), 0, 0
    for here, there in (np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:]):
        end = fails[here] & ~fails[there]
        ends += end.sum(0)
        followed += (end & (beside[there] > size[here] / 3)).sum(0)
    return np.greater(2 * followed, ends)


def _is_crossed(sinogram: Sinogram, apart: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return which cells share their outliers with a neighbour, as on the path of a wire."""
    near = (cells + np.arange(-1, 2)[:, None]) % apart.shape[1]
    sizes = np.abs(apart[:, near])
    least = np.maximum(percentile(sizes[:, 1], 90) / 2, FAINT * sinogram.roughness[:, near])
    before, own, after = (sizes > least).sum(0)
    return np.maximum(before, after) > 2 + own / 10


def _is_stuck_or_noisy(sinogram: Sinogram, apart: np.ndarray) -> np.ndarray:
    y = sinogram.y
    jitter = median(np.abs(np.diff(y, 2, axis=0)))
    usual = running_median(jitter, 2 * _WIDEST + 1)
    is_noisy = (jitter > 5 * usual) & (len(y) >= _FEWEST_VIEWS)
    is_odd = (usual > 1e-5) & ((np.ptp(y, axis=0) < usual / 10) | is_noisy)
    if not is_odd.any():
        return is_odd
    is_odd &= ~is_starved(median(y), median(apart))
    # What is usual must be noise, and not the object's own movement.
    return is_odd & (usual > 0.3 * median(sinogram.roughness))


def is_starved(levels: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Return the cells that are among the darkest, and hardly darker than those around them.

    Behind metal the noise grows steeply, and then the readings stick at no photons.
    """
    return (levels > max(LEAST_DROP, levels.max() - LEAST_DROP)) & (abs(apart) < _LEAST_STUCK)


def is_behind_metal(odd: np.ndarray, darkness: np.ndarray) -> np.ndarray:
    """Return the runs along a row that are dark and spill over their ends. A fault ends sharply.

    Both arguments are (rows, channels).
    """
    from scipy.ndimage import label

    runs, _ = label(odd, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    spills = np.pad(~odd & (is_dark := darkness > _LEAST_CELL), [(0, 0), (1, 1)])
    return odd & np.isin(runs, runs[odd & is_dark & (spills[:, :-2] | spills[:, 2:])])


def _beyond_doubt(y: np.ndarray, apart: np.ndarray, odd: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Return the bad cells that are stuck, noisy, black or far brighter than air, and no metal."""
    from scipy.ndimage import binary_opening

    darkness, jitter = median(apart), median(np.abs(np.diff(y, axis=0)))
    # With no photons, the log either sticks or swings widely. Three such cells may be a pin.
    is_black = bad & (darkness > LEAST_DROP) & ((jitter == 0) | (jitter > _NO_PHOTONS))
    is_black &= ~binary_opening(bad, np.ones(3, bool))
    sure = odd | is_black | (bad & (median(y) < -_LEAST_CELL))
    return sure & ~is_behind_metal(sure[None], darkness[None])[0]


def _is_erratic(bends: np.ndarray) -> np.ndarray:
    """Return the cells whose offset from their neighbours changes with time or brightness."""
    blocks = np.array_split(bends, min(_BLOCKS, len(bends) // 8))
    typical = np.zeros((len(blocks), bends.shape[1] + 4), bends.dtype)
    typical[:, 2:-2] = [median(block) for block in blocks]
    # One cell bends the lines through both beside it by half as much. An edge is lopsided.
    own = typical[:, 1:-1]
    sides = typical[:, :-2] + own / 2, typical[:, 2:] + own / 2
    wander, left, right = _wander(np.stack([own, *sides], 1))
    usual = np.maximum(running_median(wander, 11), np.maximum(left, right))
    return (wander > np.maximum(5 * usual, _LEAST_WANDER)) & (len(bends) >= _FEWEST_VIEWS)


def _wander(blocks: np.ndarray) -> np.ndarray:
    """Return each channel's spread over the blocks of views, ignoring the few worst blocks.

    A wire lingers in the channel where it turns back, but only for a few blocks.
    """
    return percentile(np.abs(blocks - median(blocks)), 80)
