"""The time and the errors of a run, summed over its chunks."""

from dataclasses import dataclass, field, replace

import torch

from torchct.pipeline.solve.route import Chunk


@dataclass(frozen=True)
class Tally:
    """Running totals. The squared errors are in HU, over the pixels above -500 HU."""

    seconds: float = 0.0
    pixels: int = 0
    squares: dict[str, float] = field(default_factory=dict)

    @torch.no_grad()
    def plus(self, chunk: Chunk, seconds: float, water: float) -> "Tally":
        tally = replace(self, seconds=self.seconds + seconds)
        if chunk.truth is None or chunk.baseline is None:
            return tally
        tissue, squares = chunk.truth > water / 2, {}
        for key, images in ("rmse_hu", chunk.images), ("fbp_rmse_hu", chunk.baseline):
            errors = (images.cpu() - chunk.truth)[tissue].double() * (1000 / water)
            squares[key] = self.squares.get(key, 0.0) + errors.square().sum().item()
        return replace(tally, pixels=self.pixels + int(tissue.sum()), squares=squares)

    def errors(self) -> dict[str, float]:
        return {k: (total / self.pixels) ** 0.5 for k, total in self.squares.items() if self.pixels}
