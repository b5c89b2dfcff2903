"""Finding the setting at which a method has a given resolution."""

import math
from collections.abc import Callable

import numpy as np

_MATCHED, _MOST_TRIALS = 0.03, 7


def matched(
    width_at: Callable[[float], float], setting: float, wanted: float
) -> tuple[float, float]:
    """Return a setting and its FWHM, by secants in the logs. The FWHM must rise with it."""
    trials = [(setting, width_at(setting))]
    while abs(trials[-1][1] / wanted - 1) > _MATCHED and len(trials) < _MOST_TRIALS:
        logs = np.log(trials[-2:])
        run, rise = logs[-1] - logs[0]
        power = float(np.clip(rise / run, 0.15, 1.5)) if run else 0.5
        setting *= math.exp(np.clip(math.log(wanted / trials[-1][1]) / power, -2, 2))
        trials.append((setting, width_at(setting)))
    return min(trials, key=lambda trial: abs(trial[1] - wanted))
