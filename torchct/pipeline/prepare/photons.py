"""From a detector's readings to photons, by its flats and darks."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchct._extents import Extent, Place
from torchct._findings import doubt, muted, note
from torchct.corrections import BadCells
from torchct.corrections.correction import FEWEST
from torchct.corrections.filling import fill_masked
from torchct.corrections.shading import collimated
from torchct.corrections.sinogram import Sinogram
from torchct.corrections.views import level_of_air
from torchct.noise.detector import Detector, FlatField, air_counts
from torchct.noise.estimation import NoNoise, estimate_count_noise, estimate_noise
from torchct.noise.models import ExponentialNoise
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.prepare.changing_flats import ChangingFlats, changing_flats
from torchct.pipeline.prepare.counts import CountChain
from torchct.pipeline.prepare.dose import AMPLE_PHOTONS
from torchct.pipeline.prepare.flats import Flats
from torchct.pipeline.stream import Block


@dataclass(frozen=True)
class ToPhotons:
    """Turns readings into photons, and masks the cells that the flats show to be dead or shaded.

    Attributes:
        live, air: for each cell, as (rows, 1, channels). `air` is what a view would read there.
        units: a photon's.
        deviation: that of the electronic noise, in the same units.
    """

    field: FlatField
    live: Tensor
    air: Tensor
    units: float
    deviation: float | Tensor
    changing: ChangingFlats | None = None

    @classmethod
    @torch.no_grad()
    def of(
        cls, flats: Flats, middle: Block, noise: ExponentialNoise | None, settings: Settings
    ) -> Self:
        """The noise of the `middle` row's readings gives the gain, as flats may be averages."""
        raw = middle.y if middle.mask is None else fill_masked(middle.y, middle.mask)
        repeats = _brightest(raw, flats) if flats.repeats is None else flats.repeats
        field = FlatField(repeats, flats.darks, 1.0)
        live = _live(field, bool(settings.correct.shading))
        air = field.air.where(live, field.air[live].median())
        changing = changing_flats(flats, field.dark, live, replace(middle, y=raw))
        own = cls(field, live, air, 1.0, field.dark_deviation, changing)
        y, mask = own._line_integrals(middle)
        if settings.correct.drift and flats.repeats is not None and (level := _level(y)):
            least = "at least " * (middle.saturated is not None)
            note(
                "mended",
                f"Air reads {least}{math.exp(-level):.3g} times as much in the views as in the"
                " flats, as after another exposure. The flats were scaled to match.",
            )
            air, y = air * math.exp(-level), y - level
        if settings.takes_counts:  # A likelihood must know the electronic noise, darks or none.
            with suppress(NoNoise):
                usable = (readings := own(middle)).mask
                if middle.saturated is not None:
                    usable = ~middle.saturated if usable is None else usable & ~middle.saturated
                units, deviation = estimate_count_noise(readings.y, usable)
                own = replace(own, deviation=field.dark_deviation.item() or deviation)
                if noise is None:
                    return replace(own, air=air, units=units)
        try:
            f = (noise or _noise_of_sound_cells(y, mask, middle.saturated)).f
            units = float((torch.as_tensor(f).cpu() * air[middle.rows]).median())
        except ValueError:  # The data are free of noise, or too few to show it.
            units = float(air.median()) / AMPLE_PHOTONS
        return replace(own, air=air, units=units)

    def __call__(self, block: Block) -> Block:
        live, mask = self.live[block.rows], block.mask
        if not live.all():
            mask = live.expand_as(block.y) if mask is None else mask & live
        photons = (block.y - self.field.dark[block.rows].to(block.y)).div_(self.units)
        if self.changing:
            photons = photons.div_(self.changing.during(block))
        return replace(block, y=photons, mask=mask)

    def chain(self, settings: Settings) -> CountChain:
        photons = self.air / self.units
        if crosstalk := settings.detector.leak():
            photons = photons / air_counts(Detector(1.0, crosstalk=crosstalk), photons)
        sigma = self.deviation / self.units
        return CountChain(settings, photons.to(settings.torch_dtype), sigma)

    def _line_integrals(self, readings: Block) -> tuple[Tensor, Tensor | None]:
        block, air = self(readings), self.air[readings.rows]
        y = (air / block.y.maximum(1e-5 * air)).log()
        return y if block.mask is None else fill_masked(y, block.mask), block.mask


def _brightest(raw: Tensor, flats: Flats) -> Tensor:
    doubt("With no read.flats, the brightest channels stand for air.")
    rows, _, channels = flats.shape
    level = raw[0].median(0).values.topk(max(1, channels // 50)).values.median()
    return level.expand(1, rows, channels)


def _live(field: FlatField, seeks_shadow: bool) -> Tensor:
    shadow = torch.zeros_like(live := field.live())
    if seeks_shadow:
        shadow = torch.from_numpy(collimated(field.air[:, 0].numpy()))[:, None]
    for cells, words in (
        (shadow, "The flats show the shadow of a collimator or an aperture, which was"),
        (~live & ~shadow, "Cells that are dead in the flats were"),
    ):
        if cells.any():
            note(
                "mended", words + " given weight 0: {}.", Extent.of("cell", cells.numpy(), Place())
            )
    return live & ~shadow


def _level(y: Tensor) -> float:
    return level_of_air(Sinogram(y[0].numpy())) if min(y.shape[1:]) >= FEWEST else 0.0


def _noise_of_sound_cells(
    y: Tensor, mask: Tensor | None, saturated: Tensor | None
) -> ExponentialNoise:
    with muted():
        y, mask = BadCells()(y, mask)
    return estimate_noise(y, mask=mask if saturated is None else mask & ~saturated)
