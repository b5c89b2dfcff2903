"""Repeating, on other data or at another beta, the solve that `ct.reconstruct` chose."""

from collections.abc import Mapping
from typing import Any

from torch import nn

import torchct as ct

_KEYS = "model_error", "nonnegative_beyond", "support_radius"


def as_chosen(
    metrics: Mapping[str, Any],
    projector: ct.Projector,
    noise: ct.ExponentialNoise,
    strength: float = 1.0,
    convex: bool = True,
) -> ct.ImagePWLS:
    """Return the image PWLS that a run's metrics describe, with `strength` times its beta."""
    penalty: nn.Module = ct.Quadratic()
    if metrics["method"] == "edge_pwls":
        penalty = ct.Hyperbola(metrics["delta"])
    elif metrics["method"] == "learned_pwls":
        penalty = ct.RidgePrior.pretrained(delta=metrics["delta"], convex=convex)
    solver = ct.ConjugateGradient(stop_after=metrics["stop_after"])
    keys: dict[str, Any] = {key: metrics.get(key) for key in _KEYS}
    return ct.ImagePWLS(projector, noise, strength * metrics["beta"], penalty, solver, **keys)
