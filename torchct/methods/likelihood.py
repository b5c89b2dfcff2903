"""The solve on the image with any smooth data term."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchct._checks import result_dtype
from torchct._eager import eagerly
from torchct._needs import Needs
from torchct._parameters import Setting, measurement, weights_for
from torchct.corrections.filling import filled
from torchct.methods.image_solve import ImageSolve
from torchct.methods.likelihood_start import estimated_rays, with_starved_rays_filled
from torchct.methods.long_object import Lengthening
from torchct.objectives.likelihoods import Likelihood, ray_model, takes_counts
from torchct.objectives.terms import Term
from torchct.operators.linear import check_shape
from torchct.operators.projector import Projector
from torchct.solvers.implicit import without_gradients
from torchct.solvers.iterative import Solver
from torchct.solvers.solution import Solution


class PenalisedLikelihood(ImageSolve):
    """Reconstruct with a cost c for each ray, such as `PoissonCounts`. The image x minimises

        sum_i w_i c([A x]_i, z_i) + beta R(x)

    Maps data z (..., views, channels) to attenuation (..., rows, columns) in 1/mm. With a cone or a
    helix, it maps (..., rows, views, channels) to (..., slices, rows, columns). Gradients pass to
    z, w, beta, and the tensors of the cost and the penalty, by the same rule as for `ImagePWLS`.

    Args:
        projector: A.
        likelihood: c, any module that maps (line integrals, data) to a cost for each ray. It must
            be smooth in its own line integral, and ignore the others. Twice the negative log of a
            likelihood is on the scale of PWLS.
        beta: as for `ImagePWLS`.
        penalty: as for `ImagePWLS`.
        solver: as for `ImagePWLS`.
        long_object: as for `ImagePWLS`.
        nonnegative_beyond: as for `ImagePWLS`.
        support_radius: as for `ImagePWLS`.
        model_error: as for `ImagePWLS`, but a ray keeps its weight however far it misfits. The
            weights that it gives are held still in a gradient.
    """

    def __init__(
        self,
        projector: Projector,
        likelihood: nn.Module,
        beta: Setting = 1.5e5,
        penalty: nn.Module | None = None,
        solver: Solver | None = None,
        *,
        long_object: bool | None = None,
        model_error: float | str | None = None,
        nonnegative_beyond: float | None = None,
        support_radius: float | None = None,
    ) -> None:
        open_ends = long_object, model_error, nonnegative_beyond, support_radius
        super().__init__(projector, beta, penalty, solver, *open_ends)
        if not isinstance(likelihood, nn.Module) or hasattr(likelihood, "variance"):
            raise TypeError(
                "likelihood must be PoissonCounts(air), or an nn.Module that maps (line integrals,"
                f" data) to a cost for each ray; not {likelihood!r}."
            )
        self.likelihood = likelihood

    @property
    def needs(self) -> Needs:
        """How `reconstruct` calls it: with counts, unless its cost fits line integrals."""
        needs, counts = super().needs, takes_counts(self.likelihood, self.projector.scan.shape)
        return replace(needs, copies=(2 * needs.copies[0], needs.copies[1]), counts=counts)

    @eagerly
    def forward(
        self, data: Tensor, weights: Tensor | None = None, start: Tensor | None = None
    ) -> Tensor:
        """Return the image. See `solve`."""
        return self._solve(data, weights, start, history=False).value

    @eagerly
    def solve(
        self, data: Tensor, weights: Tensor | None = None, start: Tensor | None = None
    ) -> Solution:
        """Return the image with its status. The `weights` w default to 1, and 0 masks a ray.

        The default `start` is FBP of the line integrals that suit each ray's data.
        """
        return self._solve(data, weights, start, history=True)

    def _solve(
        self, data: Tensor, weights: Tensor | None, start: Tensor | None, history: bool
    ) -> Solution:
        z, factors = weights_for(measurement("The data", data, finite=False), weights)
        check_shape(self.projector, z, adjoint=True)
        with without_gradients():
            known = z if weights is None else filled(z, factors)[0]
            y = self._in_order(lambda z, _: estimated_rays(self.likelihood, z), known)
            own = ray_model(self.likelihood, y, known)[1].clamp(min=torch.finfo(y.dtype).tiny)
            given, shift = own * factors, None
            if self.model_error:
                rounded, given = self._with_model_error(y, trusted := given)
                factors, shift = factors * (given / trusted).nan_to_num(0), y - rounded

        def fit(A: Projector, held: Tensor) -> Term:
            scales = factors if held is given else factors * (held > 0)
            is_even = weights is None and scales is factors and not self.model_error
            return Likelihood(A, self.likelihood, z, None if is_even else scales, shift, y, held)

        return self._posed(fit, y, given, given, start).solved(result_dtype(data), history)

    def _start(self, longer: Lengthening, y: Tensor, solver: Solver) -> Tensor:
        y = with_starved_rays_filled(longer.projector, y, longer.weights.detach())
        return super()._start(longer, y, solver)
