"""Test objects with exact sinograms."""

from torchct.phantoms.catalogue import qa_cylinder, rod_oval, shepp_logan, shoulder
from torchct.phantoms.ellipses import Ellipse, Phantom

__all__ = [
    "Ellipse",
    "Phantom",
    "qa_cylinder",
    "rod_oval",
    "shepp_logan",
    "shoulder",
]
