"""Repeating, on other data or at another beta, the solve that `ct.reconstruct` chose."""

from collections.abc import Mapping
from typing import Any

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
    penalty = {
        "image_pwls": lambda _: ct.Quadratic(),
        "edge_pwls": ct.Hyperbola,
        "learned_pwls": lambda delta: ct.RidgePrior.pretrained(delta=delta, convex=convex),
    }[metrics["method"]](metrics.get("delta"))
    solver = ct.ConjugateGradient(stop_after=metrics["stop_after"])
    keys = {key: metrics.get(key) for key in _KEYS}
    return ct.ImagePWLS(projector, noise, strength * metrics["beta"], penalty, solver, **keys)
