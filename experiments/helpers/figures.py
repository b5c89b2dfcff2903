"""Panels of pictures and curves."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

import torchct as ct
from helpers.common import Row


def panels(count: int, columns: int = 4) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((4.6 * columns, 4.2 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def show(axes: Any, title: str, image: Tensor, window: Sequence[float] = (-160, 240)) -> None:
    """An image in 1/mm, through a window in HU."""
    axes.imshow(ct.to_hounsfield(image.detach()).numpy(), cmap="gray", clim=window)
    axes.set(title=title, xticks=[], yticks=[], xlabel=f"{window[0]:g} to {window[1]:g} HU")


def pictures(
    images: dict[str, Tensor], window: Sequence[float] = (-160, 240), columns: int = 4
) -> Figure:
    figure, all_axes = panels(len(images), columns)
    for axes, (title, image) in zip(all_axes, images.items(), strict=True):
        show(axes, title, image, window)
    return figure


def curves(axes: Any, rows: Sequence[Row], x: str, y: str, **settings: Any) -> None:
    """One line for each method."""
    for name in dict.fromkeys(row["method"] for row in rows):
        points = [(float(row[x]), float(row[y])) for row in rows if row["method"] == name]
        axes.plot(*zip(*points, strict=True), "o-" if len(points) < 15 else "-", label=name)
    axes.set(xlabel=x, ylabel=y, **settings)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), fontsize="small")
