"""Statistics of regions of interest in images (..., rows, columns)."""

import torch
from torch import Tensor

from torchct._checks import real_tensor
from torchct.geometry.grid import Grid

Point = tuple[float, float]


def as_image(image: Tensor) -> Tensor:
    """Return the image in floating point, since integer HU would overflow when squared."""
    return real_tensor("An image", image, ("rows", "columns"))


def distance_from(grid: Grid, center: Point) -> Tensor:
    x, y = grid.coordinates()
    return torch.hypot(x - center[0], y - center[1])


def disc(grid: Grid, center: Point, radius: float) -> Tensor:
    """A region (rows, columns) that is True at the pixels whose centres lie in a circle.

    Args:
        grid: the image's.
        center: (x, y) in mm.
        radius: in mm.
    """
    return distance_from(grid, center) < radius


def patch(image: Tensor, grid: Grid, center: Point, size: int) -> Tensor:
    """The pixels (..., size, size) around a point, as a view of the image.

    Args:
        image: (..., rows, columns).
        grid: the image's.
        center: (x, y) in mm.
        size: in pixels.
    """
    top = round((grid.shape[0] - size) / 2 - center[1] / grid.spacing)
    left = round((grid.shape[1] - size) / 2 + center[0] / grid.spacing)
    if min(top, left) < 0 or top + size > grid.shape[0] or left + size > grid.shape[1]:
        raise ValueError(f"A patch of {size} pixels at {center} mm does not fit in {grid}.")
    return image[..., top : top + size, left : left + size]


def masked_mean(values: Tensor, mask: Tensor | None) -> Tensor:
    if mask is None:
        return values.mean((-2, -1))
    if not mask.any():
        raise ValueError("The region holds no pixel. Give its centre and radius in mm.")
    mask = mask.to(values.device)
    return torch.where(mask, values, 0).sum((-2, -1)) / mask.sum((-2, -1))


def roi_noise(image: Tensor, region: Tensor) -> Tensor:
    """The sample standard deviation of each image's pixels in a region, (...), in its units.

    Args:
        image: (..., rows, columns).
        region: True at the pixels that count, as `disc` gives it.
    """
    image = as_image(image)
    deviations = image - masked_mean(image, region)[..., None, None]
    pixels = region.sum((-2, -1)).to(image)
    return (masked_mean(deviations.square(), region) * pixels / (pixels - 1)).sqrt()


def cnr(image: Tensor, target: Tensor, background: Tensor) -> Tensor:
    """The contrast-to-noise ratio of each image, (...).

        |mean(target) - mean(background)| / deviation(background)

    Args:
        image: (..., rows, columns).
        target: True at its pixels, as `disc` gives it.
        background: likewise.
    """
    contrast = masked_mean(image, target) - masked_mean(image, background)
    return contrast.abs() / roi_noise(image, background)
