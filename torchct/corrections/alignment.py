"""Each view's shifts, and the axis's tilts, from the data alone: projection matching.

It works coarse to fine. Motions that no data can show, those of the whole object at once, are held
at 0.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchct.corrections.tilts import Tilts, sees_one_side, tilts_in
from torchct.corrections.view_matching import BinnedViews
from torchct.geometry.nearest_circle import nearest_circle
from torchct.geometry.vector import VectorBeam, poses_of, shifted, with_views

FEWEST_VIEWS, FEWEST_CELLS = 16, 24
_TILTS_AT, _FEWEST_IF_CUT = 48, 32  # channels, or up to twice as many
_MOST_ROUNDS, _ROUNDS_MIXED, _SETTLED = 12, 6, 0.004  # The last is an RMS step, in binned cells.
_FAINTEST = 0.002  # of the detail along one direction, below which the other shows nothing
_GAINED = 0.85  # the most of the mismatch that a true wobble leaves
_FALSE_WOBBLE = 0.07  # binned cells RMS
_TILE = 8  # cells
_LEAST_JITTER, _LEAST_WOBBLE = 0.1, 0.25  # cells RMS, from view to view and in all


@dataclass(frozen=True)
class Alignment:
    """What was found. Whatever the data do not clearly show is 0.

    Attributes:
        shifts: of each view's detector, (views, 2) in channels and rows.
        errors: the typical uncertainty of those two, in cells.
        is_cut: whether the object is wider than the detector, which makes them less sure than that.
    """

    shifts: Tensor
    errors: tuple[float, float] = (0.0, 0.0)
    tilts: Tilts = field(default_factory=Tilts)
    is_cut: bool = False

    def __bool__(self) -> bool:
        return bool(self.shifts.any() or self.tilts)

    def applied(self, scan: VectorBeam) -> VectorBeam:
        return shifted(self.tilts.applied(scan), self.shifts)


@torch.no_grad()
def alignment(views: BinnedViews) -> Alignment:
    for_tilts = views.halvings(_TILTS_AT)[0]
    zeros = torch.zeros(views.y.shape[1], 2, dtype=torch.float64, device="cpu")
    found, views = Alignment(zeros), views.levelled()
    levels = views.halvings(_FEWEST_IF_CUT if any(views.is_cut) else FEWEST_CELLS)
    finest = levels[0]
    for level in levels:
        finer = _shifted(level, replace(found, shifts=_without_faint_wobble(finest, found.shifts)))
        has_streaks = level.scan.channels > len(zeros) and level.size < for_tilts.size
        if has_streaks and finer.errors[0] > found.errors[0]:
            break
        found, finest = finer, level
        if level.size == for_tilts.size:
            steadied = replace(for_tilts, y=for_tilts.steadied(slice(None), found.shifts))
            if tilts := tilts_in(steadied, is_shaken=True):
                found = _shifted(level, replace(found, tilts=tilts))
    is_clear = _is_clear(views, finest, found)
    return replace(found, shifts=found.shifts * is_clear, is_cut=any(views.is_cut))


def _without_faint_wobble(level: BinnedViews, shifts: Tensor) -> Tensor:
    """A coarse level finds false ones, which the finer levels would be slow to undo."""
    slow = level.smoothed(shifts)
    doubtful = (_FALSE_WOBBLE * level.size) ** 2 / slow.square().mean(0).clamp(min=1e-30)
    return shifts - slow * doubtful.clamp(max=1)


def _is_clear(views: BinnedViews, level: BinnedViews, found: Alignment) -> Tensor:
    """Return whether each direction has moved. Errors of the model can mimic a slow wobble."""
    shifts, chance = found.shifts, 2 * found.shifts.new_tensor(found.errors)
    whole, jitter = (t.square().mean(0).sqrt() for t in (shifts, shifts - views.smoothed(shifts)))
    jitters = jitter > chance.clamp(min=_LEAST_JITTER * max(1, views.size / 2))
    wobbles = whole > chance.clamp(min=_LEAST_WOBBLE * views.size)
    wobbles &= not any(views.is_cut)

    def mismatch(shifts: Tensor) -> float:
        seen, y = (level.steadied(half, shifts[half]) for half in level.halves)
        predicted = level.predicted(seen, *_scans(level, found))
        return level.detail(y - predicted).square_().mul_(level.window).sum().item()

    if (wobbles & ~jitters).any():
        wobbles &= mismatch(shifts * (wobbles | jitters)) < _GAINED * mismatch(shifts * jitters)
    return jitters | wobbles


def _scans(level: BinnedViews, found: Alignment) -> list[VectorBeam]:
    return [with_views(found.tilts.applied(level.scan, level.size), half) for half in level.halves]


def _shifted(level: BinnedViews, found: Alignment) -> Alignment:
    """Move each half in turn to where the other predicts it, by Newton's method."""
    scans, hidden = _scans(level, found), _hidden_motions(level.scan)
    errors, bias = torch.zeros_like(found.shifts), torch.zeros_like(found.shifts)

    def one_round(shifts: Tensor) -> tuple[Tensor, list[Tensor]]:
        moved, predicted = shifts.clone(), []
        for own, half in enumerate(level.halves):
            y, other = (level.steadied(h, moved[h]) for h in (half, level.halves[1 - own]))
            predicted.append(level.predicted(other, scans[1 - own], scans[own]))
            step, errors[half] = _step(level, y, predicted[own], moved[half] / level.size)
            moved[half] += (step - bias[half]) * level.size
        # Both halves may ask to move alike. Taking turns, they would leapfrog each other.
        bias.add_(moved - (moved := _visible(moved, hidden)), alpha=1 / level.size)
        return moved, predicted

    shifts, steady = one_round(found.shifts)
    # Those predictions have not moved, so any shift that they seem to have is the method's error.
    for own, half in enumerate(level.halves):
        again = level.predicted(steady[1 - own], scans[1 - own], scans[own])
        bias[half] = _step(level, steady[own], again, 0 * bias[half])[0]
    shifts, rounds = shifts - _visible(bias, hidden) * level.size, list[tuple[Tensor, Tensor]]()
    while len(rounds) < _MOST_ROUNDS:
        rounds.append((moved := one_round(shifts)[0], moved - shifts))
        before, shifts = shifts, _extrapolated(rounds[-_ROUNDS_MIXED:], level.size)
        if len(rounds) > 1 and (shifts - before).square().mean().sqrt() < _SETTLED * level.size:
            break
    typical = (errors.median(0).values * level.size).tolist()
    return replace(found, shifts=shifts, errors=(typical[0], typical[1]))


