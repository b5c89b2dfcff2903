"""A measured helix's geometry, checked against its data."""

from dataclasses import replace

import torch

from torchct._findings import doubt, muted
from torchct.corrections.helix import Guess, HelicalOpposites
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.values import detached
from torchct.pipeline.orbit import Helix
from torchct.pipeline.prepare.defects import LEAST_SIGNAL, signal
from torchct.pipeline.stream import Stream

_FEWEST_ROWS, _FEWEST_VIEWS = 3, 24
_CLEARLY = 1.6  # The mismatch of a wrong geometry is at least so many times that of the right one.
# A mismatch within these shares of the jitter and of the variance may be the right geometry's.
_OF_JITTER, _OF_VARIANCE = 0.25, 2e-4
_HOPELESS = 4.0, 0.1  # Beyond these shares, it is not.
_SAME_VALUE = 0.3  # The data give a feed only to within about this share.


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
    turns = dict.fromkeys(map(helix.turn, (None, helix.turns // 4, 3 * helix.turns // 4)))
    with muted():
        rays = HelicalOpposites((next(helix.mended(stream, turn)).y for turn in turns), scan)
    stated = rays.mismatch(rays.stated)
    allowed = _OF_JITTER * rays.jitter + _OF_VARIANCE * rays.variance
    if stated <= allowed:
        return
    rivals = rays.rivals()
    tried = ((rays.mismatch(g), key, g) for key, guesses in rivals.items() for g in guesses)
    least, key, guess = min(tried, key=lambda trial: trial[0])
    is_clear = stated > _CLEARLY * least + allowed
    is_at_an_end = key != "turning" and guess in (rivals[key][0], rivals[key][-1])
    if least > _HOPELESS[0] * rays.jitter + _HOPELESS[1] * rays.variance or (
        is_clear and is_at_an_end
    ):
        doubt(
            "Opposite rays of the helix disagree. Check geometry.views_per_turn, geometry.feed,"
            " geometry.offset and read.axes."
        )
    elif is_clear:
        doubt(
            f"Opposite rays of the helix disagree. They agree far better {_how(key, guess, scan)}"
        )


def _how(key: str, guess: Guess, scan: HelicalBeam) -> str:
    if key == "turning":
        return "if the scan turned the other way, or its channels are stored in reverse. Flip them."
    if key != "feed":
        stated, found = getattr(scan, key), getattr(guess, key)
        return f"with geometry.{key} near {found:.4g} than at {stated:g}. State the true value."
    if abs(guess.feed / scan.feed + 1) < _SAME_VALUE:
        return (
            "if the rows count against the table's direction. Flip the rows, or if the table moved"
            f" the other way, state geometry.feed={-scan.feed:g}."
        )
    text = f"with geometry.feed near {guess.feed:.3g} mm a turn than at {scan.feed:g}."
    from_pitch = scan.feed * scan.rows * scan.row_width
    if abs(abs(guess.feed / from_pitch) - 1) < _SAME_VALUE:
        feed = abs(from_pitch) if guess.feed > 0 else -abs(from_pitch)
        return f"{text} If that is the pitch, state geometry.feed={feed:.4g}."
    return f"{text} State the true value."
