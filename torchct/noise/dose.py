"""Scans at a chosen dose."""

import numpy as np
import torch
from torch import Tensor

from torchct._checks import finite_number, positive_number, result_dtype
from torchct._parameters import measurement, with_setting
from torchct.geometry.scans import rays_at
from torchct.geometry.volumetric import AnyScan, central_fan
from torchct.noise.models import ExponentialNoise
from torchct.operators.projector import Projector

_VIEWS_A_SEED = 256


def bowtie(scan: AnyScan, edge: float = 0.1) -> Tensor:
    """Fluence behind a bowtie filter relative to the central ray, (channels,), float64.

    The filter thickens with the square of a ray's distance s from the axis, so

        fluence = edge^((s / s_max)^2)

    Args:
        scan: the rays.
        edge: the fluence of the outermost ray; 1 is no filter.
    """
    if positive_number("The bowtie's edge fluence", edge) > 1:
        raise ValueError(f"The bowtie's edge fluence is a fraction of the centre's, not {edge}.")
    fan = central_fan(scan)
    distance = rays_at(fan, fan.channel_positions())[1]
    return edge ** ((distance / distance.abs().max().clamp(min=1e-30)) ** 2)


def tube_current(p: Tensor, modulation: float = 0.5) -> Tensor:
    """Each view's share of the tube's output, (..., views, 1), with a mean of 1.

        current = c exp(modulation * the view's largest line integral)

    Args:
        p: line integrals without noise, (..., views, channels).
        modulation: 0 is a constant current. 0.5 gives FBP the least noise for its output (Gies et
            al. 1999), and 1 evens out the views' noise.
    """
    thickest = measurement("p", p).detach().amax(-1, keepdim=True)
    return (checked_modulation("modulation", modulation) * thickest).softmax(-2) * p.shape[-2]


def checked_modulation(name: str, modulation: float) -> float:
    if not 0 <= finite_number(name, modulation) <= 1:
        raise ValueError(f"{name} must be from 0, for a constant current, to 1; not {modulation}.")
    return modulation


def noise_at_dose(scan: AnyScan, photons: float, bowtie_edge: float = 1.0) -> ExponentialNoise:
    f = 1 / positive_number("photons", photons)
    return ExponentialNoise(f if bowtie_edge == 1 else f / bowtie(scan, bowtie_edge))


def simulate_dose(
    image: Tensor,
    projector: Projector,
    photons: float,
    bowtie_edge: float = 1.0,
    generator: torch.Generator | None = None,
    *,
    modulation: float = 0.0,
) -> tuple[Tensor, ExponentialNoise]:
    """Project an image, and add `ExponentialNoise` with

        f = 1 / (photons * bowtie * current)

    Args:
        image: attenuation (..., rows, columns) in 1/mm. Its own noise stays in the result.
        projector: the scan to simulate.
        photons: per ray, through air, at the detector's centre.
        bowtie_edge: the fraction of them at the detector's ends; see `bowtie`.
        generator: the source of randomness, if not torch's default.
        modulation: of the tube's current, as for `tube_current`. `photons` is then their mean.

    Returns:
        The noisy sinogram (..., views, channels), and its noise model.
    """
    noise, p = noise_at_dose(projector.scan, photons, bowtie_edge), projector(image)
    if modulation:
        # All of a detector's rows share each view's current.
        seen = p.amax(-3, keepdim=True) if len(projector.output_shape) > 2 else p
        noise = at_current(noise, tube_current(seen, modulation))
    return noise.sample(p, generator), noise


def at_current(noise: ExponentialNoise, current: Tensor) -> ExponentialNoise:
    return with_setting(noise, "f", torch.as_tensor(noise.f).to(current) / current)


def lower_dose(
    y: Tensor, noise: ExponentialNoise, fraction: float, generator: torch.Generator | None = None
) -> tuple[Tensor, ExponentialNoise]:
    """Make a measured scan one of a lower dose, by adding just the noise that it lacks.

    At a fraction a of the dose, a ray of N photons gains the variance

        (1 / (a N) - 1 / N) (1 + sigma^2 / (a N) + sigma^2 / N)

    The noise is Gaussian, which holds down to some tens of photons.

    Args:
        y: line integrals (..., views, channels), with their noise.
        noise: the model of that noise. An `ElectronicNoise` gives sigma, in photons.
        fraction: of the dose that is left, above 0 and up to 1.
        generator: the source of randomness, if not torch's default.

    Returns:
        The noisier line integrals, and their noise model.
    """
    if not isinstance(noise, ExponentialNoise):
        raise TypeError(f"noise must be an ExponentialNoise(f=1 / photons), not {noise!r}.")
    data = measurement("y", y)
    z = torch.randn(data.shape, generator=generator, dtype=data.dtype, device=data.device)
    noisier = data + lacking_deviation(data, noise, fraction) * z
    return noisier.to(result_dtype(y)), at_fraction(noise, fraction)


def lacking_deviation(y: Tensor, noise: ExponentialNoise, fraction: float) -> Tensor:
    lack = at_fraction(noise, fraction).variance(y) - noise.variance(y)
    return lack.clamp(min=torch.finfo(y.dtype).tiny).sqrt()


def at_fraction(noise: ExponentialNoise, fraction: float) -> ExponentialNoise:
    return with_setting(noise, "f", noise.f / checked_fraction("fraction", fraction))


def checked_fraction(name: str, fraction: float) -> float:
    if positive_number(name, fraction) > 1:
        raise ValueError(
            f"{name} is the share of the dose that is left, at most 1, not {fraction}."
        )
    return fraction


def derived_seed(*numbers: int) -> int:
    """Derive a seed from, say, a run's seed and a slice's index. Neighbours get unrelated ones."""
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])


def seeded_normal(like: Tensor, first_row: int, first_view: int, seed: int) -> Tensor:
    """Draw noise for a part of (rows, views, channels) that does not depend on how it was cut."""
    (rows, views, channels), drawn = like.shape, []
    runs = range(first_view // _VIEWS_A_SEED, -(-(first_view + views) // _VIEWS_A_SEED))
    for row in range(first_row, first_row + rows):
        randoms = (torch.Generator().manual_seed(derived_seed(seed, row, n, 2)) for n in runs)
        normal = torch.cat([torch.randn(_VIEWS_A_SEED, channels, generator=r) for r in randoms])
        drawn.append(normal[first_view % _VIEWS_A_SEED :][:views])
    return torch.stack(drawn).to(like)
