"""Finding and mending the defects of measured scans."""

from torchct.corrections.metal import StarvedRays
from torchct.corrections.outliers import BadCells, Zingers
from torchct.corrections.stripes import Stripes
from torchct.corrections.truncation import Truncation
from torchct.corrections.views import BlockedViews, Drift

__all__ = ["BadCells", "BlockedViews", "Drift", "StarvedRays", "Stripes", "Truncation", "Zingers"]
