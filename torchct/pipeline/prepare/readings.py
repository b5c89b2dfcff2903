"""From a measured scan's readings to line integrals: masks, flats, darks and the log."""

from dataclasses import dataclass, replace
from functools import partial

import torch

from torchct._extents import Extent, Place
from torchct._findings import note
from torchct.corrections.filling import fill_masked
from torchct.io.contents import Contents, without_limit
from torchct.noise.dose import at_fraction
from torchct.noise.models import ElectronicNoise, ExponentialNoise
from torchct.pipeline.config.sections import Mask
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.inputs.identify import Subject
from torchct.pipeline.inputs.limits import check_held
from torchct.pipeline.inputs.read import Source
from torchct.pipeline.prepare.dose import FewerPhotons, say_lowered
from torchct.pipeline.prepare.flats import Flats, has_flats
from torchct.pipeline.prepare.photons import ToPhotons
from torchct.pipeline.prepare.saturation import with_saturation
from torchct.pipeline.stream import VIEWS, Block, Stream


def line_integrals(
    source: Source, subject: Subject, settings: Settings
) -> tuple[Stream, ExponentialNoise | None]:
    """Return the stream of line integrals, and their noise if it is stated or counts give it."""
    contents, noise, orbit = subject.contents, source.noise, subject.orbit
    assert contents is not None
    if any(n >= contents.shape[-1] for n in settings.mask.channels):
        raise ValueError(f"mask.channels must list channels from 0 to {contents.shape[-1] - 1}.")
    masking = MaskSamples(subject.name, settings.mask, may_lose_rows=orbit.has_depth)
    source_of_rows = partial(_read, without_limit(contents), settings.torch_dtype)
    stream = Stream(subject.count, source_of_rows).then(masking)
    if subject.kind != "counts":
        if settings.counts or settings.noise.weights != "model":
            raise ValueError(
                f"{subject.name} holds line integrals, but these settings need counts."
            )
        return stream.then(filled), noise

    turn = stream.during(orbit.turn())
    flats = Flats.of(source, contents)
    measured = flats.repeats if has_flats(source, contents) else None
    stream = with_saturation(stream, turn, measured, settings.correct.saturation)
    turn = stream.during(orbit.turn())
    middle = _live_row(turn) if orbit.has_depth else turn.middle()
    to_photons = ToPhotons.of(flats, middle, source.noise, settings)
    stream, chain = stream.then(to_photons), to_photons.chain(settings)
    if fraction := settings.dose.fraction:
        say_lowered(fraction)
        stream = stream.then(FewerPhotons(fraction, chain.sigma, settings.seed))
        chain = replace(chain, photons=fraction * chain.photons)
        noise = noise and at_fraction(noise, fraction)
    stream = chain.after(stream, contents.shape)
    if orbit.axis == VIEWS and settings.counts:  # These stages would feel the ends of a piece.
        check_held(orbit.scan.shape, settings.read.max_gigabytes)
        stream = stream.held()
    if noise and settings.takes_counts and not isinstance(noise, ElectronicNoise):
        noise = ElectronicNoise(noise.f, noise.eta, sigma=chain.sigma)
    return stream, noise or chain.noise()


def _read(contents: Contents, dtype: torch.dtype, rows: slice, views: slice) -> Block:
    views = slice(*views.indices(contents.shape[-2])[:2])
    values = contents.values(rows.start, rows.stop, views=views, dtype=dtype)
    return Block(values.view(-1, *values.shape[-2:]), rows.start, first_view=views.start)


def _live_row(counts: Stream) -> Block:
    """Return a row near the middle. At the very middle, a tiled panel may have a gap."""
    rows = (min(max(counts.pilot_row + step, 0), counts.count - 1) for step in (-4, 0, 4))
    return sorted((filled(counts.load(n, n + 1)) for n in rows), key=lambda row: row.y.sum())[1]


@dataclass(frozen=True)
class MaskSamples:
    name: str
    settings: Mask
    may_lose_rows: bool

    def __call__(self, block: Block) -> Block:
        dead = list(self.settings.channels)
        if not dead and block.y.sum().isfinite():
            return block
        usable = block.y.isfinite()
        usable[..., dead] = True
        if not usable.all():
            if not self.settings.non_finite:
                raise ValueError(
                    f"There are {int((~usable).sum())} NaN or infinite values in {self.name}. Pass"
                    " mask.non_finite=true to give them weight 0."
                )
            extent = Extent.of("reading", (~usable).numpy(), Place(block.first, block.first_view))
            note("mended", "NaN and infinite values were given weight 0: {}.", extent)
        usable[..., dead] = False
        if not self.may_lose_rows and not (is_usable := usable.flatten(1).any(1)).all():
            raise ValueError(
                f"Slice {block.first + int(is_usable.byte().argmin())} of {self.name} has no"
                " usable sample. Leave it out."
            )
        return replace(block, mask=usable)


def filled(block: Block) -> Block:
    return block if block.mask is None else replace(block, y=fill_masked(block.y, block.mask))
