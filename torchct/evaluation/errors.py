"""Distances from a reference image."""

from torch import Tensor

from torchct.units import WATER


def tissue_rmse(image: Tensor, reference: Tensor, water: float = WATER) -> float:
    """Root mean square error in HU over the reference's pixels above -500 HU; both in 1/mm."""
    error = (image - reference)[reference > water / 2]
    return 1000 / water * error.square().mean().sqrt().item()
