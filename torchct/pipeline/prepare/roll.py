"""A measured cone's roll and centre, checked against its data."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import avg_pool2d

from torchct._findings import doubt, muted, note
from torchct.corrections.centre import find_centre
from torchct.corrections.roll import Roll, fit_roll, half_band
from torchct.geometry.cone import MOST_ROLL, ConeBeam
from torchct.geometry.values import detached
from torchct.pipeline.inputs.geometry import KnownGeometry
from torchct.pipeline.prepare.centre import aligned, offsets_slope, other_rows
from torchct.pipeline.prepare.turning import Row
from torchct.pipeline.stream import Block, Stream

_BANDS = 5
_FIRST_ROLL = 0.01  # radians that the first bands allow for
_FEWEST_ROWS, _ROWS_IN_A_MEAN = 8, 48
_STEP, _MOST_STEEPNESS = 4, 0.1
# In cells, at the detector's ends.
_LEAST_ROLL, _UNSURE, _STATED_WITHIN = 0.15, 0.35, 1.0
_DEVIATIONS = 4


def aligned_cone(
    raw: Stream, mended: Stream, scan: ConeBeam, geometry: KnownGeometry
) -> tuple[ConeBeam, bool]:
    """Settle the roll, and then all that `aligned` does. `mended` is `raw` without its outliers."""
    scan = _with_roll(raw, mended, scan, geometry)
    fixed = detached(scan)
    # A roll moves the axis's shadow from row to row.
    shift = (
        fixed.row_positions()[mended.pilot_row].item() * math.tan(fixed.roll) / fixed.channel_pitch
    )
    fan = replace(fixed.fan(), offset=fixed.offset - shift)
    height = fixed.row_positions()[mended.pilot_row].item() / fixed.row_pitch
    pilot = Row(_level_row(mended, fixed).y[0], is_flat=abs(height) <= 1)
    found, is_found = aligned(pilot, _other_rows(mended), fan, geometry)
    if found == fan and not is_found:
        return scan, False
    offset = round(found.offset + shift, 2) if is_found else scan.offset
    return replace(scan, angles=found.angles, offset=offset), is_found


def _other_rows(stream: Stream) -> Iterator[Row]:
    """Yield first the mean of the rows, which holds a sample at any height as a fan would."""
    rows = range(0, stream.count, -(-stream.count // _ROWS_IN_A_MEAN))
    if len(rows) > 1:
        total = torch.zeros(())
        for n in rows:
            total = total + stream.load(n, n + 1).y[0].detach()
        yield Row(total / len(rows), is_flat=False, is_mean=True)
    yield from (replace(row, is_flat=False) for row in other_rows(stream))


def _level_row(stream: Stream, scan: ConeBeam) -> Block:
    """Return a row at right angles to the axis, through where the pilot row crosses that."""
    if scan.roll == 0:
        return stream.middle()
    half = half_band(scan, scan.roll)
    rows = range(max(0, stream.pilot_row - half), min(stream.count, stream.pilot_row + half + 1))
    band, channel = stream.load(rows.start, rows.stop).y.detach(), torch.arange(scan.channels)
    rise = scan.fan().channel_positions() * math.tan(scan.roll) / scan.row_pitch
    place = (stream.pilot_row - rows.start - rise).clamp(0, len(rows) - 1)
    below, above = (band[at.long(), :, channel].T for at in (place.floor(), place.ceil()))
    return Block(below.lerp(above, (place - place.floor()).to(band))[None])


def _with_roll(raw: Stream, mended: Stream, scan: ConeBeam, geometry: KnownGeometry) -> ConeBeam:
    fixed = replace(detached(scan), roll=0.0) if geometry.finds_roll else detached(scan)
    if scan.rows < _FEWEST_ROWS:
        return scan
    roll = _measured_roll(raw, mended, fixed, geometry.finds_roll)
    if geometry.finds_roll:
        return replace(scan, roll=_taken(roll, detached(scan), geometry.settings.roll == "auto"))
    if roll and _differs(roll, fixed, _STATED_WITHIN):
        doubt(
            f"The detector's roll is given as {fixed.roll:g} radians, but the data show"
            f" {roll.angle:.4f}. Pass geometry.roll=auto to take that."
        )
    return scan


@muted()
def _measured_roll(raw: Stream, mended: Stream, scan: ConeBeam, is_open: bool) -> Roll | None:
    roll = _by_rows(mended, scan)
    if not scan.full_circle:
        roll = roll if roll and _steepness(mended) < _MOST_STEEPNESS else None
    elif is_open or (roll and _differs(roll, scan, _STATED_WITHIN)):
        roll = _by_symmetry(raw, mended, scan, roll)
    return roll if roll and abs(roll.angle) <= MOST_ROLL else None


def _taken(roll: Roll | None, scan: ConeBeam, insists: bool) -> float:
    """Return the roll to use. If the data do not tell, it is what an unsure file says."""
    own, scan = round(float(scan.roll), 5), replace(scan, roll=0.0)
    taken = f"It is taken as {own:g}: state geometry.roll"
    if roll is None:
        if insists:
            raise ValueError("The data do not show the detector's roll. State geometry.roll.")
        doubt(f"The data do not show the detector's roll. {taken}.")
        return own
    angle = round(roll.angle, 5)
    is_unsure = _cells(roll.error, scan) > _UNSURE
    size = (
        f"{math.degrees(angle):.2f} degrees, give or take {max(math.degrees(roll.error), 0.01):.2f}"
    )
    if _differs(roll, scan, _LEAST_ROLL) or (insists and is_unsure):
        note("found", f"The detector is rolled by {size}: geometry.roll={angle:g} states it.")
        return angle
    if is_unsure:
        doubt(f"The roll is unsure, at {size}. {taken} if you can.")
    return own if is_unsure else 0.0


def _cells(angle: float, scan: ConeBeam) -> float:
    return angle * max(scan.rows, scan.channels) / 2


def _differs(roll: Roll, scan: ConeBeam, cells: float) -> bool:
    gap = abs(roll.angle - scan.roll)
    return gap > _DEVIATIONS * roll.error and _cells(gap, scan) > cells


def _by_rows(stream: Stream, scan: ConeBeam) -> Roll | None:
    """Find the roll from each row's own centre, which misleads if the object changes along z."""
    if (line := offsets_slope(stream, scan.fan())) is None:
        return None
    aspect = scan.channel_pitch / scan.row_pitch
    return Roll(math.atan(-line[0] * aspect), line[1] * aspect)


