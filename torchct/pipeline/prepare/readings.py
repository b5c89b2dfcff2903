"""From a measured scan's readings to line integrals: masks, flats, darks and the log."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchct._findings import doubt, muted, note
from torchct.corrections import BadCells
from torchct.corrections.filling import fill_masked
from torchct.io.contents import Contents, turned_like
from torchct.noise.detector import Detector, FlatField, air_counts, blank_counts
from torchct.noise.dose import at_fraction
from torchct.noise.estimation import estimate_noise
from torchct.noise.models import ExponentialNoise
from torchct.pipeline.config.sections import Mask
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.inputs.identify import Subject
from torchct.pipeline.inputs.limits import check_held
from torchct.pipeline.inputs.read import Source
from torchct.pipeline.prepare.counts import CountChain
from torchct.pipeline.prepare.dose import FewerPhotons, say_lowered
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
    stream = Stream(subject.count, partial(_read, contents, settings.torch_dtype)).then(masking)
    if subject.kind != "counts":
        if settings.counts or settings.noise.weights != "model":
            raise ValueError(
                f"{subject.name} holds line integrals, but these settings need counts."
            )
        return stream.then(filled), noise

    turn = stream.during(orbit.turn())
    field = flat_field(_live_row(turn) if orbit.has_depth else turn.middle(), source, contents)
    stream, chain = stream.then(ToPhotons(field)), _chain(field, settings)
    if fraction := settings.dose.fraction:
        say_lowered(fraction)
        stream = stream.then(FewerPhotons(fraction, chain.sigma, settings.seed))
        chain = replace(chain, photons=fraction * chain.photons)
        noise = noise and at_fraction(noise, fraction)
    stream = chain.after(stream, contents.shape)
    if orbit.axis == VIEWS and settings.counts:  # These stages would feel the ends of a piece.
        check_held(orbit.scan.shape, settings.read.max_gigabytes)
        stream = stream.held()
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
            note("mended", "NaN and infinite values were given weight 0.")
        usable[..., dead] = False
        if not self.may_lose_rows and not (is_usable := usable.flatten(1).any(1)).all():
            raise ValueError(
                f"Slice {block.first + int(is_usable.byte().argmin())} of {self.name} has no"
                " usable sample. Leave it out."
            )
        return replace(block, mask=usable)


def filled(block: Block) -> Block:
    return block if block.mask is None else replace(block, y=fill_masked(block.y, block.mask))


@dataclass(frozen=True)
class ToPhotons:
    """Turns readings into photons, and masks the cells that are dead in the flats."""

    field: FlatField

    @cached_property
    def _live(self) -> Tensor:
        return self.field.live()

    def __call__(self, block: Block) -> Block:
        live, mask = self._live[block.rows], block.mask
        if not live.all():
            mask = live.expand_as(block.y) if mask is None else mask & live
        photons = block.y - self.field.dark[block.rows].to(block.y)
        return replace(block, y=photons.div_(self.field.units_per_photon.item()), mask=mask)


@torch.no_grad()
def flat_field(middle: Block, source: Source, contents: Contents) -> FlatField:
    """Return the flat field. The scan's own noise gives its gain, as flats may be averages."""
    raw, (rows, _, channels) = filled(middle).y, (1, *contents.shape)[-3:]
    flats = _fields(source.flats, contents.flats, contents)
    darks = _fields(source.darks, contents.darks, contents)
    if flats is None:
        doubt("With no read.flats, the brightest channels stand for air.")
        brightest = raw[0].median(0).values.topk(max(1, channels // 50)).values.median()
        flats = brightest.expand(1, rows, channels)

    unit = FlatField(flats, darks, 1.0)
    if dead := int((~unit.live()).sum()):
        note("mended", f"Cells that are dead in the flats were given weight 0: {dead}.")
    air = blank_counts(unit.detector(), unit.air)
    own_air = air[middle.rows]
    y = (own_air / (raw - unit.dark[middle.rows]).maximum(1e-5 * own_air)).log()
    try:
        f = (source.noise or _noise_of_sound_cells(y, middle.mask)).f
        units = float((torch.as_tensor(f).cpu() * own_air).median())
    except ValueError:  # noise-free data
        units = 1e-7 * float(air.median())
    return FlatField(flats, darks, units)


def _noise_of_sound_cells(y: Tensor, mask: Tensor | None) -> ExponentialNoise:
    with muted():
        y, mask = BadCells()(y, mask)
    return estimate_noise(y, mask=mask)


def _chain(field: FlatField, settings: Settings) -> CountChain:
    photons = blank_counts(field.detector(), field.air)
    if crosstalk := settings.detector.leak():
        photons = photons / air_counts(Detector(1.0, crosstalk=crosstalk), photons)
    return CountChain(settings, photons.to(settings.torch_dtype), field.detector().sigma)


def _fields(given: Tensor | None, own: Tensor | None, contents: Contents) -> Tensor | None:
    """Return flats or darks as (repeats, rows, channels). Given ones win over the file's own."""
    rows, _, channels = (1, *contents.shape)[-3:]
    if (repeats := own if given is None else given) is None:
        return None
    if repeats.ndim == 3 and repeats.shape[0] == rows != repeats.shape[1]:
        repeats = repeats.transpose(0, 1)
    is_other_height = repeats.ndim == 3 and repeats.shape[1] != rows
    if repeats.shape[-1] != channels or repeats.numel() % (rows * channels) or is_other_height:
        raise ValueError(
            f"Flats and darks must be (repeats, {rows}, {channels}), not {tuple(repeats.shape)}."
        )
    repeats = repeats.reshape(-1, rows, channels).nan_to_num(0, 0, 0)
    return repeats if given is None else turned_like(contents, repeats)
