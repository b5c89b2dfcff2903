"""The projector in deepinv."""

from typing import Any

from torchct.operators.projector import Projector


def deepinv_physics(projector: Projector, **options: Any) -> Any:
    """A `deepinv.physics.LinearPhysics` on (batch, channels, rows, columns), in physical units.

    Args:
        projector: from attenuation in 1/mm to line integrals.
        **options: deepinv's own, such as `noise_model`.
    """
    try:
        from deepinv.physics import LinearPhysics
    except ImportError as error:
        raise ImportError("This needs deepinv: pip install deepinv") from error

    physics = LinearPhysics(lambda x, **_: projector(x), lambda y, **_: projector.T(y), **options)
    physics.projector = projector
    return physics
