"""ROC analysis of an observer's ratings, higher where it believes that the signal is present."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from torchct.evaluation.permutations import by_relabelling, by_swapping

_NORMAL = NormalDist()
_MOST_EXACT_PAIRS, _MOST_EXACT_WORK = 2500, 1e8


@dataclass(frozen=True)
class ROC:
    """A receiver operating characteristic.

    Attributes:
        false_positives: their fraction at each point, rising from 0 to 1.
        true_positives: likewise.
        area: under the curve.
    """

    false_positives: Tensor
    true_positives: Tensor
    area: float


@dataclass(frozen=True)
class Estimate:
    """A value with its uncertainty.

    Attributes:
        value: the estimate.
        low: its confidence interval's lower end.
        high: the upper end.
        p_value: two-sided, of "no effect".
    """

    value: float
    low: float
    high: float
    p_value: float


def empirical_roc(present: Tensor, absent: Tensor) -> ROC:
    """The ROC with one point for each threshold.

    Args:
        present: the ratings of cases with the signal, (cases,). A higher one says "present".
        absent: those of cases without it.
    """
    present, absent = _ratings(present), _ratings(absent)
    thresholds = torch.cat([present, absent, present.new_tensor([math.inf])]).unique().flip(0)
    false, true = (
        1 - torch.searchsorted(r.sort().values, thresholds).double() / len(r)
        for r in (absent, present)
    )
    return ROC(false, true, torch.trapezoid(true, false).item())


def binormal_roc(present: Tensor, absent: Tensor) -> ROC:
    """The ROC of two normal distributions with the ratings' means m and deviations s.

        TPF = Phi(a + b Phi^-1(FPF))
        a = (m_present - m_absent) / s_present,  b = s_absent / s_present

    Args:
        present: the ratings of cases with the signal, (cases,). A higher one says "present".
        absent: those of cases without it.
    """
    present, absent = _ratings(present), _ratings(absent)
    a, b = (present.mean() - absent.mean()) / present.std(), absent.std() / present.std()
    false = torch.linspace(0, 1, 201, dtype=torch.float64) ** 2
    true = torch.special.ndtr(a + b * torch.special.ndtri(false))
    return ROC(false, true, _NORMAL.cdf((a / (1 + b * b).sqrt()).item()))


def auc(present: Tensor, absent: Tensor, confidence: float = 0.95) -> Estimate:
    """The empirical ROC's area, with DeLong's interval on the logit scale; "no effect" is 0.5.

    The p-value is that of Mann and Whitney's test, which for small samples is exact, with any ties.

    Args:
        present: the ratings of cases with the signal, (cases,). A higher one says "present".
        absent: those of cases without it.
        confidence: the interval's.
    """
    area, error = _with_error(*_placements(present, absent))
    z, p_value = _quantile(confidence), _against_chance(_ratings(present), _ratings(absent), area)
    if area in (0, 1):  # With no overlap, use the bound for no failure in that many trials.
        margin = 1 - (1 - confidence) ** (1 / min(len(present), len(absent)))
        return Estimate(area, max(area - margin, 0), min(area + margin, 1), p_value)
    factor = math.exp(z * error / (area * (1 - area)))
    low, high = (1 / (1 + (1 - area) / area * f) for f in (factor, 1 / factor))
    return Estimate(area, low, high, p_value)


def compare_auc(
    first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor], confidence: float = 0.95
) -> Estimate:
    """DeLong's paired test of the first area less the second.

    Up to 2500 pairs of cases, or with under 10 in a class, the p-value is exact: that of swapping
    the two methods' ranks case by case (Bandos et al. 2005). The interval is too narrow for so few.

    Args:
        first: one method's ratings, as (present, absent).
        second: another's, of the same realisations in the same order.
        confidence: the interval's.
    """
    if [*map(len, first)] != [*map(len, second)]:
        raise ValueError("A paired test needs both methods' ratings of the same realisations.")
    (a, b), (c, d) = _placements(*first), _placements(*second)
    difference, error = _with_error(a - c, b - d)
    margin = _quantile(confidence) * error
    p_value = _p_value(difference, error)
    if len(a) * len(b) <= _MOST_EXACT_PAIRS or min(len(a), len(b)) < 10:
        p_value = by_swapping([*map(_ratings, first)], [*map(_ratings, second)])
    return Estimate(difference, difference - margin, difference + margin, p_value)


def _against_chance(present: Tensor, absent: Tensor, area: float) -> float:
    from scipy.stats import mannwhitneyu

    fewer, cases = min(len(present), len(absent)), len(present) + len(absent)
    if (fewer * cases) ** 2 <= _MOST_EXACT_WORK:
        return by_relabelling(present, absent)
    if area in (0, 1):
        return 2 / math.comb(cases, fewer)
    test = mannwhitneyu(present.numpy(), absent.numpy(), method="asymptotic")
    return float(np.nan_to_num(test.pvalue, nan=1))


def _placements(present: Tensor, absent: Tensor) -> tuple[Tensor, Tensor]:
    """Return, for each rating, the share of the other class against which it ranks correctly."""

    def share_below(ratings: Tensor, others: Tensor) -> Tensor:
        ordered = others.sort().values
        ranks = (torch.searchsorted(ordered, ratings, side=side) for side in ("left", "right"))
        return torch.add(*ranks).double() / (2 * len(others))

    present, absent = _ratings(present), _ratings(absent)
    return share_below(present, absent), 1 - share_below(absent, present)


def _with_error(present: Tensor, absent: Tensor) -> tuple[float, float]:
    return present.mean().item(), math.sqrt(
        present.var() / len(present) + absent.var() / len(absent)
    )


def _p_value(effect: float, error: float) -> float:
    return math.erfc(abs(effect) / error / math.sqrt(2)) if error else float(effect == 0)


def _quantile(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence is a fraction, such as 0.95, not {confidence}.")
    return _NORMAL.inv_cdf((1 + confidence) / 2)


def _ratings(ratings: Tensor) -> Tensor:
    ratings = torch.as_tensor(ratings).detach().cpu().double().contiguous()
    if ratings.ndim != 1 or len(ratings) < 2 or not ratings.isfinite().all():
        raise ValueError("Each class needs a flat list of 2 or more finite ratings.")
    return ratings
