"""NeXus: NXtomo, and other files whose frames are told apart by an image_key."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from torch import Tensor

from torchct._findings import doubt, note
from torchct.geometry.cone import ConeBeam
from torchct.geometry.scans import ParallelBeam
from torchct.io.angles import in_radians, named_unit
from torchct.io.contents import Contents, Options, as_real
from torchct.io.formats.hdf5 import by_frames, links_in, text_of, whole
from torchct.io.links import Links
from torchct.io.scanners.ini import millimetres

_VIEW, _FLAT, _DARK, _INVALID = range(4)
_FARTHEST_CONE = 1e4  # mm from the source, beyond which the rays are parallel
_STILL = 0.25  # pixels by which the sample may move
_Z_DOWN = np.diag([1.0, -1.0, -1.0, 1.0])  # a frame's first row is its top


@dataclass(frozen=True)
class Layout:
    """The names of a scan's groups in the file."""

    entry: str
    detector: str
    plot: str  # the NXdata group, which repeats the detector's frames beside their angles
    is_nxtomo: bool = False

    def holds(self, key: str) -> bool:
        name = "/" + str(key).strip("/").replace(".", "/")
        own = (f"{group}/data".replace(".", "/") for group in (self.detector, self.plot))
        return name in (self.entry.replace(".", "/"), *own)


def layouts_in(path: Path, options: Options) -> list[Layout]:
    """Return NXtomo's entries, or failing those, every detector with an image_key."""
    import h5py

    file, links = h5py.File(path, "r"), Links(path, options)
    names = [PurePosixPath("/", name) for name in links_in(file)]
    found = []
    for name in (name for name in names if name.name == "definition"):
        with suppress(ValueError):
            if (item := links.item(file, str(name))).size == 1 and text_of(item) == "NXtomo":
                entry = str(name.parent).rstrip("/")
                found.append(Layout(entry, f"{entry}/instrument/detector", f"{entry}/data", True))
    keyed = [name.parent for name in names if name.name == "image_key"]
    keyed = [group for group in keyed if group.parent.name == "instrument"] or keyed
    for group in () if found else keyed:
        entry = "/".join(str(group).split("/")[:2]).rstrip("/")
        layout = Layout(entry, str(group).rstrip("/"), f"{entry}/{group.name}")
        if any(PurePosixPath(f"{g}/data") in names for g in (layout.detector, layout.plot)):
            found.append(layout)
    return [layout for layout in found if options.key is None or layout.holds(options.key)]


def read_nexus(path: Path, options: Options) -> Contents:
    entry = _only_entry(path, options)
    keys = entry.keys(len(frames := entry.frames()))
    if not len(views := np.flatnonzero(keys == _VIEW)):
        raise ValueError("its image keys mark no frame as a projection")
    if invalid := int((keys == _INVALID).sum()):
        note("found", f"{invalid} frames that the file marks as invalid were left out.")
    flips = entry.flips()
    flats, darks = (
        _fields(frames, np.flatnonzero(keys == k), flips, options) for k in (_FLAT, _DARK)
    )
    angles, unit = entry.angles(views, len(frames))
    if not entry.has_keys and angles is not None and not np.diff(angles).all():
        raise ValueError("it has no image_key to tell its views from its flats and darks")
    geometry = entry.geometry()
    entry.check_still(views, len(frames), geometry.get("channel_pitch"))
    contents = Contents(
        _Picked(by_frames(frames), views),
        "counts" if flats is not None or darks is not None else None,
        angles=angles,
        angle_unit=unit,
        flats=flats,
        darks=darks,
        _axes=(1, 0, 2),
        _flips=flips,
        _geometry=geometry,
        _world=_Z_DOWN,
        _files=tuple(entry.links.followed),
        _flat_times=np.cumsum(keys == _VIEW)[keys == _FLAT],
    )
    offset = entry.offset(frames.shape[2]) * (-1 if 2 in flips else 1)
    return replace(contents, scan=_scan(contents, offset))


def nexus_fields(path: Path, name: str, options: Options) -> Tensor:
    """Read the flats or the darks. A file that holds nothing else may mark them as views."""
    entry = _only_entry(path, options)
    keys = entry.keys(len(frames := entry.frames()))
    wanted = {"flats": _FLAT, "darks": _DARK}[name] if keys.any() else _VIEW
    if (fields := _fields(frames, np.flatnonzero(keys == wanted), (), options)) is None:
        raise ValueError(f"its image keys mark no {name}")
    return fields


def _only_entry(path: Path, options: Options) -> "Entry":
    """Return the file's one scan, or ask the user to choose among several.

    Sensors have image keys too, and other entries may have lost their frames.
    """
    whole_ones, problems = {}, []
    for layout in layouts_in(path, options):
        try:
            (entry := Entry(path, layout, options)).frames()
            whole_ones[f"{layout.detector[1:]}/data"] = entry
        except ValueError as error:
            problems.append((layout.is_nxtomo, f"{layout.detector[1:]}/data", str(error)))
    names = [*whole_ones, *(name for is_nxtomo, name, _ in problems if is_nxtomo)]
    if not whole_ones:
        several = "; ".join(f"for {name}, {problem}" for _, name, problem in problems[:4])
        raise ValueError(several if problems[1:] else problems[0][2])
    if len(names) > 1:
        raise ValueError(f"choose one of its scans with read.key: {', '.join(names[:12])}")
    return whole_ones[names[0]]


