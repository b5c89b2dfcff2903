"""ICM-PWLS on the sinogram."""

from torch import Tensor

from torchct._checks import result_dtype
from torchct._eager import eagerly
from torchct._needs import Needs
from torchct._parameters import Setting, WithSettings, measurement, register
from torchct.corrections.filling import filled
from torchct.methods.weighting import checked_noise
from torchct.noise.models import NoiseModel, local_mean
from torchct.objectives.penalties import Quadratic
from torchct.objectives.problem import Problem
from torchct.objectives.terms import GaussianLikelihood
from torchct.operators.maps import Identity
from torchct.solvers.iterative import CoordinateDescent, Solver, checked_solver, minimise


class ICMPWLS(WithSettings):
    """Restore a sinogram by iterated conditional modes: Wang et al. (2006), section 2.3.

    It minimises, over line integrals p >= 0,

        sum_i (y_i - p_i)^2 / variance(p_i) + ln variance(p_i) + beta sum_pairs w_im (p_i - p_m)^2

    with w = 1 along channels and 0.25 along views. Maps (..., views, channels) to the same.

    Args:
        noise: the variance.
        beta: a number, one a batch item, or a map over the sinogram.
        wrap: whether the last view neighbours the first. Pass `scan.full_circle`.
        solver: `CoordinateDescent()` is the paper's update. The default over-relaxes it by 1.5.
    """

    beta: Setting
    needs = Needs(takes="mask")

    def __init__(
        self,
        noise: NoiseModel,
        beta: Setting = 400.0,
        wrap: bool = True,
        solver: Solver | None = None,
    ) -> None:
        super().__init__()
        self.noise, self.penalty = checked_noise(noise), Quadratic(4, wrap)
        self.solver = checked_solver(solver, CoordinateDescent(relaxation=1.5))
        register(self, "beta", beta, may_be_zero=True)

    @eagerly
    def forward(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """Restore y. Samples where `mask` is False are left out, and filled in."""
        data = measurement("The sinogram", y, finite=False)
        data, trust = filled(data, None if mask is None else mask != 0)
        fit = GaussianLikelihood(Identity(), self.noise, data, trust)
        problem = Problem.penalised(
            fit, data.new_zeros(()).expand_as(data), self.penalty, self.beta
        )
        start = local_mean(data.detach(), self.penalty.wrap)
        return minimise(self.solver, problem, start).value.to(result_dtype(y))
