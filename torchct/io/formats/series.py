"""A series of pictures, one in each file, and the flats and darks that lie beside it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import groupby, takewhile
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchct._findings import doubt, note
from torchct.io.contents import Contents, Options, Pages, as_real, reading
from torchct.io.decoded import DecodedFrames
from torchct.io.formats.imagej import with_its_scale
from torchct.io.formats.pictures import is_picture, open_picture
from torchct.io.formats.tiff import open_tiff

_ROLES = {
    "darks": r"darks?(fields?|frames?)?|d[cfik]|dark(current|ends?)",
    "flats": r"(flat|white|bright|ref(erence)?)s?(fields?|frames?)?|ff|ob|io|gain|air|open(beam)?",
}
_AFTER, _OF_SLICES = {"after", "post", "end"}, {"sino", "sinos", "sinogram", "sinograms", "slice"}
_BY_VIEWS = 1, 0, 2
_DECIMALS = 10  # the most views that a degree is taken to hold, where names are angles
_ALIKE = 10  # The views' brightest readings are within this factor of their flats'.


@dataclass(frozen=True)
class Series:
    """The files of some `pictures` in order, and those that were found for their other roles."""

    pictures: list[Path]
    flats: list[Path] = field(default_factory=list)
    darks: list[Path] = field(default_factory=list)
    strays: list[Path] = field(default_factory=list)

    @classmethod
    def of(cls, paths: Sequence[Path], root: Path, beside: Sequence[Path] = ()) -> Self:
        """Sort files below `root` by their names. Only flats and darks are taken from `beside`."""
        main, *others = sorted(_families(paths), key=len, reverse=True)
        own = _words(main[0], root)
        roles = defaultdict[str | None, list[list[Path]]](list)
        for family in others:
            roles[_role(_words(family[0], root) - own)] += [family]
        several = [family[0] for family in roles[None] if len(family) > 1 or len(main) < 3]
        if second := next(iter(several), _restart(main)):
            sets = ", ".join(str(path.relative_to(root)) for path in (main[0], second))
            raise ValueError(
                f"it holds several sets of images ({sets}). Give one, with a pattern such as"
                " input='folder/proj_*.tif'"
            )
        for family in _families(beside):
            if role := _role(_words(family[0], root) - own):
                roles[role] += [family]
        flats, darks, strays = (
            [path for family in roles[role] for path in family] for role in ("flats", "darks", None)
        )
        rivals = [family[0] for family in _runs(beside) if not _role(_words(family[0], root) - own)]
        flats, darks = (_nearest(paths, main[0], rivals) for paths in (flats, darks))
        return cls(main, flats, darks, strays)

    @property
    def files(self) -> list[Path]:
        return self.pictures + self.flats + self.darks


def read_series(series: Series, root: Path, options: Options) -> Contents:
    paths = series.pictures
    if not options.allow_gaps and (last := _before_a_gap(paths)):
        raise ValueError(
            f"images are missing after {last.name}. Add them, or pass read.allow_gaps=true"
        )
    if series.strays:
        doubt(f"{_listed(series.strays)} left out, as no view, flat or dark by its name.")
    is_by_slices = _words(paths[0], root).keys() & _OF_SLICES and not series.flats
    contents = Contents(
        pages := one_a_file(paths, options),
        _slices_first=False,
        _likely_axes=None if is_by_slices else _BY_VIEWS,
    )
    if about := _opened(paths[0], options)[1]:
        # One slice's file says nothing of the distance to the next, unless it states it.
        contents = with_its_scale(contents, about | {"is_stack": False}, options)
        contents = contents if "spacing" in about else replace(contents, placement=None)
    if is_by_slices or (options.kind or contents.kind) not in (None, "counts"):
        return contents
    return _with_fields(contents, pages, series, root, options)


def one_a_file(paths: Sequence[Path], options: Options) -> Pages:
    @cache
    def opened(n: int) -> Pages:
        with reading(paths[n]):
            pages = _opened(paths[n], options)[0]
            if pages.shape[0] > 1:
                raise ValueError(f"it holds {pages.shape[0]} images, where each file must hold one")
            if n and pages.shape != opened(0).shape:
                raise ValueError(f"it is {pages.shape[1:]}, but the first is {opened(0).shape[1:]}")
            return pages

    shape = len(paths), *opened(0).shape[1:]
    options.check_stream(shape)
    return Pages(
        shape,
        lambda n: opened(n).page(0),
        lambda n, part: opened(n).convert(0, part),
        in_threads=True,
        decoded=DecodedFrames(len(paths)),
    )


def _opened(path: Path, options: Options) -> tuple[Pages, dict[str, Any]]:
    with path.open("rb") as file:
        start = file.read(16)
    if is_picture(start):
        return open_picture(path, options), {}
    return open_tiff(path, options, is_alone=True)


def _with_fields(
    contents: Contents, views: Pages, series: Series, root: Path, options: Options
) -> Contents:
    flats, darks = (_frames(paths, views, options) for paths in (series.flats, series.darks))
    if flats:
        view = views[slice(0, 1), slice(None), slice(None)]
        air, brightest = (np.nanpercentile(values, 95) for values in (flats[0], view))
        if not air / _ALIKE < brightest < air * _ALIKE:
            doubt(
                f"{_listed(series.flats)} left out: the views reach {brightest:.3g}, and these"
                f" {air:.3g}. If they are the flats, name them with read.flats."
            )
            return contents
        is_late = [bool(_words(path, root).keys() & _AFTER) for path in series.flats]
        times = np.repeat(is_late, list(map(len, flats))) * views.shape[0]
        contents = replace(contents, _flat_times=times if times.any() else None)
    for name, frames in ("flats", flats), ("darks", darks):
        if frames:
            note("found", f"{_listed(getattr(series, name), root)} found, for the {name}.")
            found: dict[str, Any] = {name: torch.cat(frames)}
            contents = replace(contents, **found)
    return replace(contents, kind="counts", _axes=_BY_VIEWS) if flats else contents


def _frames(paths: list[Path], views: Pages, options: Options) -> list[Tensor]:
    """Read each file whole. If they are no frames of this detector, say so and read none."""
    stacks = []
    for path in paths:
        with reading(path):
            stacks.append(pages := _opened(path, options)[0])
            if pages.shape[1:] != views.shape[1:]:
                doubt(f"{_listed(paths)} left out: {path.name} differs from the views in size.")
                return []
    options.check_size((sum(pages.shape[0] for pages in stacks), *views.shape[1:]))
    return [as_real(pages[(slice(None),) * 3]) for pages in stacks]


def is_field(path: Path, root: Path) -> bool:
    """Return whether a file is named as a flat or a dark."""
    return _role(_words(path, root)) is not None


def _families(paths: Iterable[Path]) -> list[list[Path]]:
    """Group the files whose paths differ only in numbers, in order, so that 2 comes before 10."""
    families = defaultdict(list)
    for path in paths:
        families[re.sub(r"\d+", "#", str(path.with_suffix("")).lower())].append(path)
    return [sorted(family, key=_numbers) for family in families.values()]


def _numbers(path: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", path.stem)]


def _restart(family: list[Path]) -> Path | None:
    """Return the file at which a second scan begins, if a family's last numbers run twice."""
    seen: dict[str, Path] = {}
    for path in (path for path in family if seen.setdefault(path.name, path) != path):
        return path
    runs = [list(run) for _, run in groupby(family, lambda path: _numbers(path)[:-1])]
    # The decimals of angles repeat too, but in many short runs.
    is_twice = 1 < len(runs) < min(map(len, runs)) and min(map(len, runs)) > _DECIMALS
    return runs[1][0] if is_twice and _numbers(runs[0][0])[-1] == _numbers(runs[1][0])[-1] else None


