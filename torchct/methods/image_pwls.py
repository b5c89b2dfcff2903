"""PWLS on the image."""

from functools import partial

import torch
from torch import Tensor, nn

from torchct._checks import count, positive_number, result_dtype
from torchct._eager import eagerly
from torchct._parameters import Setting, measurement, weights_for
from torchct.corrections.filling import filled
from torchct.geometry.grid import VolumeGrid
from torchct.methods.first_guess import backprojected
from torchct.methods.image_solve import ImageSolve, Posed
from torchct.methods.kl_pwls import KLPWLS
from torchct.methods.weighting import checked_noise
from torchct.noise.models import NoiseModel, local_mean
from torchct.objectives.terms import LeastSquares, Reweighted, RobustSquares, Term
from torchct.operators.projector import Projector
from torchct.solvers.implicit import without_gradients
from torchct.solvers.iterative import Solver, minimise
from torchct.solvers.sampling import draws_about
from torchct.solvers.solution import Solution

_START_BETA = 3000.0
_KNEE = 3.0  # The misfit at which a ray begins to lose weight, in standard deviations.


class ImagePWLS(ImageSolve):
    """Reconstruct by PWLS: Wang et al. (2006), section 2.2. The image x minimises

        sum_i w_i (y_i - [A x]_i)^2 + beta R(x)

    Maps line integrals (..., views, channels) to attenuation (..., rows, columns) in 1/mm. With a
    cone or a helix, it maps (..., rows, views, channels) to (..., slices, rows, columns).

    Args:
        projector: A.
        noise: gives the weights, from a 3 x 3 mean of the data.
        beta: a number, one a batch item, or a map over the image; mm^2.
        penalty: a `Penalty`, a `RidgePrior`, or any module that maps x to one value an item. The
            default is `Quadratic()`. With 26 neighbours a stack is one volume.
        solver: the default is `ConjugateGradient()`; with `nonnegative=True` it keeps x >= 0.
            `CoordinateDescent()` is the paper's Gauss-Seidel method, with that bound.
        reestimate: whether the weights follow the estimate, as 1 / variance(A x). The result is
            then that fixed point, and has its gradient.
        max_weight: a cap on the weights. Rays through air weigh far more than any other, which
            slows solvers and gains nothing.
        long_object: whether the object goes on beyond a volume's ends; by default the data tell. If
            so, the solve adds the slices that its rays cross, and leaves them out of the result.
        model_error: the typical error s of A x itself, as a line integral; "auto" takes it from the
            sharpness of each item's data. Each ray's variance then gains s^2, and up to 11 s^2 at
            edges. A ray that still misfits by more than three deviations loses weight as it does.
            Views that lie far closer than a pixel at the field's rim are interpolated, not traced.
        nonnegative_beyond: the distance from the axis beyond which x >= 0, mm. Rays do not fix the
            image outside the scanned field, nor anywhere if they are few or their arc is short.
        support_radius: the distance from the axis beyond which x = 0, mm.
    """

    def __init__(
        self,
        projector: Projector,
        noise: NoiseModel,
        beta: Setting = 1.5e5,
        penalty: nn.Module | None = None,
        solver: Solver | None = None,
        reestimate: bool = False,
        max_weight: float | None = None,
        *,
        long_object: bool | None = None,
        model_error: float | str | None = None,
        nonnegative_beyond: float | None = None,
        support_radius: float | None = None,
    ) -> None:
        open_ends = long_object, model_error, nonnegative_beyond, support_radius
        super().__init__(projector, beta, penalty, solver, *open_ends)
        self.noise, self.reestimate = checked_noise(noise), reestimate
        self.max_weight = None if max_weight is None else positive_number("max_weight", max_weight)
        if self.model_error and reestimate:
            raise ValueError("model_error needs reestimate=False.")

    @eagerly
    def forward(
        self, y: Tensor, weights: Tensor | None = None, start: Tensor | None = None
    ) -> Tensor:
        """Return the image. See `solve`."""
        return self._posed_for(y, weights, start).solved(result_dtype(y), history=False).value

    @eagerly
    def solve(
        self, y: Tensor, weights: Tensor | None = None, start: Tensor | None = None
    ) -> Solution:
        """Return the image with its status. The default `start` is made by FBP.

        `weights` replace the noise model's; with `reestimate`, only their zeros count, as a mask.
        """
        return self._posed_for(y, weights, start).solved(result_dtype(y), history=True)

    @eagerly
    @torch.inference_mode(False)  # A Hessian takes autograd.
    @without_gradients()
    def sample(
        self,
        y: Tensor,
        draws: int,
        weights: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        noise_only: bool = False,
    ) -> Tensor:
        """Return (draws, ..., rows, columns) in 1/mm, whose spread is the image's uncertainty.

        They are Gaussian about the image, and then clamped to any bounds. Their covariance is

            H^-1,  H = A' W A + beta R'' / 2

        That is the posterior's if the penalty is the object's true prior, exactly so for a
        quadratic one. It leaves out errors of the model, such as hardening or a wrong geometry.
        Each draw costs about one solve, and has no gradient.

        Args:
            y: as for a call.
            draws: their number.
            weights: as for `solve`. They must be inverse variances.
            generator: of the random numbers.
            noise_only: whether to give just the spread between repeated scans, H^-1 A' W A H^-1.
                That is smaller, since it leaves out the detail that smoothing has lost.
        """
        draws, data = count("draws", draws), measurement("The sinogram", y, finite=False).clone()
        weights = weights.clone() if isinstance(weights, Tensor) else weights
        deviation = None
        if noise_only:  # The solve's own weights may be lower than the noise's.
            own = self._noise_weights(data) if weights is None else weights_for(data, weights)[1]
            deviation = own.rsqrt().where(own > 0, 0)
        solver, problem, start, cropped = self._posed_for(data, weights, None)
        x = minimise(solver, problem, start).value
        found = draws_about(x, solver, problem, draws, generator, deviation)
        return torch.stack([cropped(draw).to(result_dtype(y)) for draw in found])

    def _posed_for(self, y: Tensor, weights: Tensor | None, start: Tensor | None) -> Posed:
        data, given = weights_for(measurement("The sinogram", y, finite=False), weights)
        mixes_samples = (
            start is None or self.reestimate or isinstance(self.projector.grid, VolumeGrid)
        )
        mixes_samples |= (is_open := getattr(self.penalty, "delta", 0) is None)
        mixes_samples |= bool(self.model_error)
        known = filled(data, given)[0] if weights is not None and mixes_samples else data
        if weights is None and not self.reestimate:
            given = self._noise_weights(data)
        if self.model_error:
            data, given = self._with_model_error(known, given)
        trust = self.noise.weights(known) * (given > 0) if is_open and self.reestimate else given
        fit = partial(self._fit, known if self.reestimate else data)
        return self._posed(fit, known, given, trust, start)

    def _noise_weights(self, y: Tensor) -> Tensor:
        return 1 / self.noise.variance(self._in_order(local_mean, y))

    def _fit(self, y: Tensor, A: Projector, weights: Tensor) -> Term:
        if self.reestimate:
            return Reweighted(A, self.noise, y, weights > 0, self.max_weight)
        if self.max_weight is not None:
            weights = weights.clamp(max=self.max_weight)
        if self.model_error:
            return RobustSquares(A, weights, y, _KNEE)
        return LeastSquares(A, weights, y)

    def _first_image(self, A: Projector, y: Tensor) -> Tensor:
        """Weighted by the noise alone, rays through air count most, so it keeps their detail."""

        def restore(y: Tensor, wrap: bool) -> Tensor:
            return KLPWLS(self.noise, _START_BETA, 3 if y.shape[-2] > 2 else 1, wrap)(y)

        if self.model_error or isinstance(A.grid, VolumeGrid):  # KL-PWLS would blur dense edges
            return super()._first_image(A, y)
        return backprojected(A.scan, A.grid, self._in_order(restore, y))
