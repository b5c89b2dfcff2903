"""The sizes of a scan's object and noise, from which a penalty's settings follow."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchct.corrections.thumbnail import object_in
from torchct.operators.maps import gram_diagonal
from torchct.operators.projector import Projector

# A smaller delta gives slightly better images, and takes far more iterations.
_DELTA_OVER_NOISE = 0.5
_DELTA_OVER_LEVEL = 0.004, 0.02
# The usual best beta, over the data's curvature at a pixel, if delta is the noise.
_USUAL_STRENGTH = 2.0


@dataclass(frozen=True)
class Scales:
    """The typical attenuation, noise and data curvature within the object.

    Attributes:
        level: its typical attenuation, 1/mm.
        noise: the deviation of Hann FBP, 1/mm.
        curvature: the typical diagonal of A' W A, mm^2.
    """

    level: float
    noise: float
    curvature: float

    @classmethod
    def of(
        cls, y: Tensor, weights: Tensor, projector: Projector, hann: Callable[[Tensor], Tensor]
    ) -> "Scales":
        probe = random_signs(y, None) * weights.rsqrt().nan_to_num(0, 0)
        image, probed = hann(torch.stack([y, probe]))
        inside, level = object_in(image)
        noise = probed[inside].abs().median().item() / 0.6745
        return cls(level, noise, gram_diagonal(projector, weights)[inside].median().item())

    @property
    def delta(self) -> float:
        """The threshold for edges. Even without noise, it still tells them from streaks."""
        low, high = (share * max(self.level, self.noise) for share in _DELTA_OVER_LEVEL)
        return min(max(_DELTA_OVER_NOISE * self.noise, low), high)

    def beta(self, delta: float | None) -> float:
        """Guess beta for a penalty that is t^2 up to delta, or throughout if delta is None."""
        ratio = 1 / 3 if delta is None else max(self.noise, self.delta) / delta
        return _USUAL_STRENGTH * self.curvature * max(ratio, 1 / 3)


def random_signs(y: Tensor, generator: torch.Generator | None) -> Tensor:
    generator = generator or torch.Generator().manual_seed(0)
    return torch.randn(y.shape, generator=generator, device=generator.device).sign().to(y)
