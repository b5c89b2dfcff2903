"""KL-PWLS across views."""

import torch
from torch import Tensor

from torchct._checks import result_dtype
from torchct._derivatives import in_forward_mode
from torchct._needs import Needs
from torchct._parameters import Setting, WithSettings, can_inspect, item_or_map, register
from torchct.kernels.tables import LEAST_WEIGHT
from torchct.methods.karhunen_loeve import Windows, odd_window, restore_components
from torchct.methods.kl_compiled import CompiledKL
from torchct.methods.weighting import checked_noise, weighted
from torchct.noise.models import NoiseModel
from torchct.solvers.chain import solve_chain

# Beyond this multiple of the mean weight a penalty has flattened its component, and float64 would
# begin to lose the weights beside it.
_STRONGEST = 1e10


class KLPWLS(WithSettings):
    """Restore a sinogram in the principal components of each view and its neighbours.

    Wang et al. (2006), section 2.4. Component l, with eigenvalue d_l and weights w_l, minimises

        sum_i w_li (y_li - q_li)^2 + (beta / d_l) sum_i (q_l,i+1 - q_li)^2

    along the channels i. Maps line integrals (..., views, channels) to the same.

    Args:
        noise: gives the weights, from a 3 x 3 mean of the data.
        beta: the penalty's strength: a number, one a batch item, or a map over the sinogram.
        window: how many views are transformed together; odd.
        wrap: whether the last view neighbours the first. Pass `scan.full_circle`.
    """

    beta: Setting
    needs = Needs(takes="weights")

    def __init__(
        self, noise: NoiseModel, beta: Setting = 3000.0, window: int = 3, wrap: bool = True
    ) -> None:
        super().__init__()
        self.noise, self.window, self.wrap = checked_noise(noise), odd_window(window), wrap
        register(self, "beta", beta, may_be_zero=True)

    def forward(self, y: Tensor, weights: Tensor | None = None) -> Tensor:
        """Restore y. `weights`, if given, replace those from the noise model."""
        data, weights = weighted(y, weights, self.noise, self.wrap)
        if y.shape[-2] < self.window:
            raise ValueError(f"A window of {self.window} needs as many views, not {y.shape[-2]}.")
        beta = torch.atleast_2d(item_or_map("beta", self.beta, data))
        if beta.shape[-1] > 1:
            beta = (beta[..., 1:] + beta[..., :-1]) / 2

        windows = Windows(y.shape[-2], self.window, self.wrap, y.device)
        if not can_inspect(data) or in_forward_mode() or data.numel() == 0:
            return _restore(data, weights, beta, windows).to(result_dtype(y))
        beta = beta.expand(*y.shape[:-1], y.shape[-1] - 1)
        stacks = (t[None].flatten(0, -3) for t in (data, weights, beta))
        return CompiledKL.apply(*stacks, windows, _restore).view(y.shape).to(result_dtype(y))


def _restore(y: Tensor, weights: Tensor, beta: Tensor, windows: Windows) -> Tensor:
    def smooth(components: Tensor, weights: Tensor, eigenvalues: Tensor) -> Tensor:
        weights = weights.to(eigenvalues.dtype) + LEAST_WEIGHT
        strongest = _STRONGEST * weights.mean(-1, keepdim=True)
        coupling = (beta[..., None, :] / eigenvalues).minimum(strongest)
        coupling = coupling.expand(*components.shape[:-1], components.shape[-1] - 1)
        return solve_chain(weights, coupling, weights * components).to(y.dtype)

    return restore_components(y, weights, windows, smooth)
