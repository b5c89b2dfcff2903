"""Cells that are dead, hot, stuck or intermittent, as one sinogram shows them."""

import numpy as np

from torchct.corrections.correction import Correction, Defect, roughness, running_median

CLEAR, FAINT = 6.0, 4.0  # deviations
_WIDEST = 4  # cells in a row that can be told from the object
# A bad cell is off by at least this line integral. Less is a stripe, or fine detail.
_LEAST_CELL = 0.2
LEAST_DROP = 4.0  # a wire, or a table seen edge on, also darkens single readings
_LEAST_WANDER, _BLOCKS = 0.02, 16
_LEAST_FAILURE = 0.7  # the least error of a cell that works in other views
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

    _finding = "Dead, hot or intermittent cells were found in the data, and given weight 0."

    def _find(self, y: np.ndarray) -> Defect | None:
        from scipy.ndimage import binary_dilation

        apart = y - running_median(y, 2 * _WIDEST + 1)
        rough = roughness(y)
        least = (FAINT if self.force else CLEAR) * rough
        step = y[:, 2 * _WIDEST :] - y[:, : -2 * _WIDEST]
        step = np.concatenate(
            [step[:, _WIDEST : 2 * _WIDEST], step, step[:, -2 * _WIDEST : -_WIDEST]], 1
        )
        fails = np.abs(apart) > np.maximum(least, _LEAST_CELL)
        counts = fails.sum(0)
        is_crossed = np.maximum(np.roll(counts, 1), np.roll(counts, -1)) > 2 + counts / 5
        usual = running_median(counts, 2 * _WIDEST + 1)
        # The edge of a ring about the axis also stays put, but leaves a step behind it.
        lone = (fails * (np.abs(apart) - 4 * np.abs(step))).sum(0) > 0
        suspect = lone & (counts > 5 + 6 * usual)
        # A pin on the axis stands apart in every view too. `Stripes` can tell it from a weak cell.
        typical = np.median(apart, 0)
        is_gross = (typical > LEAST_DROP) | (np.median(y, 0) < -_LEAST_CELL)
        is_steady = np.mean(np.abs(apart - typical) < np.abs(typical) / 2, 0) > 0.9
        suspect &= is_gross | self.force | ~(is_steady | _moves_on(apart, fails))
        whole = (
            (suspect & (counts > _MOST_VIEWS * len(y)))
            | _is_stuck_or_noisy(y, rough)
            | (_is_erratic(y) & ~is_crossed)
        )
        suspect &= np.abs(apart).max(0) > _LEAST_FAILURE
        bad = whole | binary_dilation(fails & suspect, np.ones((3, 1), bool))
        return Defect(bad=bad) if bad.any() else None


def _moves_on(apart: np.ndarray, fails: np.ndarray) -> np.ndarray:
    """Return the channels whose outliers mostly come from, or move on to, a nearby channel."""
    from scipy.ndimage import maximum_filter1d

    size, ends, followed = np.abs(apart), 0, 0
    beside = maximum_filter1d(size, 5, mode="wrap")
    for here, there in (np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:]):
        end = fails[here] & ~fails[there]
        ends += end.sum(0)
        followed += (end & (beside[there] > size[here] / 3)).sum(0)
    return np.greater(2 * followed, ends)


def _is_stuck_or_noisy(y: np.ndarray, rough: np.ndarray) -> np.ndarray:
    jitter = np.median(np.abs(np.diff(y, 2, axis=0)), 0)
    usual = running_median(jitter, 2 * _WIDEST + 1)
    is_noise = usual > 0.3 * np.median(rough, 0)  # and not the object's own movement
    is_noisy = (jitter > 5 * usual) & (len(y) >= _FEWEST_VIEWS)
    return is_noise & (usual > 1e-5) & ((np.ptp(y, axis=0) < usual / 10) | is_noisy)


def _is_erratic(y: np.ndarray) -> np.ndarray:
    """Return the cells whose offset from their neighbours changes with time or brightness."""
    blocks = np.array_split(np.pad(np.diff(y, 2), [(0, 0), (2, 2)]), min(_BLOCKS, len(y) // 8))
    bends = np.stack([np.median(block, 0) for block in blocks])
    wander = _wander(bends[:, 1:-1])
    # One cell bends the lines through both beside it by half as much. An edge is lopsided.
    left, right = (_wander(side + bends[:, 1:-1] / 2) for side in (bends[:, :-2], bends[:, 2:]))
    usual = np.maximum(running_median(wander, 11), np.maximum(left, right))
    return (wander > np.maximum(5 * usual, _LEAST_WANDER)) & (len(y) >= _FEWEST_VIEWS)


def _wander(blocks: np.ndarray) -> np.ndarray:
    """Return each channel's spread over the blocks of views, ignoring the few worst blocks.

    A wire lingers in the channel where it turns back, but only for a few blocks.
    """
    return np.percentile(np.abs(blocks - np.median(blocks, 0)), 80, axis=0)
