"""The Wiener filter on a stabilised sinogram."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from torchct._checks import count, result_dtype
from torchct._needs import Needs
from torchct._parameters import measurement
from torchct.noise.hardening import curve_of
from torchct.noise.models import ExponentialNoise
from torchct.noise.stabilisers import ExponentialStabiliser, Stabiliser


class WienerFilter(nn.Module):
    """Stabilise, filter by H, and invert: Lu et al. (2001), equation 6.

        H = max(0, 1 - 1 / S)

    S is the stabilised sinogram's power spectrum, 1 for its noise alone. Maps (..., views,
    channels) to the same.

    Args:
        noise: a transform from `torchct.noise`, or an `ExponentialNoise` for its exact one.
        smoothing: S is the periodogram's mean over this many frequencies either way, on both
            axes. 0 is the paper's raw periodogram, which removes far less noise.
    """

    needs = Needs()

    def __init__(self, noise: ExponentialNoise | Stabiliser, smoothing: int = 7) -> None:
        super().__init__()
        if not isinstance(noise, ExponentialNoise | Stabiliser):
            raise TypeError(f"noise must be an ExponentialNoise or a stabiliser, not {noise!r}.")
        self.stabiliser = noise if isinstance(noise, Stabiliser) else ExponentialStabiliser(noise)
        self.smoothing = count("smoothing", smoothing, least=0)

    def forward(self, y: Tensor) -> Tensor:
        y, dtype = measurement("The sinogram", y), result_dtype(y)
        curve = curve_of(
            getattr(self.stabiliser, "noise", None)
        )  # It stabilises what was measured.
        stable = self.stabiliser(y if curve is None else curve(y))
        if stable.numel() == 0:
            return stable.to(dtype)
        # Each channel's mean passes as it is: an f that varies by channel would otherwise ring.
        mean = stable.mean(-2, keepdim=True)
        spectrum = torch.fft.fft2(stable - mean, norm="ortho")
        power = (spectrum.real.square() + spectrum.imag.square()).reshape(-1, 1, *y.shape[-2:])
        rows, columns = (min(self.smoothing, (side - 1) // 2) for side in y.shape[-2:])
        power = pad(power, (columns, columns, rows, rows), "circular")
        power = avg_pool2d(avg_pool2d(power, (2 * rows + 1, 1), 1), (1, 2 * columns + 1), 1)
        gain = 1 - 1 / power.view(y.shape).clamp(min=1)
        filtered = torch.fft.ifft2(gain * spectrum, norm="ortho").real + mean
        y = self.stabiliser.inverse(filtered)
        return (y if curve is None else curve.inverse(y)).to(dtype)
