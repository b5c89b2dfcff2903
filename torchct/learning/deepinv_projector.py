"""The physics behind `deepinv_physics`, apart so that deepinv is imported only when it is used."""

from typing import Any

from deepinv.physics import LinearPhysics
from torch import Tensor

from torchct.geometry.helical import HelicalBeam
from torchct.operators.fbp import FBP
from torchct.operators.projector import Projector, learned_scan
from torchct.operators.wedge import WedgeFBP


class ProjectorPhysics(LinearPhysics):
    def __init__(self, projector: Projector, **options: Any) -> None:
        super().__init__(**options)
        self.projector = projector

    def A(self, x: Tensor, **_: Any) -> Tensor:
        return self.projector(x)

    def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
        return self.projector.T(y)

    def A_dagger(self, y: Tensor, *settings: Any, fbp: bool = False, **options: Any) -> Tensor:
        return self.fbp(y) if fbp else super().A_dagger(y, *settings, **options)

    def fbp(self, y: Tensor, window: str = "ramp", cutoff: float = 1.0) -> Tensor:
        scan, grid = learned_scan(self.projector), self.projector.grid
        if isinstance(scan, HelicalBeam):
            return WedgeFBP(scan, grid.plane(), grid.slice_positions(), window, cutoff)(y)
        return FBP(scan, grid, window, cutoff)(y)
