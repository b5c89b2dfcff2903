"""Step 3, for a measured scan: mask what is unusable, take the log, mend, and find the axis."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchct._findings import doubt, gathering, muted, note
from torchct.corrections import BadCells
from torchct.corrections.filling import fill_masked
from torchct.geometry.cone import binned, row_at
from torchct.geometry.scans import FanBeam
from torchct.geometry.values import detached
from torchct.geometry.volumetric import AnyScan
from torchct.io.contents import Contents, turned_like
from torchct.noise.detector import Detector, FlatField, air_counts, blank_counts
from torchct.noise.dose import at_fraction
from torchct.noise.estimation import estimate_noise
from torchct.noise.models import ExponentialNoise
from torchct.pipeline.align import aligned, tilt
from torchct.pipeline.binning import binned_noise, binned_stack
from torchct.pipeline.cone_axis import aligned_cone
from torchct.pipeline.counts import CountChain
from torchct.pipeline.dose import FewerPhotons, say_lowered, with_dose
from torchct.pipeline.frame import frame
from torchct.pipeline.identify import Subject
from torchct.pipeline.limits import check_held
from torchct.pipeline.mend import (
    once_aligned,
    outliers,
    unshading,
    with_pilot,
    without_shared_drift,
)
from torchct.pipeline.panel import with_sound_panel
from torchct.pipeline.read import Source
from torchct.pipeline.sections import Correct, Mask
from torchct.pipeline.settings import Settings
from torchct.pipeline.stack import Acquisition, Slices, Stack, Step


def correct(source: Source, subject: Subject, settings: Settings) -> Acquisition:
    contents, noise, from_counts = subject.contents, source.noise, subject.kind == "counts"
    assert contents is not None
    if any(n >= contents.shape[-1] for n in settings.mask.channels):
        raise ValueError(f"mask.channels must list channels from 0 to {contents.shape[-1] - 1}.")
    readings = Readings(contents, settings.torch_dtype, range(contents.shape[-2]))
    masking = MaskSamples(subject.name, settings.mask, may_lose_rows=bool(subject.cone))
    stack = Stack(subject.count, readings).then(masking)
    if from_counts:
        field = flat_field(_live_row(stack) if subject.cone else stack.middle(), source, contents)
        stack, chain = stack.then(ToPhotons(field)), _chain(field, settings)
        if fraction := settings.dose.fraction:
            say_lowered(fraction)
            stack = stack.then(FewerPhotons(fraction, chain.sigma, settings.seed))
            chain = replace(chain, photons=fraction * chain.photons)
            noise = noise and at_fraction(noise, fraction)
        stack, noise = chain.after(stack, contents.shape), noise or chain.noise()
        if subject.helix and settings.counts:  # these stages would feel a window's ends
            check_held(subject.helix, settings.read.max_gigabytes)
            stack = stack.held()
    elif settings.counts or settings.noise.weights != "model":
        raise ValueError(f"{subject.name} holds line integrals, but these settings need counts.")
    else:
        stack = stack.then(filled)

    if subject.cone:
        stack = with_sound_panel(stack, seeks=bool(settings.correct.cells))
    if (size := settings.read.binning) > 1:
        if not subject.cone or size > min(subject.cone.rows, subject.cone.channels):
            raise ValueError(
                "read.binning is for a cone, with at least that many rows and channels."
            )
        stack, noise = (
            binned_stack(stack, size),
            noise and binned_noise(noise, size, contents.shape[-1]),
        )
        geometry = replace(subject.geometry, binning=(size, subject.cone.channels % size))
        subject = replace(subject, scan=binned(subject.cone, size), geometry=geometry)
    elif isinstance(subject.scan, FanBeam) and subject.count > 1:
        note(
            "found",
            "The rows were taken as separate fans. If they are a flat panel's, that is wrong away"
            " from the middle: state geometry.beam=cone and geometry.row_pitch.",
        )

    offset = None
    if subject.helix is None:
        if from_counts and source.flats is None and contents.flats is None:
            stack = stack.then(unshading(settings.correct, subject.turn))
        stack, scan, offset = _mended(stack, subject, settings.correct)
        subject = replace(subject, scan=scan)
    elif subject.geometry.settings.offset == "auto":
        raise ValueError("The offset of a helical scan cannot be found. State geometry.offset.")
    grid, volume, placement = frame(subject, settings)
    known = subject.turn, grid, placement, stack, noise, subject.helix, from_counts, offset
    acquisition = Acquisition(*known, is_measured=True, cone=subject.cone, volume=volume)
    return acquisition if from_counts else with_dose(acquisition, contents, settings)


def _mended(
    stack: Stack, subject: Subject, settings: Correct
) -> tuple[Stack, AnyScan, float | None]:
    """With the scan that fits the data, and its offset if that was found."""
    # In the source's plane alone are a cone's opposite rays the same line.
    raw = with_pilot(replace(stack, pilot=row_at(subject.cone, 0)) if subject.cone else stack)
    if subject.cone:
        stack = raw.then(outliers(replace(settings, drift=False), subject.turn))
        stack = without_shared_drift(stack, settings, subject.turn)
    else:
        stack = raw.then(outliers(settings, subject.turn))
    stack = clean = stack.held() if stack.count == 1 else stack
    if not all((settings.cells, settings.zingers, settings.views, settings.drift)):
        # Defects that are to stay in the image must still not mislead the search.
        clean = stack.then(partial(_quietly, outliers(Correct(), subject.turn)))
    if subject.cone:
        cone, is_found = aligned_cone(raw, clean, subject.cone, subject.geometry)
        stack = stack.then(once_aligned(settings, detached(cone).fan()))
        return stack, cone, subject.geometry.as_stated(float(cone.offset)) if is_found else None
    scan, is_found = aligned(clean.middle().y[0], subject.turn, subject.geometry)
    follows = subject.geometry.finds_offset and stack.count > 1 and settings.tilt
    untilt = tilt(stack, scan, force=settings.tilt is True) if follows else None
    stack = stack.then(once_aligned(settings, detached(scan)), *[untilt] if untilt else [])
    return stack, scan, float(scan.offset) if is_found else None


def _live_row(counts: Stack) -> Slices:
    """Near the middle, where a tiled panel may have a gap."""
    rows = (min(max(counts.leader + step, 0), counts.count - 1) for step in (-4, 0, 4))
    return sorted((filled(counts.load(n, n + 1)) for n in rows), key=lambda row: row.y.sum())[1]


def _quietly(step: Step, slices: Slices) -> Slices:
    with gathering():
        return step(slices)


@dataclass(frozen=True)
class Readings:
    contents: Contents
    dtype: torch.dtype
    views: range

    def during(self, views: range) -> "Readings":
        return replace(self, views=self.views[views.start : views.stop])

    def __call__(self, rows: slice) -> Slices:
        views = slice(self.views.start, self.views.stop)
        values = self.contents.values(rows.start, rows.stop, views=views, dtype=self.dtype)
        return Slices(values.view(-1, *values.shape[-2:]), rows.start, first_view=views.start)


@dataclass(frozen=True)
class MaskSamples:
    name: str
    settings: Mask
    may_lose_rows: bool

    def __call__(self, slices: Slices) -> Slices:
        dead = list(self.settings.channels)
        if not dead and slices.y.sum().isfinite():
            return slices
        usable = slices.y.isfinite()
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
                f"Slice {slices.first + int(is_usable.byte().argmin())} of {self.name} has no"
                " usable sample. Leave it out."
            )
        return replace(slices, mask=usable)


def filled(slices: Slices) -> Slices:
    return slices if slices.mask is None else replace(slices, y=fill_masked(slices.y, slices.mask))


@dataclass(frozen=True)
class ToPhotons:
    """Cells that are dead in the flats are masked."""

    field: FlatField

    def __call__(self, slices: Slices) -> Slices:
        live, mask = self.field.live()[slices.rows], slices.mask
        if not live.all():
            mask = live.expand_as(slices.y) if mask is None else mask & live
        photons = slices.y - self.field.dark[slices.rows].to(slices.y)
        return replace(slices, y=photons.div_(self.field.units_per_photon.item()), mask=mask)


@torch.no_grad()
def flat_field(middle: Slices, source: Source, contents: Contents) -> FlatField:
    """The scan's own noise says how many photons a unit is: flats may be averages, or single."""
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
    """Flats or darks (repeats, rows, channels). Those that are given win over the file's own."""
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