def _steepness(stream: Stream) -> float:
    """Return the power of the views' slope across rows, over that along them."""
    across = along = 0.0
    for first in np.linspace(0, stream.count - 1 - _STEP, _BANDS).round().astype(int).tolist():
        y = stream.load(first, first + _STEP + 1).y.detach()
        low, high = avg_pool2d(y[[0, -1]], (2, _STEP), ceil_mode=True)
        # Products of neighbouring views, so that the noise cancels.
        across += ((high - low)[1:] * (high - low)[:-1]).sum().item()
        along += (low.diff()[1:] * low.diff()[:-1]).sum().item()
    return across / along if along > 0 else math.inf


def _by_symmetry(raw: Stream, mended: Stream, scan: ConeBeam, first: Roll | None) -> Roll | None:
    with suppress(ValueError):
        scan = replace(scan, offset=find_centre(mended.middle().y[0], scan.fan(), True).offset)
    allowed = max(_FIRST_ROLL, 1.5 * abs(first.angle) if first else 0)
    while allowed < 2 * MOST_ROLL:
        half = min(half_band(scan, allowed), (scan.rows - 1) // 2)
        middles = np.unique(np.linspace(half, scan.rows - 1 - half, _BANDS + 2)[1:-1].round())
        bands = (range(int(n) - half, int(n) + half + 1) for n in middles)
        roll = fit_roll({rows: _mean_view(raw, rows) for rows in bands}, scan)
        if abs(roll.angle) <= allowed:
            return roll if math.isfinite(roll.error) else None
        allowed = 1.5 * abs(roll.angle)
    return None


def _mean_view(stream: Stream, rows: range) -> np.ndarray:
    means = [block.y.detach().mean(1) for block in stream.in_blocks(rows, 8)]
    return torch.cat(means).double().numpy()
