"""Virtual colonoscopy, for research only."""

from torchct.colonography.centreline import centreline
from torchct.colonography.cleansing import cleanse
from torchct.colonography.endoscope import Endoscope
from torchct.colonography.examination import Examination, examine
from torchct.colonography.insertion import Polyp, add_fluid, add_polyp
from torchct.colonography.lumen import Lumen, find_lumen
from torchct.colonography.mesh import write_mesh
from torchct.colonography.phantom import colon_phantom
from torchct.colonography.segmentation import Segmentation, segment

__all__ = [
    "Endoscope",
    "Examination",
    "Lumen",
    "Polyp",
    "Segmentation",
    "add_fluid",
    "add_polyp",
    "centreline",
    "cleanse",
    "colon_phantom",
    "examine",
    "find_lumen",
    "segment",
    "write_mesh",
]
