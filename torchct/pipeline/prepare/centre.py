"""The geometry of a measured scan, checked against its data: the centre and its tilt."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchct._findings import doubt, note
from torchct.corrections.centre import NO_CENTRE, Centre, find_centre
from torchct.corrections.shifting import shifted, shifted_to_nearest
from torchct.geometry.scans import Scan
from torchct.geometry.values import detached
from torchct.pipeline.inputs.geometry import KnownGeometry
from torchct.pipeline.prepare.defects import LEAST_SIGNAL, probed_rows, signal
from torchct.pipeline.prepare.turning import Opinion, Row, turned
from torchct.pipeline.stream import Block, Stream

# All in channels. A smaller offset is within the search's bias, and 0 projects faster.
_NO_OFFSET = 0.1
_UNSURE = 0.35
_STATED_WITHIN = 1.0
_LEAST_TILT = 0.3  # at a volume's ends

_TILT_SLICES = 7


def aligned(
    pilot: Row, others: Iterable[Row], scan: Scan, geometry: KnownGeometry
) -> tuple[Scan, bool]:
    """Return the scan with its open arc and offset settled, and whether the offset was found.

    The `others` are read only if the pilot row leaves a doubt.
    """
    fixed, is_open = detached(scan), geometry.finds_offset
    try:
        opinion = Opinion.of(pilot, fixed)
    except ValueError as error:
        if is_open:
            _no_centre(str(error), fixed, geometry)
        return scan, False
    scan, centres = turned(opinion, others, scan, geometry)
    centre = _pooled(centres)
    if not is_open:
        if not geometry.aligns:  # It is checked once the views are aligned.
            check_stated(centre, float(fixed.offset), geometry)
        return scan, False
    if not centre.is_sound:
        _no_centre(NO_CENTRE, fixed, geometry)
        return scan, False
    offset = 0.0 if abs(centre.offset) < _NO_OFFSET else round(centre.offset, 2)
    note(
        "found",
        f"Opposite views agree best at an offset of {geometry.as_stated(offset):g} channels, give"
        f" or take {max(centre.error * geometry.binning[0], 0.01):.2f}.",
    )
    if centre.error > _UNSURE and not centre.is_misfit:
        doubt("The data are too noisy to place the centre well. State geometry.offset if you can.")
    return replace(scan, offset=offset), True


def _pooled(centres: list[Centre]) -> Centre:
    """Return the first row's centre if it is sure, since the axis may be tilted; else a mean."""
    first, sound = centres[0], [centre for centre in centres if centre.is_sound]
    if (first.is_sound and first.error <= _UNSURE) or not sound:
        return first
    sound = [centre for centre in sound if not centre.is_misfit] or sound
    offsets, errors = np.array([(c.offset, max(c.error, 1e-3)) for c in sound]).T
    offset = np.average(offsets, weights=errors**-2)
    scatter = max(float(np.mean(((offsets - offset) / errors) ** 2)), 1)
    error = (scatter / np.sum(errors**-2)) ** 0.5
    return replace(sound[0], offset=float(offset), error=float(error))


def other_rows(stream: Stream) -> Iterator[Row]:
    """Yield the probed rows beside the pilot that hold something."""
    for n in probed_rows(stream)[1:]:
        if signal(block := stream.load(n, n + 1)) > LEAST_SIGNAL:
            yield Row(block.y[0])


def _no_centre(reason: str, scan: Scan, geometry: KnownGeometry) -> None:
    if geometry.settings.offset == "auto":
        raise ValueError(reason)
    doubt(f"{reason} It is taken as {geometry.as_stated(round(scan.offset, 2)):g}.")


def check_stated(centre: Centre, offset: float, geometry: KnownGeometry) -> None:
    is_clear = centre.is_sound and not centre.is_misfit
    if is_clear and abs(centre.offset - offset) > _STATED_WITHIN + 4 * centre.error:
        doubt(
            f"The offset is given as {geometry.as_stated(offset):g} channels, but opposite views"
            f" agree best at {geometry.as_stated(centre.offset):.2f}. Pass geometry.offset=auto to"
            " take that."
        )


@dataclass(frozen=True)
class Untilt:
    """Brings each slice to the pilot's offset, from which its own differs by `slope` a slice."""

    slope: float
    pilot: int

    def __call__(self, block: Block) -> Block:
        shifts = self.slope * (self.pilot - block.first - torch.arange(len(block.y)).double())
        moved = block.map(lambda t: shifted_to_nearest(t, shifts))
        return block.mixed(replace(moved, y=shifted(block.y, shifts)), lambda t: shifted(t, shifts))


def offsets_slope(stream: Stream, scan: Scan) -> tuple[float, float] | None:
    """Fit a line through the centres of a few slices, and return its slope with its error."""
    found = []
    for n in np.unique(np.linspace(0, stream.count - 1, _TILT_SLICES).round().astype(int)).tolist():
        with suppress(ValueError):
            if signal(block := stream.load(n, n + 1)) > LEAST_SIGNAL:
                centre = find_centre(block.y[0], detached(scan))
                if centre.is_sound and not centre.is_misfit:
                    found.append((n, centre.offset, np.hypot(centre.error, _NO_OFFSET / 2)))
    if len(found) < 2:
        return None
    rows, offsets, errors = np.array(found).T
    line, covariance = np.polyfit(rows, offsets, 1, w=1 / errors, cov="unscaled")
    scatter = np.sum(((np.polyval(line, rows) - offsets) / errors) ** 2) / max(len(rows) - 2, 1)
    return float(line[0]), float(np.sqrt(covariance[0, 0] * max(scatter, 1)))


def tilt(stream: Stream, scan: Scan, force: bool) -> Untilt | None:
    if (line := offsets_slope(stream, scan)) is None:
        return None
    slope, error = line
    if not (
        force or (abs(slope) > 4 * error and abs(slope) * (stream.count - 1) / 2 > _LEAST_TILT)
    ):
        return None
    note(
        "mended",
        f"The axis is tilted: the offset changes by {slope:.3g} channels a slice. Each slice was"
        f" shifted to the offset of slice {stream.pilot_row}.",
    )
    return Untilt(slope, stream.pilot_row)
