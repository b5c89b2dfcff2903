"""The time and the errors of a run, summed over its chunks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import torch

from torchct.evaluation.errors import SSIM_WINDOW, psnr, ssim
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.solve.route import Chunk


@dataclass(frozen=True)
class Tally:
    """Running totals.

    Attributes:
        squares: of the errors in HU, over so many `pixels` above -500 HU.
        scores: each one's sum over slices, and their number.
    """

    seconds: float = 0.0
    pixels: int = 0
    squares: dict[str, float] = field(default_factory=dict)
    scores: dict[str, tuple[float, int]] = field(default_factory=dict)

    @torch.no_grad()
    def plus(self, chunk: Chunk, seconds: float, settings: Settings) -> "Tally":
        scores = dict(self.scores)
        for key, score in _scores(chunk, settings):
            total, slices = scores.get(key, (0.0, 0))
            scores[key] = total + score, slices + 1
        tally = replace(self, seconds=self.seconds + seconds, scores=scores)
        if chunk.truth is None or chunk.baseline is None:
            return tally
        tissue, squares = chunk.truth > settings.water / 2, {}
        for key, images in ("rmse_hu", chunk.images), ("fbp_rmse_hu", chunk.baseline):
            errors = (images.cpu() - chunk.truth)[tissue].double() * (1000 / settings.water)
            squares[key] = self.squares.get(key, 0.0) + errors.square().sum().item()
        return replace(tally, pixels=self.pixels + int(tissue.sum()), squares=squares)

    def errors(self) -> dict[str, float]:
        roots = {k: (s / self.pixels) ** 0.5 for k, s in self.squares.items() if self.pixels}
        return roots | {key: total / slices for key, (total, slices) in self.scores.items()}


def _scores(chunk: Chunk, settings: Settings) -> Iterator[tuple[str, float]]:
    """Yield each slice's scores, but for those that are not finite, as on an empty slice."""
    own = settings.rank.function()
    for n, image in enumerate(chunk.images):
        image, found = image.detach().cpu(), {}
        if (truth := None if chunk.truth is None else chunk.truth[n].to(image)) is not None:
            found["psnr"] = psnr(image, truth).item()
            if min(image.shape) >= SSIM_WINDOW:
                found["ssim"] = ssim(image, truth).item()
        if own is not None:
            try:
                found["own_metric"] = float(own(image.clone(), truth))
            except (TypeError, ValueError, RuntimeError, AttributeError) as error:
                raise ValueError(
                    "rank.by must map a slice and its truth, which is None for a measured scan, to"
                    f" one number: {error}"
                ) from error
        yield from ((key, score) for key, score in found.items() if math.isfinite(score))
