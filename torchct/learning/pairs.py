"""Simulated low-dose scans for training."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchct._checks import count
from torchct.noise.dose import derived_seed
from torchct.noise.models import NoiseModel
from torchct.operators.projector import Projector
from torchct.phantoms.ellipses import Phantom
from torchct.phantoms.ellipsoids import VolumePhantom


class LowDosePairs(Dataset[tuple[Tensor, Tensor]]):
    """Item n is (a noisy sinogram, its image), made from source n modulo their number.

    Args:
        sources: images (rows, columns) in 1/mm on the projector's grid, or phantoms. With a cone
            or a helix, volumes (slices, rows, columns) or `VolumePhantom`s.
        projector: the scan to simulate.
        noise: its noise.
        transform: applied to the image, as (1, rows, columns), before the scan: a torchvision v2
            transform such as `augmentation()`.
        seed: fixes each item's transform and noise. With None they are drawn anew each time.
        length: of the data set; the default is the number of sources.
    """

    def __init__(
        self,
        sources: Tensor | Sequence[Tensor | Phantom | VolumePhantom],
        projector: Projector,
        noise: NoiseModel,
        transform: Callable[[Tensor], Tensor] | None = None,
        seed: int | None = None,
        length: int | None = None,
    ) -> None:
        self.sources, self.projector, self.noise = sources, projector, noise
        self.transform, self.seed = transform, seed
        count("The number of sources", len(sources))
        self._length = len(sources) if length is None else count("length", length)

    def __len__(self) -> int:
        return self._length

    @torch.no_grad()
    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        index = range(len(self))[index]
        image = self.sources[index % len(self.sources)]
        if isinstance(image, Phantom):
            image = image.image(self.projector.grid, oversample=2)
        elif isinstance(image, VolumePhantom):
            image = image.volume(self.projector.grid, oversample=2)
        # Transforms draw from the global generator, so that is lent and then put back.
        with nullcontext() if self.seed is None else torch.random.fork_rng(devices=[]):
            if self.seed is not None:
                torch.default_generator.manual_seed(derived_seed(self.seed, index))
            if self.transform is not None:
                image = self.transform(image[None])[0].as_subclass(Tensor)
            return self.noise.sample(self.projector(image)), image


def augmentation(
    degrees: float = 15.0, zoom: float = 0.1, shift: float = 0.03
) -> Callable[[Tensor], Tensor]:
    """Random mirrors, turns, zooms and shifts of (..., rows, columns). Attenuation is kept.

    Args:
        degrees: the largest turn either way.
        zoom: the largest change of size, as a fraction.
        shift: the largest, as a fraction of the width.
    """
    from torchvision.transforms import InterpolationMode, v2

    affine = v2.RandomAffine(
        degrees, (shift, shift), (1 - zoom, 1 + zoom), None, InterpolationMode.BILINEAR
    )
    return v2.Compose([v2.RandomHorizontalFlip(), affine])
