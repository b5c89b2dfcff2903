"""Data and adapters for learned pipelines."""

from torchct.learning.lodopab import lodopab_geometry
from torchct.learning.pairs import LowDosePairs, augmentation
from torchct.learning.physics import deepinv_physics
from torchct.learning.previews import preview

__all__ = [
    "LowDosePairs",
    "augmentation",
    "deepinv_physics",
    "lodopab_geometry",
    "preview",
]
