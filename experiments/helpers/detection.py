"""Lesion detection by a channelised Hotelling observer with internal noise.

The observer adds white noise of a fixed strength to what it sees. Blur lowers the lesion and the
image's noise, but not that noise, so it cannot gain from endless smoothing.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

import torchct as ct
from helpers.cases import HU, ge_geometry, in_water
from torchct.evaluation import octave_channels
from torchct.geometry.grid import centred_indices
from torchct.phantoms import Ellipse, Phantom

Place = tuple[float, float]
Respond = Callable[[Tensor], Tensor]  # sinograms to (realisations, places, channels)
_REACH = 1 / 16  # of the channels, as a share of the image's width
_AT_ONCE = 2
_SHOULDERS_WIDTH = 440.0


class Task:
    """Lesions of 3 mm radius and 1.5% contrast, at known places in a known phantom.

    `internal_noise` is in HU mm: a pixel's deviation times its width.
    """

    def __init__(
        self,
        phantom: Phantom,
        places: Sequence[Place],
        size: int,
        width: float,
        internal_noise: float,
    ) -> None:
        self.scan, self.grid = ge_geometry(size, width)
        self._lesions = lesions = [Ellipse(15 * HU, place, (3, 3)) for place in places]
        self.absent = phantom.sinogram(self.scan)
        self.present = Phantom([*phantom.ellipses, *lesions]).sinogram(self.scan)
        self.channels = torch.stack([_channels(self.grid, place) for place in places])
        self.internal_noise = internal_noise * HU / self.grid.spacing

    def seen(self, images: Tensor) -> Tensor:
        """The channels' responses. They are orthonormal, so white noise stays white."""
        return torch.tensordot(images, self.channels, ((-2, -1), (2, 3)))

    def responses(
        self, respond: Respond, noise: ct.ExponentialNoise, present: bool, count: int, seed: int
    ) -> Tensor:
        """The same seed gives every method, dose and class the same noise."""
        generator = torch.Generator().manual_seed(seed)
        mean = self.present if present else self.absent
        batches = (len(part) for part in torch.arange(count).split(_AT_ONCE))
        return torch.cat(
            [respond(noise.sample(mean.expand(n, -1, -1), generator)) for n in batches]
        )

    def pairs(self, respond: Respond, noise: ct.ExponentialNoise, count: int, seed: int) -> Tensor:
        """(present and absent, count, places, channels). The shared noise cancels in the signal."""
        return torch.stack([self.responses(respond, noise, c, count, seed) for c in (True, False)])

    def index(self, pairs: Tensor) -> Tensor:
        """The detectability, by one template for all the places."""
        pairs = pairs.double()
        scatter = (pairs - pairs.mean(1, keepdim=True)).flatten(0, 2)
        covariance = scatter.T @ scatter / (len(scatter) * (1 - 1 / pairs.shape[1]))
        return self.index_of((pairs[0] - pairs[1]).mean((0, 1)), covariance)

    def ideal_index(self, noise: ct.ExponentialNoise, places: Tensor) -> Tensor:
        """That of the ideal observer on the raw data, which no reconstruction can exceed.

        index^2 = sum over rays of (the lesion's line integral)^2 / variance
        """
        signals = (Phantom([self._lesions[n]]).sinogram(self.scan) for n in places.nonzero()[:, 0])
        variance = noise.variance(self.absent)
        return torch.stack([(p.square() / variance).sum() for p in signals]).mean().sqrt()

    def index_of(self, signal: Tensor, covariance: Tensor) -> Tensor:
        internal = self.internal_noise**2 * torch.eye(len(signal))
        return (signal @ torch.linalg.solve(covariance + internal, signal)).sqrt()


def in_the_shoulder(size: int, internal_noise: float) -> tuple[Task, Tensor]:
    """Lesions all over the shoulder phantom, and which half of them lie on its streaks."""
    shoulder = ct.phantoms.shoulder()
    task = Task(shoulder, _places_in(shoulder), size, _SHOULDERS_WIDTH, internal_noise)
    variance = ct.Projector(task.scan, task.grid).T(task.absent.exp())
    noisiness = torch.tensordot(task.channels[:, 0].square(), variance, 2)
    return task, noisiness > noisiness.median()


def _places_in(phantom: Phantom) -> list[Place]:
    """In water, clear of all else, and beyond the reach of each other's channels."""
    grid, places = ct.Grid((110, 110), 4.0), []
    free, (x, y) = in_water(phantom.image(grid), 2), grid.coordinates()
    while free.any():
        first = torch.where(free, y.abs(), torch.inf).argmin()
        places.append((x.flatten()[first].item(), y.flatten()[first].item()))
        free &= ~ct.evaluation.disc(grid, places[-1], _REACH * _SHOULDERS_WIDTH)
    return places


def resamples(scans: int, count: int) -> Tensor:
    """Indices (1 + count, scans): all the scans, and then draws of whole scans from them."""
    return torch.cat([torch.arange(scans)[None], torch.randint(scans, (count, scans))])


def with_interval(name: str, values: Tensor) -> dict[str, Tensor]:
    """The estimate and its 95% interval, from a value for each row of `resamples`."""
    low, high = values[1:].quantile(values.new_tensor([0.025, 0.975]))
    return {name: values[0], "from": low, "to": high}


def as_patches(present: Tensor, absent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Responses as patches of one row, with the channels that pass them on as they are."""
    return present[:, None], absent[:, None], torch.eye(present.shape[1])[:, None]


def _channels(grid: ct.Grid, place: Place) -> Tensor:
    """Octaves that fade out: a patch's sharp edge would let fine noise into every channel."""
    size, indices = grid.shape[0], centred_indices(grid.shape[0])
    radius = indices.hypot(indices[:, None]) / (_REACH * size)
    fade = (torch.pi * (radius.clamp(0.5, 1) - 0.5)).cos().square()
    octaves = octave_channels(size, 8 / size, min(4, size.bit_length() - 5)) * fade
    centred = torch.linalg.qr(octaves.flatten(1).T).Q.T.view(-1, size, size).float()
    return centred.roll((round(-place[1] / grid.spacing), round(place[0] / grid.spacing)), (1, 2))
