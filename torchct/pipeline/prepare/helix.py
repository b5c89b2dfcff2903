"""The checks and corrections that differ for a helix, since the object moves past its rows."""

from dataclasses import replace

import torch
from torch import Tensor

from torchct._findings import muted
from torchct.corrections import BadCells, BlockedViews
from torchct.corrections.filling import fill_masked
from torchct.corrections.helix import HelicalOpposites, doubt_geometry
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.values import detached
from torchct.pipeline.config.sections import Correct
from torchct.pipeline.orbit import Helix
from torchct.pipeline.prepare.defects import LEAST_SIGNAL, mending, signal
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


@torch.no_grad()
def check_helix(helix: Helix, stream: Stream) -> None:
    """Doubt the feed, the views a turn, the offset or the direction, if another fits far better."""
    scan = detached(helix.scan)
    if scan.rows < _FEWEST_ROWS or len(helix.turn()) < max(_FEWEST_VIEWS, scan.views_per_turn):
        return
    turns = helix.probed_turns()
    with muted():
        rays = HelicalOpposites((next(helix.mended(stream, turn)).y for turn in turns), scan)
    doubt_geometry(rays, scan)


@torch.no_grad()
def lasting_bad_cells(helix: Helix, stream: Stream, settings: Correct) -> Step:
    """Return the step for the bad cells that show in more than one of the probed turns.

    Within one turn, a bead that passes along the axis looks like a cell that fails for a while.
    """
    find, turns = mending(settings, helix.scan, {"cells": BadCells}), helix.probed_turns()
    votes = torch.zeros(stream.count, 1, helix.scan.channels)
    with muted():
        for turn in turns if settings.cells else ():
            for block in stream.during(turn).in_blocks(range(stream.count), helix.rows_at_once):
                if (usable := find(replace(block, mask=None)).mask) is not None:
                    votes[block.rows] += ~usable.all(1, keepdim=True)
    is_sound = votes < min(2, len(turns))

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
        usable = find(Block(block.y.mean(0, True))).mask if settings.views else None
        return block if usable is None else _masked(block, usable.expand_as(block.y))

    return step


def _masked(block: Block, usable: Tensor) -> Block:
    mask = usable if block.mask is None else usable & block.mask
    return replace(block, y=fill_masked(block.y, mask), mask=mask)
