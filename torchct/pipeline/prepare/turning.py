"""How far and which way a scan turned, judged on the rows that can show it."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

from torch import Tensor

from torchct._findings import doubt, muted, note
from torchct.corrections import BadCells
from torchct.corrections.arc import Rival, arc_of, repeating_arc, rival_arc
from torchct.corrections.centre import Centre, find_centre
from torchct.geometry.scans import FanBeam, Scan
from torchct.geometry.values import detached
from torchct.geometry.volumetric import ViewOrder
from torchct.pipeline.inputs.geometry import KnownGeometry

_PLAIN = 20  # A row whose views differ by so many times their noise needs no second opinion.
_SILENT = 0.2  # The vote of a row that fits the angles, since it may fit the others as well.
_SLANTED = 0.03  # The vote of a row outside the source's plane.
_OVER_A_TURN = 370  # degrees
_DISAGREE = "Rays along the same line disagree, whatever the centre"
_CHECK = "Check the angles, the distances, the channel pitch and read.axes."


@dataclass(frozen=True)
class Row:
    """A sinogram. It `is_flat` if its opposite rays are the same line, unlike most of a cone's.

    A mean of a cone's rows comes close to that. One of them alone may favour the wrong direction.
    """

    y: Tensor
    is_flat: bool = True
    is_mean: bool = False


@dataclass(frozen=True)
class Opinion:
    """How well a row fits the angles, and any that it prefers."""

    row: Row
    centre: Centre
    rival: Rival | None

    @classmethod
    def of(cls, row: Row, scan: Scan) -> "Opinion":
        centre = find_centre(row.y, scan)
        if centre.is_misfit or not centre.is_sound:
            row, centre = _without_weak_cells(row, scan, centre)
        return cls(row, centre, rival_arc(row.y, scan, centre) if centre.shows_turning else None)

    @property
    def prefers(self) -> float | None:
        """The arc that fits clearly better, in degrees."""
        return self.rival.degrees if self.rival and self.rival.wins else None

    @property
    def agrees(self) -> bool:
        return self.prefers is None and not self.centre.is_misfit


def _without_weak_cells(row: Row, scan: Scan, centre: Centre) -> tuple[Row, Centre]:
    """Search again without faintly bad cells, which can hide the centre, and take a better fit."""
    with muted(), suppress(ValueError):
        order = ViewOrder.of(scan)
        cleaned = order.unsort(BadCells(force=True)(order.sort(row.y))[0])
        if (found := find_centre(cleaned, scan)).is_sound and found.mismatch < centre.mismatch / 2:
            return replace(row, y=cleaned), found
    return row, centre


def turned(
    pilot: Opinion, others: Iterable[Row], scan: Scan, geometry: KnownGeometry
) -> tuple[Scan, list[Centre]]:
    """Return the scan with its open arc settled, and the centres of the rows that were asked."""
    asked, fixed = [pilot], detached(scan)
    is_plain = pilot.row.is_flat and pilot.centre.movement > _PLAIN * pilot.centre.jitter
    if not (pilot.agrees and is_plain):
        asked += _opinions(others, fixed)
    telling = [opinion for opinion in asked if opinion.centre.shows_turning]
    rival = _elected(telling)
    if (
        rival
        and geometry.finds_direction
        and (geometry.assumes_arc or _only_reverses(rival, fixed))
    ):
        # An arc would lose a file's own first angle.
        rest = f": {_cure(rival)} states it" if geometry.assumes_arc else ", with the file's angles"
        note("found", f"{_how_it_turned(rival)} That was taken{rest}.")
        if geometry.assumes_arc and (
            longer := repeating_arc(pilot.row.y, rival.scan, rival.centre)
        ):
            _ask_about(longer)
        centres = (_centre_by(rival, opinion) for opinion in asked)
        return replace(scan, angles=rival.scan.angles), list(chain.from_iterable(centres))
    if geometry.aligns:  # Views that moved disagree with any angles, so those are checked later.
        return scan, [opinion.centre for opinion in asked]
    if rival:
        _doubt_for(rival)
    elif telling and not any(opinion.agrees for opinion in telling):
        _object_to_angles(telling, scan, geometry)
    elif geometry.assumes_arc and telling and all(opinion.rival for opinion in telling):
        rivals = [opinion.rival for opinion in telling if opinion.rival]
        _ask_about(rivals[0])
        if abs(rivals[0].degrees) > _OVER_A_TURN:  # The axis is the same, and these show it best.
            return scan, [rival.centre for rival in rivals]
    elif geometry.finds_direction and not telling:
        note("found", "No row that was tried changes as it turns, so the angles were not checked.")
    return scan, [opinion.centre for opinion in asked]


def check_angles(row: Row, scan: Scan) -> Centre | None:
    """Doubt the angles of a scan whose geometry is settled, and return the centre that it shows."""
    try:
        opinion = Opinion.of(row, scan)
    except ValueError:
        return None
    if opinion.rival and opinion.prefers:
        _doubt_for(opinion.rival)
    elif opinion.centre.shows_turning and not opinion.agrees and row.is_flat:
        doubt(f"{_DISAGREE}. {_CHECK}")
    return opinion.centre


def _doubt_for(rival: Rival) -> None:
    doubt(f"The angles do not fit the data. {_how_it_turned(rival)} Try {_cure(rival)}.")


def _opinions(rows: Iterable[Row], scan: Scan) -> Iterator[Opinion]:
    for row in rows:
        with suppress(ValueError):
            yield Opinion.of(row, scan)


def _elected(telling: list[Opinion]) -> Rival | None:
    """Return the other angles that the most telling rows prefer, over those that want no change."""

    def weight(opinion: Opinion) -> float:
        plainness = min(opinion.centre.movement / max(opinion.centre.jitter, 1e-30), _PLAIN) - 1
        return plainness * (1 if opinion.row.is_flat or opinion.row.is_mean else _SLANTED)

    def votes(degrees: float) -> float:
        alike = (o for o in telling if o.prefers and abs(o.prefers / degrees - 1) < 0.02)
        return sum(map(weight, alike))

    best = max((o for o in telling if o.prefers), key=lambda o: votes(o.prefers or 1), default=None)
    against = sum(weight(opinion) for opinion in telling if opinion.agrees) * _SILENT
    return best.rival if best and votes(best.prefers or 1) > against else None


def _only_reverses(rival: Rival, scan: Scan) -> bool:
    return rival.is_reversed and abs(rival.degrees) < 1.02 * abs(arc_of(scan))


def _centre_by(rival: Rival, opinion: Opinion) -> Iterator[Centre]:
    with suppress(ValueError):
        yield rival.centre if opinion.rival is rival else find_centre(opinion.row.y, rival.scan)


def _how_it_turned(rival: Rival) -> str:
    if abs(rival.degrees) > _OVER_A_TURN:
        return f"The views repeat, and opposite rays agree, if they span {rival.degrees:g} degrees."
    if rival.is_reversed:
        way = "clockwise" if rival.degrees < 0 else "anticlockwise"
        return (
            f"Opposite rays agree far better if the scan turned {way}, or its detector is mirrored."
        )
    return f"Opposite rays agree far better if the views span {abs(rival.degrees):g} degrees."


def _cure(rival: Rival) -> str:
    return f"geometry.arc_degrees={rival.degrees:g}"


def _ask_about(rival: Rival) -> None:
    if abs(rival.degrees) > _OVER_A_TURN:
        why = "The views repeat, as those of a symmetric object or of several turns do"
        doubt(f"{why}. If the scan made several, state {_cure(rival)}.")
    else:
        why = "The views fit half a turn, which was taken, and a whole one about as well"
        doubt(f"{why}. If the scan made a whole one, state {_cure(rival)}.")


def _object_to_angles(telling: list[Opinion], scan: Scan, geometry: KnownGeometry) -> None:
    if not any(opinion.row.is_flat for opinion in telling):
        if geometry.finds_direction:
            doubt(
                "The rows in the source's plane do not show how the scan turned, and the others"
                " leave it open. Check the direction and geometry.arc_degrees."
            )
    elif not geometry.assumes_arc:
        doubt(f"{_DISAGREE}. {_CHECK}")
    else:
        is_fan = isinstance(scan, FanBeam)
        usual = "a whole turn, either way" if is_fan else "half a turn or a whole one"
        raise ValueError(
            f"{_DISAGREE}, so the views do not span {usual}. State geometry.arc_degrees, negative"
            " if clockwise, or geometry.angles."
        )
