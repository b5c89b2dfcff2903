"""What a file holds, and how to read it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchct._checks import one_of, positive_number, real_tensor
from torchct._text import printable
from torchct.corrections.alignment import Alignment
from torchct.geometry.volumetric import AnyScan
from torchct.io.decoded import DecodedFrames
from torchct.io.placement import Placement
from torchct.kernels.threads import in_parallel
from torchct.noise.models import ExponentialNoise

_FEW_VIEWS = 16
_ALL = slice(None)
_WORKING_BYTES = 128  # What a run takes for each sample of the one section that it must hold.
_LONGEST = 64  # times the limit. By default that is 1 TB, which is more than any real scan.


@dataclass(frozen=True)
class Options:
    key: str | None = None
    series: str | int | None = None
    allow_gaps: bool = False
    decimal: str | None = None
    max_gigabytes: float = 16.0
    kind: str | None = None
    allow_links: bool = False
    projections: str | None = None

    def __post_init__(self) -> None:
        one_of("read.kind", self.kind, (None, "image", "sinogram", "counts"))
        one_of("read.allow_links", self.allow_links, (False, True))
        one_of("read.decimal", self.decimal, (None, "point", "comma"))
        positive_number("read.max_gigabytes", self.max_gigabytes)

    def check_size(
        self, shape: Sequence[int], item_size: int = 4, cure: str = "If that is right,"
    ) -> None:
        """Call this on what a header claims, before anything is allocated."""
        gigabytes = math.prod(abs(int(side)) for side in shape) * max(item_size, 4) / 1e9
        if gigabytes > self.max_gigabytes:
            raise ValueError(
                f"it claims {gigabytes:.3g} GB, above the limit of {self.max_gigabytes:g}. {cure}"
                " raise read.max_gigabytes"
            )

    def check_stream(self, shape: Sequence[int], item_size: int = 4) -> None:
        """Call this instead for a stack that is read in parts, which may exceed the limit."""
        sides = sorted(abs(int(side)) for side in shape)
        limit, size = 1e9 * self.max_gigabytes, math.prod(sides) * max(item_size, 4)
        is_stack = len(sides) == 3 and size <= _LONGEST * limit
        if not (is_stack and _WORKING_BYTES * max(sides[0] * sides[1], 8 * sides[2]) <= limit):
            self.check_size(shape, item_size)


@dataclass(frozen=True)
class Pages:
    """An array whose first axis is read on demand. `convert` takes what is wanted of page n.

    Attributes:
        in_threads: whether several pages may be read at once.
        decoded: keeps the pages of which only a part was wanted, if they are costly to get.
    """

    shape: tuple[int, ...]
    page: Callable[[int], np.ndarray]
    convert: Callable[[int, np.ndarray], np.ndarray] = lambda n, values: values
    in_threads: bool = False
    decoded: DecodedFrames | None = None

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        pages = range(self.shape[0])[index[0]]
        first = self._part(pages[0], index[1:])
        result = np.empty((len(pages), *first.shape), first.dtype)
        for at, n in enumerate(pages):
            part = self._part(n, index[1:]) if at else first
            result = result.astype(np.promote_types(result.dtype, part.dtype), copy=False)
            result[at] = part
        return result

    def read_into(self, result: np.ndarray, index: tuple[slice, ...]) -> None:
        """Fill an array of any layout a page at a time, so that nothing is held twice."""
        pages = range(self.shape[0])[index[0]]

        def read(first: int, last: int) -> None:
            for at in range(first, last):
                _assign(result[at], self._part(pages[at], index[1:]))

        # One thread decodes or copies while another waits for the disk.
        in_parallel(read, len(pages), len(pages) * math.prod(self.shape[1:]) * self.in_threads)

    def _part(self, n: int, index: tuple[slice, ...]) -> np.ndarray:
        if self.decoded and (page := self.decoded.get(n)) is not None:
            return self.convert(n, page[index])
        if (page := self.page(n)).shape != self.shape[1:]:
            raise ValueError(f"image {n + 1} is {page.shape}, but the first is {self.shape[1:]}")
        if self.decoded and page[index].size < page.size and not isinstance(page, np.memmap):
            self.decoded.put(n, page)
        return self.convert(n, page[index])


@dataclass(frozen=True)
class Motion:
    """A scan as the `circle` that was meant, and the `departure` of each view from that."""

    circle: Any
    departure: Alignment


@dataclass(frozen=True)
class Contents:
    """A file's array, which `values` reads on demand, and whatever the file says about it.

    Attributes:
        kind: "image", "sinogram" or "counts"; None if the file does not say.
        units: of an image: "hu", "attenuation", or the file's name for others; None if it has none.
        scan: the geometry, if the file has it.
        grid: an image's pixels, or those that the file suggests for a scan's result.
        angles: (views,), if they are all that the file has of a geometry.
        angle_unit: "degrees" or "radians"; None if the file does not say.
        flats: readings through air, (repeats, ..., channels), beside counts.
        darks: readings with no beam, likewise.
        placement: where an image, or a scan's `grid`, lies in the patient.
        water: its attenuation in this scan, 1/mm, if the file gives it.
    """

    _array: Any
    kind: str | None = None
    units: str | None = None
    scan: AnyScan | None = None
    grid: Any = None
    angles: np.ndarray | None = None
    angle_unit: str | None = None
    flats: Tensor | None = None
    darks: Tensor | None = None
    placement: Placement | None = None
    _axes: tuple[int, ...] | None = None  # the stored axes in our order, where it is known
    _slices_first: bool = True  # whether the format's users tend to store 3 axes in our order
    _heeds: tuple[str, ...] = ()  # the options that its format has a use for
    _name: str = field(default="the file", compare=False)
    water: float | None = None
    _flips: tuple[int, ...] = ()  # the stored axes that run against ours
    _geometry: Mapping[str, Any] = field(default_factory=dict)  # settings; "auto" if unsure
    _world: np.ndarray | None = None  # from the scanner's (x, y, z, 1) to the output's
    _photons: Pages | None = None  # (views, channels) through air, as the channels are stored
    _files: tuple[Path, ...] = ()  # all that it is read from, if its own name does not say
    _flat_times: np.ndarray | None = None  # for each flat, how many views came before it
    _hardening: tuple[float, ...] | None = None  # the polynomial that its line integrals need
    _motion: Motion | None = None  # what `scan` is made of, if the file corrects each view
    _likely_axes: tuple[int, ...] | None = None  # the order, unless the geometry rules it out
    _views: slice = field(default_factory=lambda: _ALL)  # those of the array that it gives
    _limit: Options | None = None  # on what `values` reads at once

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape, which has two axes, or three with the slices first."""
        *slices, views, channels = (self._array.shape[axis] for axis in self._order())
        return *slices, len(range(views)[self._views]), channels

    def values(
        self,
        first: int = 0,
        last: int | None = None,
        *,
        views: slice = _ALL,
        dtype: torch.dtype = torch.float32,
    ) -> Tensor:
        """Read the array, or a part of it, in the file's own `units`.

        Args:
            first: the first slice, or detector row, if there are three axes.
            last: the one after the last; the default is all.
            views: a run of the last axis but one.
            dtype: of the result, which is on the CPU.
        """
        index, wanted = [_ALL] * len(self.shape), (slice(first, last), self._among_all(views), _ALL)
        for axis, part in zip(self._order(), wanted[-len(index) :], strict=True):
            index[axis] = _stored(part, self._array.shape[axis], axis in self._flips)
        if isinstance(self._array, Tensor):
            held = self._array[tuple(index)]
            held = held.flip(self._flips) if self._flips else held
            return held.permute(self._order()).to("cpu", dtype).contiguous()
        sides = [len(range(n)[part]) for n, part in zip(self._array.shape, index, strict=True)]
        with reading(self._name):
            if self._limit:
                self._limit.check_size(sides, dtype.itemsize, "Read fewer slices at a time, or")
            if not isinstance(self._array, Pages):
                part = np.flip(self._array[tuple(index)], self._flips)
                return as_real(np.transpose(part, self._order()), dtype)
            result: np.ndarray = np.empty([sides[axis] for axis in self._order()], _exact(dtype))
            as_stored = np.flip(result.transpose(np.argsort(self._order())), self._flips)
            self._array.read_into(as_stored, tuple(index))
            return torch.from_numpy(result).to(dtype)

    def noise(self, views: slice = _ALL) -> ExponentialNoise | None:
        """Return a noise model with f = 1 / photons (views, channels), if the file has them."""
        if self._photons is None:
            return None
        with reading(self._name):
            photons = as_real(self._photons[self._among_all(views), _ALL])
        photons = photons.flip(-1) if self._order()[-1] in self._flips else photons
        return ExponentialNoise(photons.reciprocal_())

    def _among_all(self, views: slice) -> slice:
        own = range(self._array.shape[self._order()[-2]])[self._views][views]
        return slice(own.start, own.stop, own.step)

    def _order(self) -> tuple[int, ...]:
        return self._axes or tuple(range(len(self._array.shape)))