def _before_a_gap(paths: list[Path]) -> Path | None:
    """Return a file after which a number that mostly rises in equal steps skips one."""
    numbers = [found for path in paths if (found := _numbers(path))]
    if len(numbers) < 4 or len({*map(len, numbers)}) > 1:
        return None
    for steps in (np.diff(np.array(column, float)) for column in zip(*numbers, strict=True)):
        # Rounded angles step by n or n + 1, so only twice the usual step is a gap.
        usual = np.median(steps)
        if usual > 0 and steps.min() > 0 and (steps == usual).mean() > 0.5:
            return paths[steps.argmax()] if steps.max() >= 2 * usual else None
    return None


def _nearest(fields: list[Path], view: Path, rivals: list[Path]) -> list[Path]:
    """Return the flats or darks that are not named after another scan in the same folder."""

    def shared(path: Path, other: Path) -> int:
        pairs = zip(*(re.findall(r"\d+|[^\W\d_]+", p.stem) for p in (path, other)), strict=False)
        return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))

    return [path for path in fields if all(shared(path, r) <= shared(path, view) for r in rivals)]


def _runs(paths: Sequence[Path]) -> list[list[Path]]:
    """Return the groups of several files whose names differ only in their last number."""
    runs = defaultdict(list)
    for path in paths:
        runs[re.sub(r"\d+(?=\D*$)", "#", path.stem)].append(path)
    return [run for run in runs.values() if run[2:]]


def _words(path: Path, root: Path) -> Counter[str]:
    name = str(path.relative_to(root).with_suffix(""))
    return Counter(word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name))


def _role(words: Iterable[str]) -> str | None:
    fitting = (role for role, names in _ROLES.items() if any(re.fullmatch(names, w) for w in words))
    return next(fitting, None)


def _listed(paths: list[Path], root: Path | None = None) -> str:
    first, last = (path.relative_to(root or path.parent) for path in (paths[0], paths[-1]))
    return f"{len(paths)} files from {first} to {last} were" if paths[1:] else f"{first} was"