def _extrapolated(rounds: list[tuple[Tensor, Tensor]], size: int) -> Tensor:
    """Mix rounds' results so that their steps cancel (Anderson 1965).

    FBP absorbs most of a slow wobble into the object's outline, so each round finds little of it.
    """
    results, steps = (torch.stack(part).flatten(1) for part in zip(*rounds, strict=True))
    shares = steps[-1] @ torch.linalg.pinv(steps.diff(dim=0), rtol=1e-3)
    return (results[-1] - (shares @ results.diff(dim=0)).clamp(-size / 2, size / 2)).view(-1, 2)


def _step(level: BinnedViews, y: Tensor, predicted: Tensor, now: Tensor) -> tuple[Tensor, Tensor]:
    """Return each view's step, and its standard error, in binned cells.

    Along a direction in which a view shows little, its shift stays near 0.
    """
    sums = []
    for axis in (2,) if level.scan.rows is None else (2, 0):
        measured, expected = (level.detail(t, axis) for t in (y, predicted))
        own, other = (_slope(t, axis) for t in (measured, expected))
        # In this form, neither a lower contrast nor the streaks beside the object pull at all.
        pulls = (other * measured).addcmul_(own, expected, value=-1).mul_(level.window / 2)
        # Neighbours' errors are alike, so the sums of whole tiles give the variance.
        tiles = avg_pool2d(pulls.transpose(0, 1), _TILE, ceil_mode=True, divisor_override=1)
        bend = own.mul_(other).mul_(level.window).sum((0, 2))
        sums.append(torch.stack([tiles.sum((1, 2)), bend, tiles.square().sum((1, 2))]))
    pull, stiffness, variance = pad(torch.stack(sums, -1).double(), (0, 2 - len(sums)))
    usual = stiffness.median(0).values
    stiffness = stiffness.maximum(usual / 2).clamp(min=1e-30)
    variance = variance.where(usual > _FAINTEST * usual.max(), (1e3 * stiffness) ** 2)
    damping = variance / stiffness / now.square().mean(0).clamp(min=1)
    step = (pull - damping * now) / (stiffness + damping)
    return step.clamp(-1, 1), (variance.sqrt() / stiffness).clamp(max=1)


def _slope(y: Tensor, axis: int) -> Tensor:
    slope, inner = torch.zeros_like(y), y.shape[axis] - 2
    torch.sub(y.narrow(axis, 2, inner), y.narrow(axis, 0, inner), out=slope.narrow(axis, 1, inner))
    return slope.div_(2)


def _hidden_motions(scan: VectorBeam) -> Tensor:
    """Return an orthonormal basis of the shifts that only move the whole object.

    A detector that sees one side hardly shows a lasting offset either, so that is among them.
    """
    poses, axes = poses_of(scan), 2 if scan.rows is None else 3
    step = nearest_circle(scan).cone.row_width
    shadows = poses.shadows(step * pad(torch.eye(3).to(poses.up)[:axes], (0, 0, 1, 0)))[..., :2]
    offset = shadows.new_tensor([[sees_one_side(scan), 0]]).expand(len(shadows), 1, 2)
    motions = torch.cat([shadows[:, 1:] - shadows[:, :1], offset], 1)
    basis, sizes, _ = torch.linalg.svd(motions.mT.flatten(0, 1), False)
    return basis[:, sizes > 1e-6 * sizes[0]]


def _visible(shifts: Tensor, hidden: Tensor) -> Tensor:
    return shifts - (hidden @ (hidden.T @ shifts.flatten())).view_as(shifts)