def is_stored_by_view(contents: Contents) -> bool:
    """Return whether one view can be read without decoding many others."""
    array, axis = contents._array, contents._order()[-2]
    if isinstance(array, Pages):
        return axis == 0
    return not (chunks := getattr(array, "chunks", None)) or chunks[axis] <= _FEW_VIEWS


def _stored(part: slice, size: int, is_flipped: bool) -> slice:
    first, last, step = part.indices(size)
    if step != 1:
        raise ValueError("views must be a run of neighbours, such as slice(100, 200).")
    return slice(size - last, size - first) if is_flipped else slice(first, last)


def geometry_keys(contents: Contents) -> Mapping[str, Any]:
    """Return the geometry settings that the file gives beside `scan`, or leaves to the data."""
    return contents._geometry


def stated_hardening(contents: Contents) -> tuple[float, ...] | None:
    """Return c0, c1, ... of the file's polynomial. They are (0, 1) if it is already corrected."""
    return contents._hardening


def stated_motion(contents: Contents) -> Motion | None:
    return contents._motion


def without_limit(contents: Contents) -> Contents:
    """Return it for a caller that keeps its own account of memory."""
    return replace(contents, _limit=None)


def flat_times(contents: Contents, sets: Sequence[int] = ()) -> np.ndarray | None:
    """Return how many views came before each flat: its own, or given `sets` of so many each."""
    views = range(contents._array.shape[contents._order()[-2]])
    times = np.repeat(np.linspace(0, len(views), len(sets)), sets) if sets else contents._flat_times
    return None if times is None or len(sets) == 1 else times - views[contents._views].start


