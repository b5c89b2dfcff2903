"""Hounsfield units, for files and pictures."""

from torch import Tensor

WATER = 0.0192
"""Attenuation of water at about 70 keV, 1/mm."""


def to_hounsfield(attenuation: Tensor, water: float = WATER) -> Tensor:
    """Attenuation in Hounsfield units.

        HU = 1000 (mu / water - 1)

    Args:
        attenuation: mu, in 1/mm; any shape.
        water: its attenuation, 1/mm.
    """
    return 1000 * (attenuation / water - 1)


def from_hounsfield(hounsfield: Tensor, water: float = WATER) -> Tensor:
    """Attenuation in 1/mm. Values below -1000 HU, such as padding, give 0.

        mu = water (1 + HU / 1000)

    Args:
        hounsfield: HU; any shape.
        water: its attenuation, 1/mm.
    """
    return (water * (1 + hounsfield / 1000)).clamp(min=0)
