"""Scanners from the papers."""

from torchct.geometry.scans import Angles, FanBeam


def ge_scanner(angles: Angles = 984, offset: float = 0.0) -> FanBeam:
    """The GE scanner of Wang et al. (2006, 2008): 888 channels on an arc, a 500 mm field."""
    return FanBeam(angles, 888, 1.0239, 541.0, 949.075, detector="arc", offset=offset)
