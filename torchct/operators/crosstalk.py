"""Gain and crosstalk on a multi-row detector."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct._checks import count, real_tensor
from torchct._parameters import Setting, WithSettings, like, register

# Measured on a Philips Brilliance 16 (Forthmann et al.).
_PHILIPS = [[n / 124 for n in row] for row in ((1, 5, 1), (5, 100, 5), (1, 5, 1))]


class Crosstalk(WithSettings):
    """A detector's gain D, and then the leak B between neighbouring cells of each module.

        [B D z][r, c] = sum_ij kernel[i, j] (gain z)[r + i - 1, c + j - 1]

    Maps detector frames (..., rows, channels) to the same; `.T` is the exact adjoint. What would
    leak across a module's edge is lost.

    Args:
        kernel: 3 x 3; the default is that of Forthmann et al.
        module: (rows, channels) of a detector module; None if the detector is of one piece.
        gain: a number, or a tensor that broadcasts to the frames.
    """

    kernel: Tensor
    gain: Setting

    def __init__(
        self,
        kernel: Tensor | Sequence[Sequence[float]] | None = None,
        module: Sequence[int] | None = (16, 16),
        gain: Setting = 1.0,
    ) -> None:
        super().__init__()
        register(self, "kernel", _PHILIPS if kernel is None else kernel, may_be_zero=True)
        register(self, "gain", gain, may_be_zero=True)
        if getattr(self.kernel, "shape", ()) != (3, 3) or len(module or (1, 1)) != 2:
            raise ValueError("kernel must be 3 x 3, and module must be (rows, channels) or None.")
        self.module = module and tuple(count("A module's side", n) for n in module)
        self._origin = 0, 0

    def forward(self, z: Tensor) -> Tensor:
        z = real_tensor("z", z, ("rows", "channels"))
        return self._leak(cell_gain(self, z) * z, self.kernel)

    @property
    def T(self) -> Callable[[Tensor], Tensor]:
        """The adjoint."""
        return partial(self._pull_back, 1)

    def _gram_diagonal(self, weights: Tensor) -> Tensor:
        return self._pull_back(2, weights)

    def _pull_back(self, power: int, y: Tensor) -> Tensor:
        y = real_tensor("y", y, ("rows", "channels"))
        return cell_gain(self, y) ** power * self._leak(y, self.kernel.to(y).flip(0, 1) ** power)

    def _leak(self, frames: Tensor, kernel: Tensor) -> Tensor:
        right, down = leaks_on(self, frames, -1), leaks_on(self, frames, -2)[:, None]
        west, east = pad(frames * right, (1, -1)), pad(frames, (-1, 1)) * right
        above, level, below = (
            (b * frames).addcmul(a, west).addcmul(c, east) for a, b, c in kernel.to(frames)
        )
        return (level + pad(above * down, (0, 0, 1, -1))).addcmul(down, pad(below, (0, 0, -1, 1)))


def cell_gain(crosstalk: Crosstalk, frames: Tensor) -> Tensor:
    return like("gain", crosstalk.gain, frames, may_be_zero=True)


def with_gain(
    crosstalk: Crosstalk, gain: Setting, origin: tuple[int, int] | None = None
) -> Crosstalk:
    """Return the same crosstalk with another gain, for frames that start at the cell `origin`."""
    other = Crosstalk(crosstalk.kernel, crosstalk.module, gain)
    other._origin = origin or crosstalk._origin
    return other


def leaks_on(crosstalk: Crosstalk, frames: Tensor, axis: int) -> Tensor:
    """Return 1 where a cell leaks into the next along the axis (-2 or -1), and 0 elsewhere."""
    size = frames.shape[axis]
    following = torch.arange(1, size + 1, device=frames.device)
    joined = following < size
    if crosstalk.module:
        joined &= (following + crosstalk._origin[axis]) % crosstalk.module[axis] != 0
    return joined.to(frames.dtype)
