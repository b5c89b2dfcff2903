"""The scan and the grid, from a file's own and the config's."""

import math
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from torchct._checks import count, finite_number, one_of, positive_number
from torchct.geometry.grid import Grid
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import Scan
from torchct.io.angles import in_radians, read_angles
from torchct.io.contents import Contents, Options
from torchct.io.geometry_files import BEAMS, as_settings, read_geometry
from torchct.io.placement import Placement

_WORDS = "beam", "detector", "angle_unit"


class Geometry:
    """What is stated about a scan. The config wins, then a geometry file, then the input."""

    def __init__(
        self, config: DictConfig, options: Options, contents: Contents | None = None
    ) -> None:
        stated = _present(OmegaConf.to_container(config, resolve=True))
        self.grid, folder = None, Path()
        if file := stated.pop("file", None):
            path = Path(str(file)).expanduser()
            from_file, self.grid = read_geometry(path, options)
            if unknown := [key for key in from_file if key not in config or key == "file"]:
                raise ValueError(
                    f"{path} has the key {unknown[0]!r}. Geometry has:"
                    f" {', '.join(map(str, config))}."
                )
            folder = folder if "angles" in stated else path.parent
            words = {k: str(from_file[k]).lower() for k in _WORDS if from_file.get(k)}
            stated = _present(from_file) | words | stated
        self.is_stated = bool(stated)

        unit, angles = stated.pop("angle_unit", None), stated.get("angles")
        if isinstance(angles, str):
            angles, titled = read_angles(folder / Path(angles).expanduser(), options)
            stated["angles"] = in_radians(angles, unit or titled)
        elif isinstance(angles, list) and unit:
            stated["angles"] = in_radians(np.array(angles), unit)
        self._stated = stated
        self._base: dict[str, Any] = {}
        self.slice_spacing = stated.pop("slice_spacing", None)
        if self.slice_spacing is not None:
            positive_number("geometry.slice_spacing", self.slice_spacing)

        if contents is not None and contents.scan is not None:
            self.fall_back_on(contents.scan)
        elif contents is not None and contents.angles is not None and angles is None:
            self._base = {"angles": in_radians(contents.angles, unit or contents.angle_unit)}

    def fall_back_on(self, scan: Scan | HelicalBeam) -> None:
        self._base = as_settings(scan)

    def assume_parallel(self) -> bool:
        """For projections that come with angles alone. Says whether the pitch is a guess too."""
        if not {"beam", "source_to_center", "source_to_detector"} & self._settings.keys():
            self._base |= {"beam": "parallel"}
        guessed = self.beam == "parallel" and "channel_pitch" not in self._settings
        self._base |= {"channel_pitch": 1.0} if guessed else {}
        return guessed

    @property
    def _settings(self) -> dict[str, Any]:
        return self._base | self._stated

    @property
    def beam(self) -> str:
        return self._settings.get("beam", "helical" if "feed" in self._settings else "fan")

    @property
    def finds_offset(self) -> bool:
        return self._settings.get("offset", "auto") == "auto"

    def sizes(self) -> tuple[int | None, int | None, int | None]:
        """(rows, views, channels), as far as they are stated."""
        views: Any = self._settings.get("views", self._settings.get("angles"))
        views = len(views) if hasattr(views, "__len__") else views
        return self._settings.get("rows"), views, self._settings.get("channels")

    def placement(self, contents: Contents, own_grid: Grid, grid: Grid) -> Placement:
        """Of the result on `grid`, for an input that lies on `own_grid`."""
        centred = Placement.centred(own_grid, self.slice_spacing or own_grid.spacing)
        return (contents.placement or centred)._moved(own_grid, grid, 0)

    def scan(self, shape: tuple[int, ...] | None = None) -> Any:
        """The data's `shape` supplies the sizes that are not stated."""
        one_of("geometry.beam", self.beam, BEAMS)
        known = {field.name: field.default for field in fields(BEAMS[self.beam])}
        if extra := [key for key in self._stated if key not in (*known, "beam", "arc_degrees")]:
            raise ValueError(f"geometry.{extra[0]} has no meaning for a {self.beam} beam.")
        sizes = dict(zip(("channels", "views", "rows"), (shape or ())[::-1], strict=False))
        settings = sizes | ({"angles": shape[-2]} if shape else {}) | self._settings
        settings |= {"offset": 0.0} if self.finds_offset else {}
        missing = [k for k, default in known.items() if k not in settings and default is MISSING]
        if missing:
            raise ValueError(
                f"The input gives no geometry. State {', '.join(f'geometry.{n}' for n in missing)};"
                " or geometry=parallel with its geometry.channel_pitch; or geometry=ge; or"
                " geometry.file. If it is an image, pass read.kind=image."
            )
        if "arc_degrees" in settings and "angles" in known:
            views = count("geometry.angles", self.sizes()[1] or settings["angles"])
            arc = math.radians(finite_number("geometry.arc_degrees", settings["arc_degrees"]))
            settings["angles"] = np.arange(views) * (arc / views)

        scan = BEAMS[self.beam](**{key: settings[key] for key in known if key in settings})
        if shape is not None and scan.shape != shape[-len(scan.shape) :]:
            rows = f" in {scan.rows} rows" if self.beam == "helical" else ""
            raise ValueError(
                f"The data's shape is {shape}, but the geometry has {scan.shape[-2]} views of"
                f" {scan.channels} channels{rows}."
                " Correct geometry.angles or geometry.channels; or for an image, pass"
                " read.kind=image."
            )
        return scan


def grid_from(config: DictConfig, base: Grid) -> Grid:
    """A new shape without a spacing keeps the width of `base`."""
    shape = base.shape if config.shape is None else config.shape
    grid = Grid((shape, shape) if isinstance(shape, int) else shape, base.spacing)
    same_width = base.spacing * (max(base.shape) / max(grid.shape))
    return Grid(grid.shape, same_width if config.spacing is None else config.spacing)


def _present(settings: Any) -> dict[str, Any]:
    return {str(key): value for key, value in settings.items() if value is not None}
