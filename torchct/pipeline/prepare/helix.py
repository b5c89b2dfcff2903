"""The checks and corrections that differ for a helix, since the object moves past its rows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchct._findings import muted
from torchct.corrections import BadCells, BlockedViews
from torchct.corrections.filling import fill_masked
from torchct.corrections.helix import HelicalOpposites, coarsened, doubt_geometry
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.values import detached
from torchct.pipeline.config.sections import Correct
from torchct.pipeline.orbit import Helix
from torchct.pipeline.prepare.defects import LEAST_SIGNAL, Axis, mending, signal
from torchct.pipeline.stream import Block, Step, Stream

_FEWEST_ROWS, _FEWEST_VIEWS = 3, 24


@torch.no_grad()
@muted()
def with_pilot_turn(helix: Helix, stream: Stream) -> Helix:
    """Choose settings on the turn nearest to the middle that shows something."""
    middle = (helix.turns - 1) // 2
    for number in sorted(range(helix.turns), key=lambda n: abs(n - middle)):
        if signal(stream.during(helix.turn(number)).middle()) >= LEAST_SIGNAL:
            return replace(helix, pilot_turn=number)
    return helix


@dataclass(frozen=True)
class Probe:
    """What the probed turns show.

    Attributes:
        turns: each one's data, `coarsened`.
        votes: for each cell (rows, 1, channels), the turns in which it looks bad.
    """

    turns: list[Tensor]
    votes: Tensor


@torch.no_grad()
@muted()
def probed(helix: Helix, stream: Stream, settings: Correct) -> Probe:
    """Read the probed turns once, for both the check of the geometry and the bad cells."""
    scan, turns = detached(helix.scan), []
    find = mending(settings, scan, {"cells": BadCells}, Axis.of(scan))
    votes = torch.zeros(stream.count, 1, scan.channels)
    for turn in helix.probed_turns():
        coarse = []
        for block in helix.in_blocks(stream, turn):
            coarse += [coarsened(block.y, scan)] if _can_be_checked(helix) else []
            if (usable := find(replace(block, mask=None)).mask) is not None:
                votes[block.rows] += ~usable.all(1, keepdim=True)
        turns.append(torch.cat(coarse) if coarse else torch.empty(0))
    return Probe(turns, votes)


def _can_be_checked(helix: Helix) -> bool:
    is_long_enough = len(helix.turn()) >= max(_FEWEST_VIEWS, helix.scan.views_per_turn)
    return is_long_enough and helix.scan.rows >= _FEWEST_ROWS


def check_helix(helix: Helix, probe: Probe) -> None:
    """Doubt the feed, the views a turn, the offset or the direction, if another fits far better."""
    if _can_be_checked(helix):
        doubt_geometry(HelicalOpposites(probe.turns, scan := detached(helix.scan)), scan)


def lasting_bad_cells(helix: Helix, probe: Probe, settings: Correct) -> Step:
    """Return the step for the bad cells that show in more than one of the probed turns.

    Within one turn, a bead that passes along the axis looks like a cell that fails for a while.
    """
    find = mending(settings, helix.scan, {"cells": BadCells}, Axis.of(helix.scan))
    is_sound = probe.votes < min(2, len(probe.turns))

    def step(block: Block) -> Block:
        if is_sound[block.rows].all() or (usable := find(block).mask) is None:
            return block
        return _masked(block, usable | is_sound[block.rows])

    return step


def views_blocked_in_all_rows(settings: Correct, scan: HelicalBeam) -> Step:
    """Return the step for blocked views, which it finds in the mean of the rows.

    In one row alone, a thin level part of the object comes and goes as a blockage would.
    """
    find = mending(settings, scan, {"views": BlockedViews})

    def step(block: Block) -> Block:
        mean = Block(block.y.mean(0, True), first_view=block.first_view)
        usable = find(mean).mask if settings.views else None
        return block if usable is None else _masked(block, usable.expand_as(block.y))

    return step


def _masked(block: Block, usable: Tensor) -> Block:
    mask = usable if block.mask is None else usable & block.mask
    return replace(block, y=fill_masked(block.y, mask), mask=mask)