class Entry:
    def __init__(self, path: Path, layout: Layout, options: Options) -> None:
        import h5py

        self._file, self._layout, self._options = h5py.File(path, "r"), layout, options
        self.links = Links(path, options)

    def frames(self) -> Any:
        if (frames := self._of_detector("data")) is None or len(frames.shape or ()) != 3:
            raise ValueError(f"it has no frames of 3 axes in {self._layout.detector}/data")
        self._options.check_stream(frames.shape, frames.dtype.itemsize)
        return frames

    @property
    def has_keys(self) -> bool:
        return self._of_detector("image_key") is not None

    def keys(self, frames: int) -> np.ndarray:
        if not self.has_keys:
            return np.full(frames, _VIEW)
        keys = whole(self._of_detector("image_key"), self._options).ravel().astype(float)
        if len(keys) != frames:
            raise ValueError(f"it has {frames} frames, but {len(keys)} image keys")
        control = self._optional(f"{self._layout.detector}/image_key_control")
        if control is not None and control.size == len(keys):  # -1 marks a frame for alignment
            keys[control[...].ravel() == -1] = _INVALID
        if len(unknown := keys[~np.isin(keys, (_VIEW, _FLAT, _DARK, _INVALID))]):
            raise ValueError(f"it has an image_key of {unknown[0]:g}, where 0 to 3 are defined")
        return keys

    def angles(self, views: np.ndarray, frames: int) -> tuple[np.ndarray | None, str | None]:
        """Return the angles of the views, and their unit."""
        found = {}
        for name in self._angle_names():
            item = self._optional(name)
            if item is not None and item.dtype.kind in "fiu" and item.size in (frames, len(views)):
                values = item[...].ravel().astype(np.float64)
                found[name] = values[views] if len(values) == frames else values, item
        turning = [(name, *pair) for name, pair in found.items() if np.ptp(pair[0]) != 0]
        if not turning:
            doubt(f"{self._why_no_angles()}. Or state geometry.angles.")
            return None, None
        name, angles, item = turning[0]
        if not np.isfinite(angles).all():
            raise ValueError(f"angle {np.isfinite(angles).argmin() + 1} of {name} is not finite")
        if not name.endswith("rotation_angle"):
            note("found", f"The angles were taken from {name}.")
        return angles, named_unit(_unit_of(item))

    def flips(self) -> tuple[int, ...]:
        """Return the frames' axes that are flipped, by half a turn of the detector or by a flag."""
        turns = ("rx", "ry") if self._system().lower() == "mcstas" else ("ry", "rz")
        flips = []
        for n, axis, turn in zip((1, 2), "yx", turns, strict=True):
            item = self._optional(f"{self._layout.detector}/transformations/{turn}")
            is_turned = (angle := self._scalar(item)) and math.isclose(
                abs(angle),
                math.pi if named_unit(_unit_of(item)) == "radians" else 180,
                rel_tol=1e-3,
            )
            flips += [n] * bool(is_turned or self.number(f"{axis}_flipped"))
        return tuple(flips)

    def offset(self, channels: int) -> float:
        """Return the file's guess. ESRF counts it from the middle, and others from the edge."""
        centre = self.number("x_rotation_axis_pixel_position") or 0.0
        is_esrf = self._system() or self._optional(f"{self._layout.detector}/image_key_control")
        if abs(centre) < channels / 2 and (is_esrf or centre <= 0):
            return -centre
        if 0 < centre < channels:
            return (channels - 1) / 2 - centre
        doubt(f"The file puts the axis at pixel {centre:g}, off the detector. That is ignored.")
        return 0.0

    def _system(self) -> str:
        attributes = self.links.item(self._file, self._layout.entry or "/").attrs
        return text_of(np.asarray(attributes.get("NeXus_Coordinate_System", "")))

    def geometry(self) -> dict[str, Any]:
        """Return the geometry under the settings' keys. A length without a unit is ignored."""
        entry, detector = self._layout.entry, self._layout.detector
        width, height = (self._length(f"{detector}/{axis}_pixel_size") for axis in "xy")
        near = self._length(f"{entry}/instrument/source/distance")
        is_cone = near and near < _FARTHEST_CONE
        beyond = self._length(f"{detector}/distance") if is_cone else None
        # The size at the sample has the optics' magnification in it, and a cone's too.
        if across := self._length(f"{entry}/sample/x_pixel_size"):
            zoom = (near + beyond) / near if near and beyond else 1
            up = self._length(f"{entry}/sample/y_pixel_size") or across
            width, height = zoom * across, zoom * up
        keys: dict[str, Any] = {"channel_pitch": width, "offset": "auto"}
        if near and is_cone:
            keys |= {"beam": "cone", "row_pitch": height or width, "roll": "auto"}
            keys |= {"source_to_center": near, "source_to_detector": beyond and near + beyond}
            keys["direction"] = "auto"
        else:
            keys["slice_spacing"] = height
        return {key: value for key, value in keys.items() if value is not None}

    def check_still(self, views: np.ndarray, frames: int, pixel: float | None) -> None:
        for name in (f"{self._layout.entry}/sample/{axis}_translation" for axis in "xyz"):
            item = self._optional(name)
            if (
                item is None
                or item.dtype.kind not in "fiu"
                or item.size not in (frames, len(views))
            ):
                continue
            values, mm = item[...].ravel().astype(float), millimetres(_unit_of(item))
            moved = np.ptp(values[views] if item.size == frames else values)
            if moved > 0 and not (mm and pixel):
                doubt(
                    f"{name} changes by {moved:.3g} {_unit_of(item)} in the scan, and is ignored."
                )
            elif mm and pixel and moved * mm > _STILL * pixel:
                raise ValueError(
                    f"its {name} moves the sample by {moved * mm / pixel:.3g} pixels during the"
                    " scan, which torchct cannot represent"
                )

    def number(self, name: str) -> float | None:
        """Return the detector's number of that name, or None."""
        return self._scalar(self._optional(f"{self._layout.detector}/{name}"))

    def _of_detector(self, name: str) -> Any:
        items = (self.links.item(self._file, f"{group}/{name}") for group in self._groups())
        return next((item for item in items if hasattr(item, "shape")), None)

    def _groups(self) -> tuple[str, str]:
        return self._layout.detector, self._layout.plot

    def _optional(self, name: str) -> Any:
        """Return a data set, or None if it is missing or its link is dead."""
        with suppress(ValueError):
            item = self.links.item(self._file, name)
            return item if getattr(item, "shape", None) is not None else None
        return None

    def _why_no_angles(self) -> str:
        try:
            self.links.item(self._file, self._angle_names()[0])
        except ValueError as error:
            return f"The file's rotation_angle cannot be read: {error}"
        return "The file holds no rotation_angle for each frame. Add one"

    def _angle_names(self) -> list[str]:
        """List where angles may be: the standard's name first, and motor set points last."""
        names = [f"{self._layout.entry}/sample/rotation_angle"]
        for group in self._groups()[::-1]:
            with suppress(ValueError):
                members = self.links.item(self._file, group or "/") or ()
                names += [
                    f"{group}/{m}" for m in members if re.search("theta|angle|^rot", m.lower())
                ]
        return sorted(names, key=lambda n: (not n.endswith("rotation_angle"), n.endswith("_set")))

    def _scalar(self, item: Any) -> float | None:
        """Return a data set's one value, even if repeated for each frame, or None for junk."""
        if item is None or item.dtype.kind not in "fiub" or not 0 < item.size < 1e6:
            return None
        values = item[...].astype(float)
        is_one = np.isfinite(values).all() and np.allclose(values, values.flat[0], 1e-3, 0)
        return float(values.flat[0]) if is_one else None

    def _length(self, name: str) -> float | None:
        size = self._scalar(item := self._optional(name))
        mm = size and millimetres(_unit_of(item))
        if size and not mm:
            note("found", f"{name} is {size:g} in no known unit, and was not used.")
        return abs(size) * mm if size and mm else None


