"""A series of pictures, one in each file, and the flats and darks that lie beside it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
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
_ALIKE = 10  # The views' brightest readings are within this factor of their flats'.


@dataclass(frozen=True)
class Series:
    """The files of some `pictures` in order, and those that were found for their other roles."""

    pictures: list[Path]
    flats: list[Path] = field(default_factory=list)
    darks: list[Path] = field(default_factory=list)
    strays: list[Path] = field(default_factory=list)

    @classmethod
    def of(cls, paths: Sequence[Path], root: Path, beside: Iterable[Path] = ()) -> Self:
        """Sort files below `root` by their names. Only flats and darks are taken from `beside`."""
        main, *others = sorted(_families(paths), key=len, reverse=True)
        own = _words(main[0], root)
        roles = defaultdict[str | None, list[list[Path]]](list)
        for family in others:
            roles[_role(_words(family[0], root) - own)] += [family]
        several = [family for family in roles[None] if len(family) > 1 or len(main) < 3]
        if several or (len(names := {path.name for path in main}) < len(main)):
            pair = several[0][0] if several else next(p for p in main[1:] if p.name == min(names))
            sets = ", ".join(str(path.relative_to(root)) for path in (main[0], pair))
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
        return cls(main, flats, darks, strays)

    @property
    def files(self) -> list[Path]:
        return self.pictures + self.flats + self.darks


def read_series(series: Series, root: Path, options: Options) -> Contents:
    paths = series.pictures
    numbers = [int(found[-1]) for path in paths if (found := re.findall(r"\d+", path.stem))]
    steps = np.diff(numbers)
    if len(steps) > 2 and not options.allow_gaps and (steps == 1).mean() > 0.5 and steps.max() > 1:
        raise ValueError(
            f"images are missing after {paths[steps.argmax()].name}. Add them, or pass"
            " read.allow_gaps=true"
        )
    if series.strays:
        doubt(f"{_listed(series.strays)} left out, as no view, flat or dark by its name.")
    is_by_slices = _words(paths[0], root) & _OF_SLICES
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
        is_late = [bool(_words(path, root) & _AFTER) for path in series.flats]
        times = np.repeat(is_late, list(map(len, flats))) * views.shape[0]
        contents = replace(contents, _flat_times=times if times.any() else None)
    for name, frames in ("flats", flats), ("darks", darks):
        if frames:
            note("found", f"{_listed(getattr(series, name))} found, for the {name}.")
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


def _families(paths: Iterable[Path]) -> list[list[Path]]:
    """Group the files whose paths differ only in numbers, in order, so that 2 comes before 10."""

    def place(path: Path) -> list[int | str]:
        return [int(s) if s.isdecimal() else s for s in re.split(r"(\d+)", path.stem.lower())]

    families = defaultdict(list)
    for path in paths:
        families[re.sub(r"\d+", "#", str(path.with_suffix("")).lower())].append(path)
    return [sorted(family, key=place) for family in families.values()]


def _words(path: Path, root: Path) -> set[str]:
    name = str(path.relative_to(root).with_suffix(""))
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def _role(words: set[str]) -> str | None:
    fitting = (role for role, names in _ROLES.items() if any(re.fullmatch(names, w) for w in words))
    return next(fitting, None)


def _listed(paths: list[Path]) -> str:
    return (
        f"{paths[0].name} and {len(paths) - 1} more were" if paths[1:] else f"{paths[0].name} was"
    )
