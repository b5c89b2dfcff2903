"""The picture that ends a run."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchct.geometry.volumetric import AnyGrid
from torchct.pipeline.output.previews import Pictures
from torchct.units import to_hounsfield

_SOFT_TISSUE_WINDOW = -160.0, 240.0  # HU
_PLANES, _SHIFTS = 4.6, 2.6  # inches


@dataclass(frozen=True)
class Report:
    """The pictures are shown in HU if `water` is given. `label` names the result."""

    title: str
    label: str
    baseline_label: str
    pictures: Pictures
    grid: AnyGrid
    water: float | None
    alignment: Mapping[str, Any] | None = None

    @classmethod
    def of(
        cls, name: str, pictures: Pictures, grid: AnyGrid, water: float, metrics: Mapping[str, Any]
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
            metrics.get("alignment"),
        )

    def png(self) -> bytes:
        shown = self.pictures
        title = self.title + f", slice {shown.middle}" * (shown.middle > 0)
        images = {} if shown.truth is None else {"Original": shown.truth}
        images |= {self.baseline_label: shown.baseline, self.label: shown.result}
        planes = _PLANES * bool(shown.upright)
        figure = _figure(
            title, images, self.grid, self.water, planes + _SHIFTS * bool(self.alignment)
        )
        if self.alignment:
            _draw_shifts(figure, self.alignment, planes)
        if shown.upright:
            self._draw_planes(figure)
        return _png(figure)

    def planes_png(self) -> bytes | None:
        """Return a picture of a cone's result in three planes."""
        from matplotlib.figure import Figure

        if not self.pictures.upright:
            return None
        self._draw_planes(figure := Figure((14, _PLANES), dpi=100))
        return _png(figure)

    def _draw_planes(self, figure: Any) -> None:
        """Draw three planes through the volume's middle, along the foot of a figure."""
        assert self.pictures.upright
        (along_x, along_y), (width, height) = self.pictures.upright, figure.get_size_inches()
        planes = {"xy": self.pictures.result.flip(0), "xz": along_x, "yz": along_y.flip(1)}
        edges = dict(zip("xyz", _edges(self.grid), strict=True))
        window = first_window(_shown(self.pictures.result, self.water), self.water is not None)
        for n, (name, plane) in enumerate(planes.items()):
            across, up = name[0], name[1]
            box = n / 3 + 0.8 / width, 0.6 / height, 1 / 3 - 1 / width, (_PLANES - 0.9) / height
            axes = figure.add_axes(box, xlabel=f"{across}, mm", ylabel=f"{up}, mm")
            place = {"extent": (*edges[across], *edges[up]), "origin": "lower"}
            axes.imshow(_shown(plane, self.water), cmap="gray", clim=window, **place)


def shifts_png(alignment: Mapping[str, Any]) -> bytes:
    from matplotlib.figure import Figure

    _draw_shifts(figure := Figure((7.3, _SHIFTS), dpi=100), alignment, 0)
    return _png(figure)


def _draw_shifts(figure: Any, alignment: Mapping[str, Any], below: float) -> None:
    width, height = figure.get_size_inches()
    box = 0.8 / width, (below + 0.6) / height, 1 - 1 / width, (_SHIFTS - 1) / height
    axes = figure.add_axes(box, xlabel="view", ylabel="shift, cells")
    for name in "channel", "row":
        if any(shifts := alignment[f"{name}_shifts"]) or name == "channel":
            axes.plot(shifts, linewidth=0.8, label=f"along the {name}s")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)


def _caption(name: str, rmse: float | None) -> str:
    return name if rmse is None else f"{name}: RMSE {rmse:.1f} HU"


def _shown(image: Tensor, water: float | None) -> np.ndarray:
    return (image if water is None else to_hounsfield(image, water)).numpy()


def _edges(grid: AnyGrid) -> list[tuple[float, float]]:
    """Return where the grid begins and ends along x, y and a volume's z, in mm."""
    steps = grid.spacing, grid.spacing, getattr(grid, "slice_spacing", 0.0)
    sides = zip(grid.shape[::-1], steps, getattr(grid, "center", (0.0, 0.0)), strict=False)
    return [(middle - n * step / 2, middle + n * step / 2) for n, step, middle in sides]


def _png(figure: Any) -> bytes:
    figure.savefig(file := io.BytesIO(), format="png", pil_kwargs={"compress_level": 1})
    return file.getvalue()


def _figure(
    title: str, images: dict[str, Tensor], grid: AnyGrid, water: float | None, below: float
) -> Any:
    """Draw the images in one window and the last two's difference, above `below` free inches."""
    from matplotlib.figure import Figure

    arrays = [_shown(image, water) for image in images.values()]
    unit = "1/mm" if water is None else "HU"
    low, high = first_window(arrays[-1], in_hounsfield=water is not None)
    difference = arrays[-1] - arrays[-2]
    reach = float(np.percentile(np.abs(difference), 99)) or (high - low) / 10
    across, up, *_ = _edges(grid)
    extent = *across, *up

    # Placed by hand, in inches: automatic layout would take longer than the reconstruction.
    side, gap, bar, margin = 5.12, 0.1, 1.2, 0.7
    width, height = margin + (len(arrays) + 1) * (side + gap) + 2 * bar, side + 1.5 + below
    foot = (0.6 + below) / height
    figure = Figure((width, height), dpi=100)
    figure.suptitle(title, parse_math=False)
    left = margin
    names = [*images, "Difference of the last two"]
    for index, (name, array) in enumerate(zip(names, [*arrays, difference], strict=True)):
        axes = figure.add_axes((left / width, foot, side / width, side / height))
        colours, limits = (
            ("RdBu_r", (-reach, reach)) if array is difference else ("gray", (low, high))
        )
        shown = axes.imshow(array, cmap=colours, clim=limits, extent=extent)
        axes.set_title(name, parse_math=False)
        axes.set(xlabel="x, mm", ylabel="y, mm") if index == 0 else axes.set_axis_off()
        left += side + gap
        if index >= len(arrays) - 1:
            box = left / width, foot, 0.15 / width, side / height
            figure.colorbar(shown, figure.add_axes(box), label=unit)
            left += bar
    return figure


def first_window(image: np.ndarray, in_hounsfield: bool) -> tuple[float, float]:
    low, high = _SOFT_TISSUE_WINDOW
    if in_hounsfield and ((image > low) & (image < high)).mean() > 0.05:
        return low, high
    low, high = np.percentile(image, [0.5, 99.5])
    return float(low), float(high if high > low else low + 1)