def _unit_of(item: Any) -> str:
    return text_of(np.asarray(item.attrs.get("units", item.attrs.get("unit", ""))))


class _Picked:
    """Some frames of a data set, which are read in runs."""

    def __init__(self, frames: Any, picks: np.ndarray) -> None:
        self._frames, self._picks, self.shape = frames, picks, (len(picks), *frames.shape[1:])

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        picks = self._picks[index[0]]
        runs = np.split(picks, np.flatnonzero(np.diff(picks) > 1) + 1)
        parts = [self._frames[run[0] : run[-1] + 1, *index[1:]] for run in runs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _fields(
    frames: Any, picks: np.ndarray, flips: tuple[int, ...], options: Options
) -> Tensor | None:
    options.check_size((len(picks), *frames.shape[1:]))
    return as_real(np.flip(_Picked(frames, picks)[(slice(None),)], flips)) if len(picks) else None


def _scan(contents: Contents, offset: float) -> ParallelBeam | ConeBeam | None:
    """Return the scan, or None unless the file gives all of its geometry."""
    keys, (rows, _, channels) = contents._geometry, contents.shape
    with suppress(KeyError, ValueError):
        if contents.angles is not None:
            angles = in_radians(contents.angles, contents.angle_unit)
            if "beam" not in keys:
                return ParallelBeam(angles, channels, keys["channel_pitch"], offset)
            lengths = "row_pitch", "channel_pitch", "source_to_center", "source_to_detector"
            return ConeBeam(angles, rows, channels, offset=offset, **{k: keys[k] for k in lengths})
    return None
