"""Convolution of rows with an even kernel, run by the compiled kernels."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchct.kernels.tables import LINE, Spectrum
from torchct.kernels.threads import in_parallel


def convolved(rows: Tensor, response: Tensor) -> Tensor:
    """Convolve along the last axis. If the third from last is the fastest, it stays so."""
    from torchct.kernels.convolution import convolve, new_scratch

    turned = rows.ndim > 2 and not rows.is_contiguous() and rows.movedim(-3, -1).is_contiguous()
    source = rows.detach().movedim(-3, -1) if turned else rows.detach().contiguous()[..., None]
    result = torch.empty_like(source)
    arrays = [t.view(-1, *source.shape[-2:]).numpy() for t in (source, result)]
    spectrum = _spectrum(response.detach().numpy(), rows.shape[-1], arrays[0].dtype)
    count, together = len(arrays[0]), LINE if source.shape[-1] == 1 else 1

    def job(first: int, last: int) -> None:
        own = first * together, min(last * together, count)
        convolve(*arrays, spectrum, new_scratch(spectrum), *own)

    in_parallel(job, -(-count // together), 2 * rows.numel())
    return result.movedim(-1, -3) if turned else result[..., 0]


def _spectrum(response: np.ndarray, length: int, dtype: np.dtype) -> Spectrum:
    """Convert the real spectrum of a kernel, for rows of at most half its transform's length."""
    size = 1 << max(length - 1, 1).bit_length()
    order, roots, twists = _constants(size)
    lags = np.zeros(size + 1)
    lags[:length] = np.fft.irfft(response.astype(float))[:length]
    # A negative lag wraps round to the end, where the twist has turned it by a quarter.
    gains = np.fft.fft((lags[:-1] - 1j * lags[:0:-1]) * twists)[order] / size
    return Spectrum(*(z.view(float).reshape(-1, 2).astype(dtype) for z in (gains, roots, twists)))


@lru_cache(maxsize=4)
def _constants(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the bit-reversed order, the roots of unity, and the twists."""
    order, turns = np.arange(size), np.arange(size) * (2j * np.pi / size)
    return (
        order.reshape([2] * (size.bit_length() - 1)).T.flatten(),
        np.exp(-turns),
        np.exp(turns / 4),
    )
