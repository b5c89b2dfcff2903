"""Electronic cleansing."""

import torch
from torch import Tensor

from torchct.colonography.mixture import Class
from torchct.colonography.segmentation import Segmentation, segment
from torchct.colonography.voxels import Spacing
from torchct.units import WATER


def cleanse(volume: Tensor, spacing: Spacing, segmentation: Segmentation | None = None) -> Tensor:
    """The volume with air in place of tagged material, whose share of tissue each voxel keeps.

    Whatever is bright and lies open to the gas counts as tagged. All else stays as it is.

    Args:
        volume: attenuation (slices, rows, columns) in 1/mm.
        spacing: mm along those axes.
        segmentation: if `segment` has been run already.
    """
    found = segmentation or segment(volume, spacing)
    where, result = found.affected, volume.detach().cpu().float().clone()
    tissue = torch.where(found.first[where] == Class.SOFT, found.share[where], 0)
    air, soft = found.means["air"], found.means["soft"]
    result[where] = WATER * (1 + (air + tissue * (soft - air)) / 1000)
    return result.to(volume.device)
