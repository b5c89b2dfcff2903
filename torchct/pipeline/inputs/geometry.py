"""The scan, from what the settings, a geometry file and the input each say of it."""

import math
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from torchct._checks import count, finite_number, one_of
from torchct._findings import doubt
from torchct._memory import check_memory
from torchct.geometry.scans import within_two_turns
from torchct.geometry.vector import is_batch
from torchct.geometry.volumetric import AnyGrid, AnyScan
from torchct.io.angles import in_radians, read_angles
from torchct.io.contents import Contents, Options, geometry_keys, stated_motion
from torchct.io.geometry_files import BEAMS, as_settings, read_geometry
from torchct.pipeline.config.sections import Geometry, frozen
from torchct.pipeline.inputs.limits import RAY_BYTES

_CONES_DEFAULTS = {"detector": "flat", "row_offset": 0.0}
_IMPLIED = {"channel_step": "vector", "feed": "helical", "row_pitch": "cone"}
_WORDS = "beam", "detector", "angle_unit"
_NO_PART_OF_A_SCAN = "file", "angle_unit", "slice_spacing", "align"


def with_its_file(settings: Geometry, options: Options) -> tuple[Geometry, AnyGrid | None]:
    """Return the settings, filled in from the geometry file that they name, and its grid."""
    if settings.file is None:
        return settings, None
    path = Path(str(settings.file)).expanduser()
    tree, grid = read_geometry(path, options)
    known = [field.name for field in fields(Geometry) if field.name != "file"]
    if unknown := [key for key in tree if key not in known]:
        raise ValueError(f"{path} has the key {unknown[0]!r}. Geometry has: {', '.join(known)}.")
    tree = _present(tree) | {
        key: str(tree[key]).lower() for key in _WORDS if isinstance(tree.get(key), str)
    }
    if isinstance(tree.get("angles"), str):
        tree["angles"] = str(path.parent / Path(tree["angles"]).expanduser())
    return Geometry(**{k: frozen(v) for k, v in tree.items()} | _present(vars(settings))), grid


