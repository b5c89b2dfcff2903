"""Sweeps of coordinate descent, by the compiled kernels."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchct.geometry.vector import is_batch
from torchct.kernels.tables import Field
from torchct.kernels.threads import in_parallel
from torchct.objectives.problem import Problem, add_up
from torchct.objectives.roughness import Roughness
from torchct.objectives.terms import Term
from torchct.operators.differences import Offset
from torchct.operators.maps import Identity, item_axes
from torchct.operators.plans.columns import columns_of, sweep_order
from torchct.operators.projector import Projector
from torchct.solvers.accuracy import AgainstNoise
from torchct.solvers.running_roughness import rows_of
from torchct.solvers.solution import Iterate, Solution, Steps, Stopping, follow


def coordinate_descent(
    problem: Problem, start: Tensor, stopping: Stopping, nonnegative: bool, relaxation: float
) -> Solution:
    operator = problem.terms[0].map
    if not isinstance(operator, Identity | Projector):
        raise ValueError(
            "CoordinateDescent needs the operator's columns, which it knows only for the identity"
            " and a Projector. Use ConjugateGradient."
        )
    if item_axes(operator) > 2:
        raise ValueError(
            f"CoordinateDescent does not take a {type(operator.scan).__name__}. Use"  # type: ignore[union-attr]
            " ConjugateGradient; with nonnegative=True it keeps x >= 0."
        )
    if is_batch(getattr(operator, "scan", None)):
        raise ValueError(
            "CoordinateDescent takes one geometry for all items. Use ConjugateGradient."
        )
    if not isinstance(problem.terms[1], Roughness):
        raise ValueError(
            "CoordinateDescent needs a Penalty that defines only its potential, not a module with"
            " its own forward. Use ConjugateGradient; with nonnegative=True it keeps x >= 0."
        )
    least = 0.0 if nonnegative else -math.inf
    x = start.clamp(min=least).contiguous()
    return follow(_steps(problem, x, least, float(relaxation), stopping.share), problem, stopping)


def _steps(
    problem: Problem, x: Tensor, least: float, relaxation: float, share: float | None
) -> Steps:
    """Each sweep descends parabolas that lie above the potential, and touch it at the start."""
    fit, roughness, *_ = problem.terms
    assert isinstance(roughness, Roughness)
    offsets, power = roughness.map.offsets, roughness.power
    lattice = _Lattice(x.shape, offsets)
    sweeper = _Tiles(fit, fit.map, x, offsets) if isinstance(fit.map, Projector) else None
    own_terms = [term for term in problem.terms if isinstance(term.map, Identity)]

    def fitted() -> Tensor:
        return x if sweeper is None else sweeper.projection

    def mapped() -> list[Tensor]:
        return [fitted(), *(term.map(x) for term in problem.terms[1:])]

    def cost() -> Tensor:
        return problem.cost(mapped())

    couplings, unknown = None, x.new_full((*problem.batch, *[1] * problem.axes), math.inf)
    noise = None if share is None else AgainstNoise(problem, share, _spread(problem, mapped()))
    moving = yield Iterate(x, cost, unknown, None if noise is None else unknown)
    while True:
        before = x if noise is None else x.clone()
        if couplings is None or power is None:
            stiffness = roughness.model(roughness.map(x))[1] if power is None else roughness.weights
            couplings = rows_of(stiffness.expand(len(offsets), *x.shape))
        weights, targets, growth = _merged_parabola(own_terms, x)
        growth = growth.expand(x.shape if growth.ndim > 1 else (1, x.shape[-1]))
        own = rows_of(weights.expand_as(x)), rows_of(targets.expand_as(x)), rows_of(growth)
        field = Field(*own, couplings, *lattice.neighbours, power or 2.0, least, relaxation)
        moving_rows = moving.expand(*x.shape[:-1], 1).flatten().numpy()
        squares = np.zeros(len(moving_rows))
        (sweeper or lattice).sweep(rows_of(x), field, moving_rows, squares)
        norm = problem.total(torch.from_numpy(squares).view(*x.shape[:-1], 1)).sqrt()
        error = None
        if noise is not None:
            moved = problem.norm(before.sub_(x))
            error = noise.error(x, moved, moved, lambda: fit.model(fitted()))
        moving = yield Iterate(x, cost, norm.to(x.dtype), error)


def _spread(problem: Problem, mapped: Sequence[Tensor]) -> Tensor:
    """Return the norm of the noise in x, if each variable took it up alone."""
    pairs = zip(problem.terms, mapped, strict=True)
    diagonals = [outline.diagonal for term, u in pairs for outline in term.outlines(u)]
    diagonal = add_up(diagonals)
    return problem.norm(torch.where(diagonal > 0, diagonals[0].sqrt() / diagonal, 0))


def _merged_parabola(terms: Sequence[Term], x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    parabolas, zero = [term.parabola(x) for term in terms], x.new_zeros(())
    if len(parabolas) > 1:
        weights = add_up(w for w, _, _ in parabolas)
        return weights, (add_up(w * y for w, y, _ in parabolas) / weights).nan_to_num(0), zero
    weights, targets, growth = parabolas[0] if parabolas else (zero, zero, None)
    return weights, targets, zero if growth is None else growth


class _Lattice:
    """Who neighbours whom among the rows of all items, and which rows can move at once."""

    def __init__(self, shape: torch.Size, offsets: Sequence[Offset]) -> None:
        rows = np.arange(math.prod(shape[:-1])).reshape(shape[:-1])
        axes, links, shifts = tuple(range(1 - len(offsets[0]), 0)), [], []
        for k, (*across, along) in enumerate(offsets):
            ahead, behind = (np.roll(rows, [sign * n for n in across], axes) for sign in (-1, 1))
            links += [(ahead, rows + k * rows.size), (behind, behind + k * rows.size)]
            shifts += [(along, 0), (-along, -along)]
        by_row = np.array(links).reshape(len(links), 2, -1).transpose(2, 0, 1)
        self.neighbours = np.ascontiguousarray(by_row, np.uint32), np.array(shifts)

        # Rows of one colour are no neighbours. The last few, which may wrap, get their own.
        colours = np.zeros_like(rows)
        for axis in axes:
            period = 1 + max(abs(offset[axis - 1]) for offset in offsets)
            place = np.indices(rows.shape)[axis]
            left_over = place >= rows.shape[axis] // period * period
            colours = colours * 2 * period + place % period + period * left_over
        self._groups = [rows[colours == colour] for colour in np.unique(colours)]

    def sweep(self, x: np.ndarray, field: Field, moving: np.ndarray, squares: np.ndarray) -> None:
        from torchct.kernels.descent import search_rows, sweep_rows

        period = 1 + field.shifts.max()
        colours = (np.arange(x.shape[1]) % period == np.arange(period)[:, None]).astype(x.dtype)

        def job(rows: np.ndarray, *span: int) -> None:
            if field.power == 2:
                scratch = np.empty((3, x.shape[1]), x.dtype)
                sweep_rows(x, field, rows, squares, colours, scratch, *span)
            else:
                search_rows(x, field, rows, squares, *span)

        for group in self._groups:
            rows = group[moving[group]]
            in_parallel(partial(job, rows), len(rows), 2 * len(rows) * x.shape[1])


class _Tiles:
    """The running projection of an image, and the sweeps that keep it."""

    def __init__(
        self, fit: Term, projector: Projector, x: Tensor, offsets: Sequence[Offset]
    ) -> None:
        self._turns = 1 + max(abs(offset[0]) if len(offset) == 3 else 0 for offset in offsets)
        self._fit, self._projector, self.projection = fit, projector, projector(x)
        self._columns = columns_of(projector.scan, projector.grid, projector.model, x.dtype)
        self._weights, target, _ = fit.parabola(self.projection)
        self._target, self._residual = target, (self.projection - target).contiguous()
        self._grams: dict[int, np.ndarray] = {}
        self._sweeps = 0

    def sweep(self, x: np.ndarray, field: Field, moving: np.ndarray, squares: np.ndarray) -> None:
        from torchct.kernels.tiles import FIELDS, LANES, RESIDUAL, WEIGHT, new_scratch, sweep_tiles

        if not self._fit.quadratic:
            (self._weights, self._target, _), self._grams = self._fit.parabola(self.projection), {}
            self._residual = (self.projection - self._target).contiguous()
        grid, scan = self._projector.grid, self._projector.scan
        rays, height = math.prod(scan.shape), grid.shape[0]
        residuals = self._residual.view(-1, rays).numpy()
        weights = (
            self._weights.detach().expand_as(self._residual).contiguous().view(-1, rays).numpy()
        )
        table, lengths, tiles, outline = self._columns
        order, self._sweeps = sweep_order(tiles, self._sweeps), self._sweeps + 1
        wide = self._projector.model == "strip" or None

        def sweep_images(images: np.ndarray, first: int, last: int) -> None:
            scratch, lines = new_scratch(rays, x.dtype), np.empty((rays, FIELDS), x.dtype)
            lines[:, :WEIGHT] = table.lines
            for n in images[first:last]:
                lines[:, WEIGHT] = weights[n] * lengths**2
                lines[:, RESIDUAL] = residuals[n] / lengths
                known = n in self._grams
                grams = self._grams.setdefault(n, np.empty((len(tiles), LANES, LANES), x.dtype))
                state = x, field, n * height, grams, known
                visits = tiles, order, outline, (grid.shape, scan.shape)
                own_table = table._replace(lines=lines)
                squares[n * height] = sweep_tiles(*state, own_table, wide, *visits, scratch)
                residuals[n] = lines[:, RESIDUAL] * lengths

        # Within a volume, neighbouring slices take turns.
        images = np.flatnonzero(moving[::height])
        for turn in range(self._turns):
            group = images[images % self._turns == turn]
            in_parallel(partial(sweep_images, group), len(group), len(group) * rays * height)
        self.projection = self._residual + self._target
