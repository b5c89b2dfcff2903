"""From photons to line integrals, through the stages on counts."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchct._memory import check_memory
from torchct.corrections.filling import fill_masked
from torchct.methods.likelihood_start import log_of_counts
from torchct.methods.restoration import CrosstalkLikelihood, CrosstalkPWLS
from torchct.methods.streaming import stream_views
from torchct.noise.detector import Detector, air_counts
from torchct.noise.models import ElectronicNoise
from torchct.objectives.likelihoods import PoissonCounts
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.inputs.limits import HELD_BYTES
from torchct.pipeline.stream import Block, Stream

_LEAST_COUNT = 0.5


@dataclass(frozen=True)
class CountChain:
    """Turns counts into line integrals. `photons` (rows, 1, channels) is air's own."""

    settings: Settings
    photons: Tensor
    sigma: float | Tensor

    def detector(self, rows: slice) -> Detector:
        """It leaves out the hardening, which is undone once the data are mended."""
        return Detector(self.photons[rows], self.sigma, 1.0, self.settings.detector.leak())

    def noise(self) -> ElectronicNoise:
        return ElectronicNoise((1 / self.photons).mean((0, 1)), sigma=self.sigma)

    def after(self, photons: Stream, shape: tuple[int, ...]) -> Stream:
        """Return the line integrals of a stream of photons, whose rows have that shape."""
        if not self.settings.detector.crosstalk:
            return photons.then(self)
        what, cure = "With crosstalk, all rows together", "Save fewer rows"
        limit = self.settings.read.max_gigabytes
        check_memory(what, (photons.count, *shape[-2:]), HELD_BYTES, limit, cure)
        return photons.then(self).held()

    def __call__(self, block: Block) -> Block:
        detector, counts = self.detector(block.rows), block.y
        if block.mask is not None:
            air = air_counts(detector, counts)
            counts = fill_masked(counts / air, block.mask) * air
        for recipe in self.settings.counts:
            if recipe.is_auto:
                raise ValueError(f"The beta of counts={recipe.name} cannot be chosen. State it.")
            stage = recipe.make({"detector": detector}, recipe.beta)
            restores = isinstance(stage, CrosstalkPWLS | CrosstalkLikelihood)
            if restores and detector.crosstalk is None:
                raise ValueError(
                    f"counts={recipe.name} needs a crosstalk to undo: set detector.crosstalk."
                )
            counts = stage(counts) if restores else stream_views(stage, counts, views=2048)
        weights = detector.weights(counts) if self.settings.noise.weights == "counts" else None
        if not self.settings.takes_counts:
            return replace(block, y=detector.line_integrals(counts, _LEAST_COUNT), weights=weights)
        # The method gets the counts back. The corrections and the trials need a steady log.
        air = air_counts(detector, counts)
        y = log_of_counts(PoissonCounts(air, sigma=self.sigma), counts)
        return replace(block, y=y, excess=(-y).exp() - counts / air)
