"""Choosing beta by Stein's unbiased estimate of the error."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchct._parameters import measurement
from torchct.methods.scales import object_in, random_signs
from torchct.methods.selection.search import BetaChoice, search
from torchct.noise.models import NoiseModel, local_mean
from torchct.operators.fbp import FBP

_PROBE = 0.1  # of the noise: small enough for a derivative, and far above a solver's tolerance


@torch.no_grad()
def choose_beta(
    reconstruct: Callable[[Tensor, float], Tensor],
    y: Tensor,
    noise: NoiseModel,
    fbp: FBP,
    start: float,
    generator: torch.Generator | None = None,
) -> BetaChoice:
    """The beta with the least estimated squared error in the object; no reference is needed.

    With B for FBP, s z for a random probe and J for the reconstruction's Jacobian, the estimate is

        |x - B y|^2 + 2 (B s z) . (J s z) - |B s z|^2

    It takes ramp FBP of the noise-free data for the truth, and the noise model at its word. For a
    measured scan, prefer `torchct.reconstruct`.

    Args:
        reconstruct: `reconstruct(sinograms, beta)` gives images; it is called on pairs (2, ...).
        y: the sinogram, (..., views, channels).
        noise: its variance.
        fbp: ramp FBP for the scan and grid.
        start: a guess, best within a factor of 10.
        generator: for the probe; the default is a fixed seed.
    """
    y = measurement("The sinogram", y).detach()
    probe = random_signs(y, generator) * noise.variance(local_mean(y, wrap=False)).sqrt()
    inputs = torch.stack([y, y + _PROBE * probe])
    plain, probed = fbp(torch.stack([y, probe]))
    inside = object_in(plain)[0]

    def risk(beta: float) -> float:
        x, nudged = reconstruct(inputs, beta)
        response = (nudged - x) / _PROBE
        errors = (x - plain).square() + probed * (2 * response - probed)
        return errors[inside].cpu().double().mean().item()

    return search(risk, start)
