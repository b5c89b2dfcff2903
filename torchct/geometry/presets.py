"""Scanners from the papers."""

from torchct.geometry.cone import ConeBeam
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import Angles, FanBeam
from torchct.geometry.values import Length


def ge_scanner(angles: Angles = 984, offset: Length = 0.0) -> FanBeam:
    """The GE scanner of Wang et al. (2006, 2008): 888 channels on an arc, a 500 mm field.

    Args:
        angles: a number of views spread over 2 pi, or the views' angles in radians.
        offset: shift of the detector towards higher channels, in channels.
    """
    return FanBeam(angles, 888, 1.0239, 541.0, 949.075, detector="arc", offset=offset)


def philips_scanner(views: int = 5510, feed: float = 4.0) -> HelicalBeam:
    """The scanner of Forthmann et al.: 16 rows of 672 channels, 1160 views a turn.

    The paper leaves out the detector's distance; 1040 mm gives rows of 0.625 mm and a 500 mm field.

    Args:
        views: in all.
        feed: mm along z a turn.
    """
    return HelicalBeam(views, 1160, 672, 1.4, 16, 1.14, 570.0, 1040.0, feed)


def flat_panel() -> ConeBeam:
    """A coarse cone that holds a chest's width, for simulated scans."""
    return ConeBeam(360, 64, 256, 2.5, 2.5, 785.0, 1200.0)
