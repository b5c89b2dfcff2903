"""Reading and writing files."""

from torchct.io.astra import from_astra
from torchct.io.calibration import load_calibration, save_calibration
from torchct.io.contents import Contents
from torchct.io.formats.scan_files import write_scan
from torchct.io.placement import Placement
from torchct.io.reading import read
from torchct.io.writing import write_image

__all__ = [
    "Contents",
    "Placement",
    "from_astra",
    "load_calibration",
    "read",
    "save_calibration",
    "write_image",
    "write_scan",
]
