"""The projector in deepinv."""

from typing import Any

from torchct.operators.projector import Projector


def deepinv_physics(projector: Projector, **options: Any) -> Any:
    """A `deepinv.physics.LinearPhysics` on (batch, channels, rows, columns), in physical units.

    As deepinv's own `Tomography`, it has `fbp(y)` and `A_dagger(y, fbp=True)`. `fbp` also takes a
    `window` and a `cutoff`.

    Args:
        projector: from attenuation in 1/mm to line integrals.
        **options: deepinv's own, such as `noise_model`.
    """
    try:
        import deepinv  # noqa: F401
    except ImportError as error:
        raise ImportError("This needs deepinv: pip install deepinv") from error
    from torchct.learning.deepinv_projector import ProjectorPhysics

    return ProjectorPhysics(projector, **options)
