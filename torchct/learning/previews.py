"""Pictures of a batch."""

import torch
from torch import Tensor

from torchct.units import WATER, to_hounsfield


def preview(
    *batches: Tensor, window: tuple[float, float] = (-160, 240), water: float = WATER
) -> Tensor:
    """A picture (3, height, width) from 0 to 1, with a row for each batch.

    Pass the picture to TensorBoard, or to `torchvision.utils.save_image`.

    Args:
        *batches: images (..., rows, columns) in 1/mm, all of one shape.
        window: the HU of black and of white.
        water: its attenuation, 1/mm.
    """
    from torchvision.utils import make_grid

    rows = torch.stack(
        [batch.detach().float().cpu().reshape(-1, 1, *batch.shape[-2:]) for batch in batches]
    )
    return make_grid(
        to_hounsfield(rows.flatten(0, 1), water), rows.shape[1], normalize=True, value_range=window
    )
