"""Any denoiser as the prior."""

from collections.abc import Callable

from torch import Tensor

from torchct._checks import finite_number, one_of
from torchct._parameters import Setting, check_positive
from torchct.methods.image_pwls import ImagePWLS
from torchct.noise.models import NoiseModel
from torchct.objectives.denoising import Denoiser
from torchct.operators.projector import Projector
from torchct.solvers.iterative import ConjugateGradient


class PlugAndPlay(ImagePWLS):
    """Reconstruct with a denoiser D as the prior. The image is the fixed point of

        A' W (A x - y) + strength (x - D(x)) = 0

    That is where x = `ProximalLayer`(D(x), y), and it is also RED's (Romano et al. 2017). It is
    called as `ImagePWLS` is. Gradients reach y, the weights, the strength and D's parameters, by
    the implicit rule. A fixed point is sure to exist only if D amplifies no difference of images.

    Args:
        projector: A.
        noise: gives the weights W, from a 3 x 3 mean of the data.
        denoiser: a module or a function from images in 1/mm to the same. It is given (items, 1,
            rows, columns). If it cannot take that, or mixes the items, it gets x as it is, or else
            one image at a time. Only gradients need it to be written in torch.
        strength: a number, one a batch item, or a map; mm^2. The module keeps it as `beta`.
        solver: a `ConjugateGradient`, for its tolerances and bounds.
        axes: 3 gives the denoiser whole volumes, as (items, 1, slices, rows, columns).
        long_object: as for `ImagePWLS`.
        model_error: as for `ImagePWLS`.
        nonnegative_beyond: as for `ImagePWLS`.
        support_radius: as for `ImagePWLS`.
    """

    def __init__(
        self,
        projector: Projector,
        noise: NoiseModel,
        denoiser: Callable[[Tensor], Tensor],
        strength: Setting,
        solver: ConjugateGradient | None = None,
        *,
        axes: int = 2,
        long_object: bool | None = None,
        model_error: float | str | None = None,
        nonnegative_beyond: float | None = None,
        support_radius: float | None = None,
    ) -> None:
        if not callable(denoiser):
            raise TypeError(f"denoiser must be a module or a function, not {denoiser!r}.")
        one_of("axes", axes, (2, 3))
        if isinstance(strength, str | int | float):
            check_positive("strength", finite_number("strength", strength), may_be_zero=True)
        super().__init__(
            projector,
            noise,
            strength,
            Denoiser(denoiser, axes),
            solver,
            long_object=long_object,
            model_error=model_error,
            nonnegative_beyond=nonnegative_beyond,
            support_radius=support_radius,
        )
        if not isinstance(self.solver, ConjugateGradient):
            raise ValueError("PlugAndPlay needs ConjugateGradient.")

    @property
    def strength(self) -> Setting:
        """The same as `beta`."""
        return self.beta
