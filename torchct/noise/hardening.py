"""Beam hardening."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchct._checks import real_tensor


class BeamHardening(nn.Module):
    """The curve f(l) = -ln(transmission) of a real spectrum against the ideal line integral l.

    It is linear between the given points, and beyond them.

    Args:
        ideal: values of l, rising.
        measured: f at each, rising.
    """

    ideal: Tensor
    measured: Tensor

    def __init__(self, ideal: Tensor | Sequence[float], measured: Tensor | Sequence[float]) -> None:
        super().__init__()
        for name, values in ("ideal", ideal), ("measured", measured):
            points = torch.as_tensor(values, dtype=torch.float64)
            if points.shape != (len(ideal),) or len(points) < 2 or not (points.diff() > 0).all():
                raise ValueError(
                    "ideal and measured must be rising lists of one length, 2 or more."
                )
            self.register_buffer(name, points)

    def forward(self, p: Tensor) -> Tensor:
        return _interpolate(real_tensor("p", p), self.ideal, self.measured)

    def inverse(self, p: Tensor) -> Tensor:
        """Correct for beam hardening, by mapping f(l) back to l."""
        return _interpolate(real_tensor("p", p), self.measured, self.ideal)


def _interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    knots, values = knots.to(x), values.to(x)
    segment = torch.bucketize(x.detach().contiguous(), knots[1:-1].detach())
    return values[segment] + (values.diff() / knots.diff())[segment] * (x - knots[segment])
