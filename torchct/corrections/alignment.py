"""Each view's shifts, and the axis's tilts, from the data alone: projection matching.

It works coarse to fine. Motions that no data can show, those of the whole object at once, are held
at 0.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchct.corrections.tilts import Tilts, tilts_in
from torchct.corrections.view_matching import BinnedViews
from torchct.geometry.nearest_circle import nearest_circle
from torchct.geometry.vector import VectorBeam, poses_of, shifted, with_views

FEWEST_VIEWS, FEWEST_CELLS = 16, 24
_TILTS_AT = 48  # channels, or up to twice as many
_MOST_ROUNDS, _ROUNDS_MIXED, _SETTLED = 12, 5, 0.005  # The last is an RMS step, in binned cells.
_FAINTEST = 0.002  # of the detail along one direction, below which the other shows nothing
_TILE = 8  # cells
_LEAST_JITTER, _LEAST_WOBBLE = 0.1, 0.25  # cells RMS, from view to view and in all


@dataclass(frozen=True)
class Alignment:
    """What was found. Whatever the data do not clearly show is 0.

    Attributes:
        shifts: of each view's detector, (views, 2) in channels and rows.
        errors: the typical uncertainty of those two, in cells.
    """

    shifts: Tensor
    errors: tuple[float, float] = (0.0, 0.0)
    tilts: Tilts = Tilts()

    def __bool__(self) -> bool:
        return bool(self.shifts.any() or self.tilts)

    def applied(self, scan: VectorBeam) -> VectorBeam:
        return shifted(self.tilts.applied(scan), self.shifts)


@torch.no_grad()
def alignment(views: BinnedViews) -> Alignment:
    every = torch.arange(views.y.shape[1], device="cpu")
    found = Alignment(torch.zeros(len(every), 2, dtype=torch.float64, device="cpu"))
    tilted = views.halvings(_TILTS_AT)[0].size
    for level in views.halvings(FEWEST_CELLS):
        found = _shifted(level, found)
        if level.size == tilted:
            tilts = tilts_in(replace(level, y=level.steadied(every, found.shifts)))
            found = _shifted(level, replace(found, tilts=tilts)) if tilts else found
    shifts, errors = found.shifts, found.shifts.new_tensor(found.errors)
    whole, jitter = (t.square().mean(0).sqrt() for t in (shifts, shifts - views.smoothed(shifts)))
    is_clear = (whole > _LEAST_WOBBLE * views.size) | (jitter > _LEAST_JITTER * views.size)
    return replace(found, shifts=shifts * (is_clear & (whole > 2 * errors)))


def _shifted(level: BinnedViews, found: Alignment) -> Alignment:
    """Move each half in turn to where the other predicts it, by Newton's method."""
    scans = [with_views(found.tilts.applied(level.scan, level.size), half) for half in level.halves]
    shifts, errors = found.shifts, torch.zeros_like(found.shifts)
    hidden, rounds = _hidden_motions(level.scan), list[tuple[Tensor, Tensor]]()
    bias = torch.zeros_like(shifts)
    for n in range(_MOST_ROUNDS):
        moved, steady = shifts.clone(), list[Tensor]()
        for own, half in enumerate(level.halves):
            y, other = (level.steadied(h, moved[h]) for h in (half, level.halves[1 - own]))
            steady.append(level.predicted(other, scans[1 - own], scans[own]))
            step, errors[half] = _step(level, y, steady[own], moved[half] / level.size)
            moved[half] += (step - bias[half]) * level.size
        if (
            n == 0
        ):  # The predictions have not moved, so what they seem to is the method's own error.
            for own, half in enumerate(level.halves):
                again = level.predicted(steady[1 - own], scans[1 - own], scans[own])
                bias[half] = _step(level, steady[own], again, bias[half])[0]
            shifts = _visible(moved - bias * level.size, hidden)
            continue
        rounds.append((moved := _visible(moved, hidden), moved - shifts))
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

    A view that shows little along some direction stays near 0 there, as if shifts were about a cell.
    """
    measured, expected = level.detail(y), level.detail(predicted)
    misfit, sums = _misfit(level, measured, expected), []
    for axis in (2,) if level.scan.rows is None else (2, 0):
        slope = _slope(expected, axis).mul_(level.window)
        # Neighbours' errors are alike, so the sums of whole tiles give the variance.
        tiles = avg_pool2d(
            (slope * misfit).transpose(0, 1), _TILE, ceil_mode=True, divisor_override=1
        )
        bend = slope.mul_(_slope(measured, axis)).sum((0, 2))
        sums.append(torch.stack([tiles.sum((1, 2)), bend, tiles.square().sum((1, 2))]))
    pull, stiffness, variance = pad(torch.stack(sums, -1).double(), (0, 2 - len(sums)))
    usual = stiffness.median(0).values
    stiffness = stiffness.maximum(usual / 2).clamp(min=1e-30)
    variance = variance.where(usual > _FAINTEST * usual.max(), (1e3 * stiffness) ** 2)
    damping = variance / stiffness / now.square().mean(0).clamp(min=1)
    step = (pull - damping * now) / (stiffness + damping)
    return step.clamp(-1, 1), (variance.sqrt() / stiffness).clamp(max=1)


def _misfit(level: BinnedViews, measured: Tensor, expected: Tensor) -> Tensor:
    """Return their difference, once the prediction has the contrast of the data."""
    weighted = (expected * level.window).flatten()
    scale = (weighted @ measured.flatten() / (weighted @ expected.flatten())).nan_to_num(0)
    return measured.sub(expected, alpha=scale.item())


def _slope(y: Tensor, axis: int) -> Tensor:
    slope, inner = torch.zeros_like(y), y.shape[axis] - 2
    torch.sub(y.narrow(axis, 2, inner), y.narrow(axis, 0, inner), out=slope.narrow(axis, 1, inner))
    return slope.div_(2)


def _hidden_motions(scan: VectorBeam) -> Tensor:
    """Return an orthonormal basis of the shifts that only move the whole object."""
    poses, axes = poses_of(scan), 2 if scan.rows is None else 3
    step = nearest_circle(scan).cone.row_width
    shadows = poses.shadows(step * pad(torch.eye(3).to(poses.up)[:axes], (0, 0, 1, 0)))[..., :2]
    basis, sizes, _ = torch.linalg.svd((shadows[:, 1:] - shadows[:, :1]).mT.flatten(0, 1), False)
    return basis[:, sizes > 1e-6 * sizes[0]]


def _visible(shifts: Tensor, hidden: Tensor) -> Tensor:
    return shifts - (hidden @ (hidden.T @ shifts.flatten())).view_as(shifts)
