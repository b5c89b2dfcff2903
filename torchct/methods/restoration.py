"""Undoing a detector's gain and crosstalk, view by view."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchct._checks import count, one_of, precise_dtype, result_dtype
from torchct._eager import eagerly
from torchct._parameters import Setting, WithSettings, item_or_map, measurement, register
from torchct.noise.detector import Detector, air_counts, as_frames, blank_counts, from_frames
from torchct.objectives.counts import PoissonDeviance
from torchct.objectives.neighbourhoods import EVEN_FOUR
from torchct.objectives.penalties import Quadratic
from torchct.objectives.problem import Problem
from torchct.objectives.terms import LeastSquares
from torchct.operators.crosstalk import Crosstalk, cell_gain, with_gain
from torchct.operators.maps import Identity
from torchct.solvers.iterative import ConjugateGradient, Solver, checked_solver, minimise
from torchct.solvers.surrogates import SeparableSurrogates

_SAMPLES_AT_ONCE = 1 << 19
_NO_LEAK = [[0.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 0.0]]
_Cells = tuple[slice, slice]


class _Restoration(WithSettings):
    beta: Setting
    _needs_float64 = False  # Then it runs on the CPU, since other devices may lack that.

    def __init__(self, detector: Detector, beta: Setting, solver: Solver) -> None:
        super().__init__()
        if not isinstance(detector, Detector):
            raise TypeError(f"detector must be a torchct.Detector, not {type(detector).__name__}.")
        self.detector, self.solver, self.penalty = detector, solver, Quadratic(EVEN_FOUR)
        register(self, "beta", beta, may_be_zero=True)

    @eagerly
    def forward(self, counts: Tensor) -> Tensor:
        data = measurement("counts", counts).to("cpu" if self._needs_float64 else counts.device)
        crosstalk = self.detector.crosstalk or Crosstalk(_NO_LEAK, None)
        like = data.new_zeros((), dtype=precise_dtype(data)).expand_as(data)
        blank, air = blank_counts(self.detector, like), air_counts(self.detector, like)
        beta = item_or_map("beta", self.beta, like)

        restored = torch.empty_like(data, dtype=result_dtype(counts))
        together = max(1, _SAMPLES_AT_ONCE // max(1, data[..., :1, :].numel()))
        for first in range(0, data.shape[-2], together):
            views = slice(first, first + together)
            frames, gain, strength, scale = (
                _frames(t, views, data) for t in (data, blank, beta, air)
            )
            gain = gain * cell_gain(crosstalk, frames)
            z = self._transmission(frames, frames / scale, crosstalk, gain, strength)
            restored[..., views, :] = from_frames(z * scale, data.ndim)
        return restored.to(counts.device)

    def _transmission(
        self, frames: Tensor, start: Tensor, crosstalk: Crosstalk, gain: Tensor, beta: Tensor
    ) -> Tensor:
        raise NotImplementedError


class CrosstalkPWLS(_Restoration):
    """Forthmann et al. For each view, over the detector's rows and channels, minimise

        sum w (counts - B (photons * gain * z))^2 + beta sum_pairs (z_j - z_m)^2

    for the transmission z. Maps counts (..., rows, views, channels) to z times the counts through
    air, ready for `detector.line_integrals`. The CPU solves in float64.

    Args:
        detector: gives B, the photons and the gain.
        beta: a quarter of the paper's. With w = counts, it smooths the counts that are below about
            beta / photons^2.
        weighting: w is the "counts", as in the paper, or their "inverse"; at least 1 count each.
        solver: the default is `ConjugateGradient()`, with Jacobi; or `BandedCholesky()`.
        tile: (rows, channels) of tiles that are solved apart; None solves the whole detector.
        overlap: the margin of cells that each tile is solved with.
    """

    def __init__(
        self,
        detector: Detector,
        beta: Setting = 0.0,
        weighting: str = "counts",
        solver: Solver | None = None,
        tile: Sequence[int] | None = None,
        overlap: int = 4,
    ) -> None:
        super().__init__(detector, beta, checked_solver(solver, ConjugateGradient()))
        one_of("weighting", weighting, ("counts", "inverse"))
        if tile is not None and len(tile) != 2:
            raise ValueError(f"tile must be (rows, channels), not {tile}.")
        self.weighting, self.overlap = weighting, count("overlap", overlap, least=0)
        self.tile = tile and [count("A tile's side", side) for side in tile]

    def _transmission(
        self, frames: Tensor, start: Tensor, crosstalk: Crosstalk, gain: Tensor, beta: Tensor
    ) -> Tensor:
        weights = frames.clamp(min=1)
        weights = weights if self.weighting == "counts" else 1 / weights
        z = torch.empty_like(frames)
        for kept, solved, inner in self._tiles(frames.shape[-2:]):
            y, w, tile_start, tile_gain, tile_beta = (
                _cropped(t, solved) for t in (frames, weights, start, gain, beta)
            )
            operator = with_gain(crosstalk, tile_gain, (solved[0].start, solved[1].start))
            zero = y.new_zeros(()).expand_as(y)
            problem = Problem.penalised(LeastSquares(operator, w, y), zero, self.penalty, tile_beta)
            z[..., kept[0], kept[1]] = _cropped(
                minimise(self.solver, problem, tile_start).value, inner
            )
        return z

    def _tiles(self, shape: torch.Size) -> Iterator[tuple[_Cells, ...]]:
        """Return each tile's kept cells, its solved cells, and the kept among the solved."""
        by_axis = []
        for size, side in zip(shape, self.tile or shape, strict=True):
            spans = (
                (a, min(a + side, size), max(a - self.overlap, 0)) for a in range(0, size, side)
            )
            by_axis.append(
                [
                    (slice(a, b), slice(c, b + self.overlap), slice(a - c, b - c))
                    for a, b, c in spans
                ]
            )
        return (tuple(zip(*tile, strict=True)) for tile in itertools.product(*by_axis))


