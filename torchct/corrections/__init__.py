"""Finding and mending the defects of measured scans."""

from torchct.corrections.bad_cells import BadCells
from torchct.corrections.hardening import Hardening
from torchct.corrections.metal import StarvedRays
from torchct.corrections.stripes import Stripes
from torchct.corrections.truncation import Truncation
from torchct.corrections.views import BlockedViews, Drift
from torchct.corrections.zingers import Zingers

__all__ = [
    "BadCells",
    "BlockedViews",
    "Drift",
    "Hardening",
    "StarvedRays",
    "Stripes",
    "Truncation",
    "Zingers",
]
