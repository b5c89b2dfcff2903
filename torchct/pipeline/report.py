"""The picture that ends a run."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchct.geometry.grid import Grid
from torchct.pipeline.gallery import Pictures
from torchct.units import to_hounsfield

_SOFT_TISSUE_WINDOW = -160.0, 240.0  # HU


@dataclass(frozen=True)
class Report:
    """The pictures are shown in HU if `water` is given. `label` names the result."""

    title: str
    label: str
    baseline_label: str
    pictures: Pictures
    grid: Grid
    water: float | None

    @classmethod
    def of(
        cls, name: str, pictures: Pictures, grid: Grid, water: float, metrics: Mapping[str, Any]
    ) -> "Report":
        label = metrics["method"]
        if metrics["beta"] is not None:
            label += f", beta {metrics['beta']:g}" + " (auto)" * bool(metrics["beta_search"])
        if "cutoff" in metrics:
            label += f", Hann cutoff {metrics['cutoff']:g} (auto)"
        return cls(
            name + (f", offset found: {metrics['offset']:g}" if "offset" in metrics else ""),
            _caption(label, metrics.get("rmse_hu")),
            _caption("Ramp FBP", metrics.get("fbp_rmse_hu")),
            pictures,
            grid,
            None if pictures.truth is None else water,
        )

    def png(self) -> bytes:
        shown = self.pictures
        title = self.title + f", slice {shown.middle}" * (shown.middle > 0)
        images = {} if shown.truth is None else {"Original": shown.truth}
        images |= {self.baseline_label: shown.baseline, self.label: shown.result}
        _draw(picture := io.BytesIO(), title, images, self.grid, self.water)
        return picture.getvalue()


def _caption(name: str, rmse: float | None) -> str:
    return name if rmse is None else f"{name}: RMSE {rmse:.1f} HU"


def _draw(
    file: io.BytesIO, title: str, images: dict[str, Tensor], grid: Grid, water: float | None
) -> None:
    """The images side by side in one window, then the last less the one before it."""
    from matplotlib.figure import Figure

    arrays = [(x if water is None else to_hounsfield(x, water)).numpy() for x in images.values()]
    unit = "1/mm" if water is None else "HU"
    low, high = first_window(arrays[-1], in_hounsfield=water is not None)
    difference = arrays[-1] - arrays[-2]
    reach = float(np.percentile(np.abs(difference), 99)) or (high - low) / 10
    half_height, half_width = (side * grid.spacing / 2 for side in grid.shape)
    extent = -half_width, half_width, -half_height, half_height

    # Placed by hand, in inches: automatic layout would take longer than the reconstruction.
    side, gap, bar, margin = 5.12, 0.1, 1.2, 0.7
    width, height = margin + (len(arrays) + 1) * (side + gap) + 2 * bar, side + 1.5
    figure = Figure((width, height), dpi=100)
    figure.suptitle(title, parse_math=False)
    left = margin
    names = [*images, "Difference of the last two"]
    for index, (name, array) in enumerate(zip(names, [*arrays, difference], strict=True)):
        axes = figure.add_axes((left / width, 0.6 / height, side / width, side / height))
        colours, limits = (
            ("RdBu_r", (-reach, reach)) if array is difference else ("gray", (low, high))
        )
        shown = axes.imshow(array, cmap=colours, clim=limits, extent=extent)
        axes.set_title(name, parse_math=False)
        axes.set(xlabel="x, mm", ylabel="y, mm") if index == 0 else axes.set_axis_off()
        left += side + gap
        if index >= len(arrays) - 1:
            box = left / width, 0.6 / height, 0.15 / width, side / height
            figure.colorbar(shown, figure.add_axes(box), label=unit)
            left += bar
    figure.savefig(file, format="png", pil_kwargs={"compress_level": 1})


def first_window(image: np.ndarray, in_hounsfield: bool) -> tuple[float, float]:
    low, high = _SOFT_TISSUE_WINDOW
    if in_hounsfield and ((image > low) & (image < high)).mean() > 0.05:
        return low, high
    low, high = np.percentile(image, [0.5, 99.5])
    return float(low), float(high if high > low else low + 1)
