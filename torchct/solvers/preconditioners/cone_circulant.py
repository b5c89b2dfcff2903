"""A circulant for a volume, which changes along z as a cone's view of it does.

At a height z, a circular orbit misses the frequencies within z / source_to_center of the z axis.
There only the penalty holds x, and a filter that took the data for as stiff as elsewhere would
leave broad horizontal bands to settle last. So overlapping windows of slices get a filter each.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.fft import fft, fftfreq, ifft, irfft2, rfft2, rfftfreq
from torch.nn.functional import pad

from torchct.geometry.vector import VectorBeam, poses_of
from torchct.geometry.volumetric import source_heights
from torchct.objectives.priors import last_axes
from torchct.objectives.problem import add_up
from torchct.operators.projector import Projector
from torchct.solvers.preconditioners.directional import LEAST_SPECTRUM, padded_shape, spectrum_of

_HOP = 16  # slices from a window to the next, which is half its length
_FADING = 3  # the power with which the data fade into the missing cone
_LEAST_FREE = 1e-3  # of a window
_REACH = 8  # voxels within which a penalty's response is taken


class ConeCirculant:
    """An approximate inverse of a Hessian whose diagonal is 1.

    Args:
        shares: each term's part of the diagonal, the data term's first.
        in_plane: the data term's spectrum in a slice, on the padded shape, with a mean of 1.
        responses: of the other terms, to an impulse.
    """

    def __init__(
        self,
        A: Projector,
        shares: Sequence[Tensor],
        in_plane: Tensor,
        responses: Sequence[Callable[[Tensor], Tensor]],
    ) -> None:
        like, (slices, *plane) = shares[0], A.grid.shape
        self._plane, self._padded = plane, padded_shape(plane)
        self._hop = hop = min(_HOP, slices)
        self._window = (
            ((torch.arange(2 * hop) + 0.5) * (math.pi / 2 / hop)).sin().to(like)[:, None, None]
        )
        along = fftfreq(2 * hop).to(like)[:, None, None]
        radial = fftfreq(self._padded[0])[:, None].hypot(rfftfreq(self._padded[1])).to(like)
        radial = radial.clamp(min=0.4 / max(self._padded))
        # This factor models the linear interpolation between slices.
        data = in_plane * (1 + (math.tau * along).cos() / 2)
        others = [_spectrum(respond, like, (2 * hop, *self._padded)) for respond in responses]
        by_slice = [share.expand(like.shape).mean((-2, -1), keepdim=True) for share in shares]

        self._starts, self._inverses = range(-hop, slices, hop), []
        for start in self._starts:
            own, weights = self._part(start, slices)
            weights = weights.square() / weights.square().sum()
            means = [(s[..., own, :, :] * weights).sum(-3, keepdim=True) for s in by_slice]
            # The shares add up to 1 where x is free, and to 0 where it is held.
            means = [mean / add_up(means).clamp(min=_LEAST_FREE) for mean in means]
            height = (A.grid.slice_positions()[own].to(like) * weights.flatten()).sum()
            seen = (radial / radial.hypot(_slope(A, height) * along)) ** _FADING
            model = add_up(m * c for m, c in zip(means, [data * seen, *others], strict=True))
            self._inverses.append(1 / model.clamp(min=LEAST_SPECTRUM))

    def __call__(self, volume: Tensor) -> Tensor:
        result, slices = torch.zeros_like(volume), volume.shape[-3]
        for start, inverse in zip(self._starts, self._inverses, strict=True):
            own, window = self._part(start, slices)
            spectrum = fft(
                rfft2(volume[..., own, :, :] * window, self._padded), len(self._window), -3
            )
            spectrum = ifft(spectrum.mul_(inverse), dim=-3)[..., : len(window), :, :]
            part = irfft2(spectrum, self._padded)[..., : self._plane[0], : self._plane[1]]
            result[..., own, :, :].addcmul_(part, window)
        return result

    def _part(self, start: int, slices: int) -> tuple[slice, Tensor]:
        """Return a window's slices and its values there. All windows' squares add up to 1."""
        first, last = max(start, 0), min(start + 2 * self._hop, slices)
        return slice(first, last), self._window[first - start : last - start]


def _slope(A: Projector, height: Tensor) -> Tensor:
    """Return the missing cone's slope, in cycles a pixel over cycles a slice. A helix has none."""
    if isinstance(A.scan, VectorBeam):  # The view whose rays lie flattest there sets it.
        poses = poses_of(A.scan)
        ways = (
            poses.sight
            if poses.is_parallel
            else pad(height.to(poses.up)[None], (2, 0)) - poses.source
        )
        low, high = (ways[..., 2] / ways[..., :2].norm(dim=-1)).clamp(-1, 1).aminmax()
        rise = low.maximum(-high).relu().to(height)
    else:
        rise = height.abs() / A.scan.source_to_center * (len(source_heights(A.scan)) == 1)
    return rise * A.grid.spacing / A.grid.slice_spacing


def _spectrum(respond: Callable[[Tensor], Tensor], like: Tensor, shape: Sequence[int]) -> Tensor:
    """Return the impulse response's spectrum, with a mean of 1, from a small cube of voxels.

    A response that comes back at the volume's full size is cropped to that cube.
    """
    impulse = like.new_zeros(*like.shape[:-3], *(min(n, 2 * _REACH + 1) for n in like.shape[-3:]))
    last_axes(impulse, [n // 2 for n in impulse.shape[-3:]]).fill_(1)
    response = respond(impulse)
    near = [slice(max(0, n // 2 - _REACH), n // 2 + _REACH + 1) for n in response.shape[-3:]]
    return spectrum_of(last_axes(response, near), shape)
