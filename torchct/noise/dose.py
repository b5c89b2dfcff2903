"""Scans at a chosen dose."""

import numpy as np
import torch
from torch import Tensor

from torchct._checks import positive_number
from torchct.geometry.scans import Scan, rays_at
from torchct.geometry.volumetric import AnyScan
from torchct.noise.models import ExponentialNoise
from torchct.operators.projector import Projector


def bowtie(scan: AnyScan, edge: float = 0.1) -> Tensor:
    """Fluence behind a bowtie filter relative to the central ray, (channels,), float64.

    The filter thickens with the square of a ray's distance s from the axis, so the fluence is
    edge ** ((s / s_max) ** 2). `edge=1` is no filter.
    """
    if positive_number("The bowtie's edge fluence", edge) > 1:
        raise ValueError(f"The bowtie's edge fluence is a fraction of the centre's, not {edge}.")
    fan = scan if isinstance(scan, Scan) else scan.fan()
    distance = rays_at(fan, fan.channel_positions())[1]
    return edge ** ((distance / distance.abs().max().clamp(min=1e-30)) ** 2)


def noise_at_dose(scan: AnyScan, photons: float, bowtie_edge: float = 1.0) -> ExponentialNoise:
    f = 1 / positive_number("photons", photons)
    return ExponentialNoise(f if bowtie_edge == 1 else f / bowtie(scan, bowtie_edge))


def simulate_dose(
    image: Tensor,
    projector: Projector,
    photons: float,
    bowtie_edge: float = 1.0,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, ExponentialNoise]:
    """Project an image and add the noise of f = 1 / (photons * bowtie).

    Args:
        image: attenuation (..., rows, columns) in 1/mm. Its own noise stays in the result.
        projector: the scan to simulate.
        photons: per ray, through air, at the detector's centre.
        bowtie_edge: the fraction of them at the detector's ends; see `bowtie`.
        generator: the source of randomness, if not torch's default.

    Returns:
        The noisy sinogram (..., views, channels), and its noise model.
    """
    noise = noise_at_dose(projector.scan, photons, bowtie_edge)
    return noise.sample(projector(image), generator), noise


def derived_seed(*numbers: int) -> int:
    """Unrelated seeds for neighbouring numbers, such as a run's seed and a slice's index."""
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])