@dataclass(frozen=True)
class KnownGeometry:
    """What is known of a scan so far, in the keys of `geometry`.

    Attributes:
        settings: with their file's. `stated` is their part of a scan, with angles in radians.
        grid: the geometry file's.
        base: what holds where nothing is stated; `whole` is the scan that it came from, if any.
        binning: the cells that are taken as one, and the channels and rows that are left over.
    """

    settings: Geometry
    stated: Mapping[str, Any]
    max_gigabytes: float
    grid: Any = None
    base: Mapping[str, Any] = field(default_factory=dict)
    whole: AnyScan | None = None
    binning: tuple[int, int, int] = (1, 0, 0)
    is_in_channels: bool = False

    @classmethod
    def of(cls, settings: Geometry, options: Options) -> Self:
        settings, grid = with_its_file(settings, options)
        stated = {k: v for k, v in _present(vars(settings)).items() if k not in _NO_PART_OF_A_SCAN}
        if stated.get("row_offset") == "auto":  # The search starts from what the input says.
            del stated["row_offset"]
        if isinstance(settings.angles, str):
            angles, titled = read_angles(Path(settings.angles).expanduser(), options)
            stated["angles"] = in_radians(angles, settings.angle_unit or titled)
        elif isinstance(settings.angles, tuple) and settings.angle_unit:
            stated["angles"] = in_radians(np.array(settings.angles), settings.angle_unit)
        return cls(settings, stated, options.max_gigabytes, grid)

    def upon(self, scan: AnyScan) -> Self:
        return replace(self, base=as_settings(scan), whole=scan)

    def upon_input(self, contents: Contents) -> Self:
        base = dict(geometry_keys(contents))
        if motion := stated_motion(contents):
            return replace(self, base=as_settings(motion.circle) | base, whole=motion.circle)
        has_other_unit = contents.angles is not None and self.settings.angle_unit
        if contents.scan is not None and not has_other_unit:
            return replace(self, base=as_settings(contents.scan) | base, whole=contents.scan)
        if contents.angles is None and not (base and self.stated):
            return replace(self, base={})
        if contents.angles is not None and "angles" not in self.stated:
            unit = self.settings.angle_unit or contents.angle_unit
            base["angles"] = in_radians(contents.angles, unit)
        if not {"beam", "source_to_center", "source_to_detector"} & self.stated.keys():
            base.setdefault("beam", "parallel")
        return replace(self, base=base)

    def in_channels(self) -> Self:
        return replace(self, base={**self.base, "channel_pitch": 1.0}, is_in_channels=True)

    def as_stated(self, offset: float) -> float:
        """Return an offset in the file's own channels, as `geometry.offset` takes it."""
        size, rest, _ = self.binning
        return offset if size == 1 else round(offset * size + rest / 2, 2)

    def rows_as_stated(self, row_offset: float) -> float:
        size, _, rest = self.binning
        return round(row_offset * size + rest / 2, 2)

    @property
    def keys(self) -> dict[str, Any]:
        return {**self.base, **self.stated}

    @property
    def beam(self) -> str:
        implied = (beam for key, beam in _IMPLIED.items() if key in self.keys)
        return self.keys.get("beam", next(implied, "fan"))

    @property
    def is_panel(self) -> bool:
        """Whether a detector with rows gives one volume, as a cone's does."""
        return self.beam == "cone" or (self.beam == "vector" and "row_step" in self.keys)

    @property
    def aligns(self) -> bool:
        return bool(self.settings.align)

    @property
    def finds_row_offset(self) -> bool:
        return self.settings.row_offset == "auto"

    @property
    def finds_row_sense(self) -> bool:
        """Whether the data may say that the file counts its row offset the other way."""
        return "row_sense" in self.base and self.settings.row_offset is None

    @property
    def missing(self) -> list[str]:
        """The keys that it lacks, of those that the data's shape cannot supply."""
        one_of("geometry.beam", self.beam, BEAMS)
        given = {*self._with_defaults(self.keys), "angles", "views", "rows", "channels"}
        needed = (field.name for field in fields(BEAMS[self.beam]) if field.default is MISSING)
        return [key for key in needed if key not in given | {"offset", "roll"}]

    def _with_defaults(self, keys: dict[str, Any]) -> dict[str, Any]:
        if self.beam != "cone":
            return keys
        square = {"row_pitch": keys["channel_pitch"]} if "channel_pitch" in keys else {}
        return _CONES_DEFAULTS | square | keys

    @property
    def slice_spacing(self) -> float | None:
        """The distance between a stack's slices, in mm."""
        return self.settings.slice_spacing or self.base.get("slice_spacing")

    @property
    def finds_direction(self) -> bool:
        """Whether the data may say that the scan turned the other way."""
        is_stated = {"angles", "arc_degrees"} & self.stated.keys()
        return self.assumes_arc or ("direction" in self.base and not is_stated)

    @property
    def finds_offset(self) -> bool:
        return self._is_open("offset")

    @property
    def finds_roll(self) -> bool:
        return self._is_open("roll")

    def _is_open(self, key: str) -> bool:
        value = self.keys.get(key, "auto")
        return isinstance(value, str) and value == "auto"

    @property
    def assumes_arc(self) -> bool:
        """Whether nothing says how far the scan turned, or which way."""
        return not (
            "arc_degrees" in self.keys or hasattr(self.keys.get("angles"), "__len__") or self.whole
        )

    def sizes(self) -> tuple[int | None, int | None, int | None]:
        """Return (rows, views, channels), as far as they are known."""
        views: Any = self.keys.get("views", self.keys.get("angles"))
        if self.beam == "vector":
            views = max((len(v) for v in self.keys.values() if np.ndim(v) == 2), default=None)
        views = len(views) if hasattr(views, "__len__") else views
        return self.keys.get("rows"), views, self.keys.get("channels")

    def scan(self, shape: tuple[int, ...] | None = None) -> AnyScan:
        """Make the scan. The data's `shape` supplies the sizes that are not known."""
        one_of("geometry.beam", self.beam, BEAMS)
        known = {field.name: field.default for field in fields(BEAMS[self.beam])}
        allowed = *known, "beam", *["arc_degrees"] * (self.beam != "vector")
        if extra := [key for key in self.stated if key not in allowed]:
            raise ValueError(f"geometry.{extra[0]} has no meaning for a {self.beam} beam.")
        sizes = dict(zip(("channels", "views", "rows"), (shape or ())[::-1], strict=False))
        if self.beam == "vector" and not self.is_panel:  # Its data may be a stack of slices.
            sizes.pop("rows", None)
        keys = sizes | ({"angles": shape[-2]} if shape else {}) | self.keys
        keys = self._with_defaults(keys)
        # The search starts from what an unsure file says, which stands if the data do not tell.
        unsure = {k: getattr(self.whole, k, 0.0) for k in self.base if self._is_open(k)}
        keys |= {key: unsure.get(key, 0.0) for key in ("offset", "roll") if self._is_open(key)}
        if self.beam == "cone" and shape and len(shape) < 3:
            raise ValueError(f"A cone's data have rows, views and channels, but these are {shape}.")
        if missing := [k for k, default in known.items() if k not in keys and default is MISSING]:
            if self.beam in ("cone", "vector"):
                raise ValueError(
                    f"A {'cone' if self.beam == 'cone' else 'vector beam'} also needs"
                    f" {', '.join(f'geometry.{n}' for n in missing)}."
                )
            raise ValueError(
                f"The input gives no geometry. State {', '.join(f'geometry.{n}' for n in missing)};"
                " or geometry=parallel with its geometry.channel_pitch; or geometry=ge; or"
                " geometry.file. If it is an image, pass read.kind=image."
            )
        views = 0 if self.beam == "vector" else self._checked_views(keys)
        if "arc_degrees" in keys and "angles" in known:
            if hasattr(self.stated.get("angles"), "__len__"):
                doubt(
                    "Only the number of geometry.angles is used: geometry.arc_degrees spreads them."
                )
            arc = math.radians(finite_number("geometry.arc_degrees", keys["arc_degrees"]))
            keys["angles"] = within_two_turns(np.arange(views) * (arc / views))

        # As it was given, a scan keeps what is learnable about it.
        scan = None if self.stated else self.whole
        scan = scan or BEAMS[self.beam](**{key: keys[key] for key in known if key in keys})
        if is_batch(scan):
            raise ValueError("A run takes one geometry. Reconstruct each item of the batch alone.")
        if shape is not None and scan.shape != shape[-len(scan.shape) :]:
            views_key = "the vectors" if self.beam == "vector" else "geometry.angles"
            rows = f" in {scan.shape[0]} rows" * (len(scan.shape) == 3)
            raise ValueError(
                f"The data's shape is {shape}, but the geometry has {scan.shape[-2]} views of"
                f" {scan.channels} channels{rows}."
                f" Correct {views_key} or geometry.channels; or for an image, pass"
                " read.kind=image."
            )
        return scan

    def _checked_views(self, keys: Mapping[str, Any]) -> int:
        """Return the number of views in a turn, once it is sure that they fit in memory."""
        name = "views_per_turn" if self.beam == "helical" else "angles"
        views = len(keys[name]) if hasattr(keys[name], "__len__") else keys[name]
        turn = count(f"geometry.{name}", views), count("geometry.channels", keys["channels"])
        cure = f"Check geometry.{name} and geometry.channels"
        check_memory("A slice's rays", turn, RAY_BYTES, self.max_gigabytes, cure)
        return views


def _present(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {str(key): value for key, value in settings.items() if value is not None}
