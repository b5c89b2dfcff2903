"""The hyperbola and total variation, each at the beta and delta that a reference finds best."""

import math

from torch import Tensor

import torchct as ct
from helpers.scans import Case
from torchct.methods.scales import Scales
from torchct.methods.selection.search import search

# With each, the usual best beta over the data's curvature, if delta is half the noise.
RIVALS = {"hyperbola": (ct.Hyperbola, 2.0), "total variation": (ct.TotalVariation, 4.5)}
_ALONG_THE_VALLEY = -0.55  # the power of delta that the best beta follows
_FINER = 0.45  # makes the search's steps factors of 1.6
_LEAP = 16.0  # between the first deltas
_TRIAL = ct.ConjugateGradient(0, 10)


def best_rival(name: str, case: Case, noise: ct.ExponentialNoise) -> tuple[Tensor, float, float]:
    """The image of least error among all that were tried, with its beta and delta."""
    (penalty, usual), A = RIVALS[name], ct.Projector(case.scan, case.grid)
    scales = Scales.of(case.y, noise.weights(case.y), A, ct.FBP(case.scan, case.grid, "hann"))
    tried: dict[tuple[float, float], Tensor] = {}

    def error(beta: float, delta: float, solver: ct.ConjugateGradient = _TRIAL) -> float:
        if solver is not _TRIAL or (beta, delta) not in tried:
            near = min(tried, key=lambda at: _distance(at, (beta, delta)), default=None)
            method = ct.ImagePWLS(A, noise, beta, penalty(delta), solver)
            tried[beta, delta] = method(case.y, start=tried[near] if near else method(case.y))
        return case.error(tried[beta, delta])

    def best_beta(beta: float, delta: float) -> float:
        return beta * search(lambda k: error(beta * k**_FINER, delta), 1.0).beta ** _FINER

    beta = usual * scales.curvature
    for step in range(2):  # a smooth slice has a second valley, where the penalty is quadratic
        beta = best_beta(beta, scales.noise / 2 * _LEAP**step) * _LEAP**_ALONG_THE_VALLEY
    beta, delta = min(tried, key=lambda at: error(*at))
    k = search(lambda k: error(beta * k**_ALONG_THE_VALLEY, delta * k), 1.0, level=2e-3).beta
    beta, delta = beta * k**_ALONG_THE_VALLEY, delta * k
    error(beta if 0.5 < k < 2 else best_beta(beta, delta), delta, ct.ConjugateGradient(0, 20))
    best = min(tried, key=lambda at: case.error(tried[at]))
    return tried[best], *best


def _distance(one: tuple[float, float], other: tuple[float, float]) -> float:
    return math.dist([*map(math.log, one)], [*map(math.log, other)])