class CrosstalkLikelihood(_Restoration):
    """The Poisson counterpart of `CrosstalkPWLS`, by separable surrogates. Each view minimises

        2 sum (m - counts ln m) + beta sum_pairs (l_j - l_m)^2,  m = B (photons * gain * exp(-l)).

    Counts below 0 count as 0. Maps counts as `CrosstalkPWLS` does, in float64 on the CPU.

    Args:
        detector: gives B, the photons and the gain.
        beta: it smooths the counts that are below about beta.
        tol: as for `ConjugateGradient`.
        max_iter: as for `ConjugateGradient`.
    """

    _needs_float64 = True

    def __init__(
        self, detector: Detector, beta: Setting = 30.0, tol: float = 1e-8, max_iter: int = 1000
    ) -> None:
        super().__init__(detector, beta, SeparableSurrogates(tol, max_iter))

    def _transmission(
        self, frames: Tensor, start: Tensor, crosstalk: Crosstalk, gain: Tensor, beta: Tensor
    ) -> Tensor:
        fit = PoissonDeviance(Identity(), with_gain(crosstalk, gain), frames.relu())
        problem = Problem.penalised(fit, frames.new_zeros(()).expand_as(frames), self.penalty, beta)
        return (-minimise(self.solver, problem, -start.maximum(1 / gain).log()).value).exp()


def _frames(values: Tensor, views: slice, data: Tensor) -> Tensor:
    """Return some views of values that broadcast to the data, as frames; 2D if all are alike."""
    values = values.view(*[1] * (data.ndim - values.ndim), *values.shape)
    frames = as_frames(values[..., views, :] if values.shape[-2] > 1 else values)
    frames = frames.to(precise_dtype(data), memory_format=torch.contiguous_format)
    shared = values.shape != data.shape and frames.shape[:-2].numel() == 1
    return frames.reshape(frames.shape[-2:]) if shared else frames


def _cropped(frames: Tensor, cells: _Cells) -> Tensor:
    rows, channels = (
        c if n > 1 else slice(None) for c, n in zip(cells, frames.shape[-2:], strict=True)
    )
    return frames[..., rows, channels]