def world_of(contents: Contents | None) -> np.ndarray | None:
    return contents._world if contents else None


def as_fields(contents: Contents, name: str) -> Tensor:
    """Return the "flats" or the "darks" from a file that was given for them, repeats first."""
    if (own := getattr(contents, name)) is not None:
        return own
    is_by_rows = len(contents.shape) == 3 and contents._axes and contents.kind != "image"
    return contents.values().transpose(0, 1) if is_by_rows else contents.values()


def turned_like(contents: Contents, fields: Tensor) -> Tensor:
    """Flip flats or darks (repeats, rows, channels) in the same way as the file's views."""
    rows, _, channels = (None, *contents._order())[-3:]
    flips = [at for at, axis in ((1, rows), (2, channels)) if axis in contents._flips]
    return fields.flip(flips) if flips else fields


def from_memory(array: Any) -> Contents:
    """Wrap a tensor, or anything that slices like a numpy array, whose axes are in our order."""
    if not (hasattr(array, "shape") and hasattr(array, "__getitem__")):
        raise TypeError(
            f"The input must be a path, a tensor or an array, not {type(array).__name__}."
        )
    if isinstance(array, Tensor):
        array = real_tensor("The input", array)
    if len(shape := tuple(array.shape)) not in (2, 3) or 0 in shape:
        raise ValueError(
            f"The input has shape {shape}. Give one scan: (views, channels), or (slices or rows,"
            " views, channels)."
        )
    return Contents(array, _axes=tuple(range(len(shape))), _name="the array")


def as_real(array: np.ndarray, dtype: torch.dtype = torch.float32) -> Tensor:
    """Convert real numbers of any type, byte order and layout to a contiguous tensor."""
    result: np.ndarray = np.empty(array.shape, _exact(dtype))
    _assign(result, array)
    return torch.from_numpy(result).to(dtype)


def _exact(dtype: torch.dtype) -> type:
    return np.float64 if dtype == torch.float64 else np.float32


def _assign(result: np.ndarray, array: np.ndarray) -> None:
    if array.dtype.kind not in "fiu":
        raise ValueError(f"it holds {array.dtype} values, not real numbers")
    if isinstance(array, np.ma.MaskedArray):  # what it hides must not be taken for data
        array = np.ma.filled(array.astype(np.float64), np.nan)
    with np.errstate(over="ignore", invalid="ignore"):
        result[...] = array


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn any library's failure on a damaged file into a ValueError that names the file."""
    try:
        yield
    except KeyError as error:
        raise ValueError(printable(f"Cannot read {name}: it has no {error}.")) from error
    except Exception as error:
        cause = str(error).rstrip(".") or "it is damaged"
        text = cause + "." if cause.startswith("Cannot read") else f"Cannot read {name}: {cause}."
        raise ValueError(printable(text, "\n")) from error
