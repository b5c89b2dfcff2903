"""Making starved counts positive, so that they have a log. All map counts to counts."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchct._checks import count, one_of, positive_number, real_tensor, result_dtype
from torchct._derivatives import check_not_transformed, may_be_differentiated
from torchct._eager import eagerly
from torchct._parameters import Setting, WithSettings, item_or_map, measurement, register
from torchct.kernels.threads import in_parallel
from torchct.noise.models import local_mean
from torchct.objectives.counts import LogCounts
from torchct.objectives.penalties import Quadratic
from torchct.objectives.problem import Problem
from torchct.operators.maps import Identity
from torchct.solvers.iterative import (
    CoordinateDescent,
    Solver,
    checked_solver,
    is_constrained,
    minimise,
)


class ClipCounts(nn.Module):
    """max(counts, floor). It raises the mean of starved counts, and so shades the image.

    Args:
        floor: the least count, in photons.
    """

    def __init__(self, floor: float = 0.5) -> None:
        super().__init__()
        self.floor = positive_number("floor", floor)

    def forward(self, counts: Tensor) -> Tensor:
        return real_tensor("counts", counts).clamp(min=self.floor)


class AbsoluteCounts(ClipCounts):
    """max(|counts|, floor). It raises the mean of starved counts, and so shades the image.

    Args:
        floor: the least count, in photons.
    """

    def forward(self, counts: Tensor) -> Tensor:
        return super().forward(real_tensor("counts", counts).abs())


class MeanPreservingFilter(WithSettings):
    """Thibault et al. (2006), section 2, on counts (..., views, channels), each row apart.

    In turn each count c becomes

        width * ln(1 + exp(c / width))

    and what it gains is taken from the neighbours still to come. The result is strictly positive
    and has the same sum, but for the last count's gain. It runs on the CPU, and has first
    derivatives.

    Args:
        width: in counts; a number or one a batch item. Counts far above it stay as they are.
        passes: how often to run.
        order: "serpentine" turns round at the end of each view; "raster" starts again.
    """

    width: Setting

    def __init__(self, width: Setting = 5.0, passes: int = 2, order: str = "serpentine") -> None:
        super().__init__()
        one_of("order", order, ("serpentine", "raster"))
        self.passes, self.order = count("passes", passes), order
        register(self, "width", width)

    @eagerly
    def forward(self, counts: Tensor) -> Tensor:
        data = measurement("counts", counts)
        width = item_or_map("width", self.width, data, may_be_zero=False)
        if width.shape[-2:].numel() > 1:
            raise ValueError("width cannot vary within a sinogram: its sum would not be kept.")
        check_not_transformed("MeanPreservingFilter")
        filtered = _Diffusion.apply(data / width, self.passes, self.order == "serpentine")
        return (width * filtered).to(result_dtype(counts))


class IterativePositiveFilter(WithSettings):
    """Thibault et al. (2006), section 4, on counts c (..., views, channels), each row apart.

    Over 8 neighbours, in float64 on the CPU, the filtered counts x minimise

        sum (c - x)^2 + beta sum_pairs w (ln x_j - ln x_m)^2

    Args:
        beta: in counts squared; counts far above its root stay as they are. It is 0.29 times the
            paper's gamma, which counts pairs twice and has weights that sum to 1.
        solver: the default is the paper's coordinate descent, over-relaxed.
    """

    beta: Setting

    def __init__(self, beta: Setting = 25.0, solver: Solver | None = None) -> None:
        super().__init__()
        self.penalty = Quadratic(8)
        # The residual is relative to the squared counts in air, far above those that matter.
        self.solver = checked_solver(
            solver, CoordinateDescent(1e-13, 3000, nonnegative=False, relaxation=1.7)
        )
        if is_constrained(self.solver):
            raise ValueError(
                "The unknown is the log of the counts, so the solver can take no bound or"
                " support: pass nonnegative=False."
            )
        register(self, "beta", beta)

    @eagerly
    def forward(self, counts: Tensor) -> Tensor:
        data = measurement("counts", counts).to("cpu", torch.float64)
        zero = data.new_zeros(()).expand_as(data)
        problem = Problem.penalised(LogCounts(Identity(), data), zero, self.penalty, self.beta)
        start = local_mean(data.detach(), wrap=False).clamp(min=1).log()
        return (
            minimise(self.solver, problem, start)
            .value.exp()
            .to(counts.device, result_dtype(counts))
        )


class _Diffusion(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, counts: Tensor, passes: int, serpentine: bool) -> Tensor:
        from torchct.kernels.diffusion import diffuse

        ctx.slopes = torch.ones(passes, *counts.shape, dtype=counts.dtype, device="cpu")
        ctx.serpentine = serpentine
        return _in_passes(diffuse, counts, list(ctx.slopes), serpentine)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        from torchct.kernels.diffusion import diffuse_backward

        if may_be_differentiated():
            raise NotImplementedError("MeanPreservingFilter has first derivatives only.")
        slopes = list(ctx.slopes)[::-1]
        return _in_passes(diffuse_backward, gradient, slopes, ctx.serpentine), None, None


def _in_passes(
    kernel: Callable[..., None], values: Tensor, slopes: list[Tensor], serpentine: bool
) -> Tensor:
    result = values.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
    items, *passes = (t[None].flatten(0, -3).numpy() for t in (result, *slopes))

    def job(first: int, last: int) -> None:
        for n in range(first, last):
            for pass_slopes in passes:
                kernel(items[n], pass_slopes[n], serpentine)

    in_parallel(job, len(items), 10 * result.numel())
    return result.to(values.device)
