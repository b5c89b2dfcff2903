"""Noise analysis, calibration and variance stabilisation."""

from torchct.noise.analysis import (
    distribution_tests,
    fit_noise,
    mean_variance,
    noise_correlation,
    signal_correlation,
)
from torchct.noise.estimation import estimate_noise
from torchct.noise.stabilisers import Anscombe, Arctan, ExponentialStabiliser, SegmentedLog

__all__ = [
    "Anscombe",
    "Arctan",
    "ExponentialStabiliser",
    "SegmentedLog",
    "distribution_tests",
    "estimate_noise",
    "fit_noise",
    "mean_variance",
    "noise_correlation",
    "signal_correlation",
]
