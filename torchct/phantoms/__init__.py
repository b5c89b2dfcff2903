"""Test objects with exact sinograms."""

from torchct.phantoms.catalogue import qa_cylinder, rod_oval, shepp_logan, shoulder, thorax
from torchct.phantoms.ellipses import Ellipse, Phantom
from torchct.phantoms.ellipsoids import Ellipsoid, VolumePhantom

__all__ = [
    "Ellipse",
    "Ellipsoid",
    "Phantom",
    "VolumePhantom",
    "qa_cylinder",
    "rod_oval",
    "shepp_logan",
    "shoulder",
    "thorax",
]
