"""Reading TIFF images and stacks."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchct.geometry.grid import Grid
from torchct.io.contents import Contents, Options, Pages, reading
from torchct.io.placement import Placement

OUR_LABEL = "torchct: HU"


def read_tiff(path: Path, options: Options) -> Contents:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, imagej = file.series[0], file.imagej_metadata or {}
        options.check_size(series.shape, series.dtype.itemsize)
        if series.axes.endswith("S"):
            raise ValueError("it is a colour picture. Save the values themselves")
        separate = len(file.series) > 1
        pages = len(file.pages) if separate else int(np.prod(series.shape[:-2]))
        options.check_size((pages, *series.shape[-2:]))
        end = file.pages[-1].dataoffsets[-1] + file.pages[-1].databytecounts[-1]
        if imagej.get("images", pages) != pages or end > path.stat().st_size:
            raise ValueError("it is cut short")
        by_page, resolution = len(file.pages) == pages > 1, file.pages.first.resolution
        array = (
            Pages((pages, *series.shape[-2:]), lambda n: tifffile.imread(path, key=n))
            if by_page
            else series.asarray()
        )

    contents = Contents(array, _slices_first=False)
    if imagej.get("Info") != OUR_LABEL:
        return contents
    grid = Grid((series.shape[-2], series.shape[-1]), 1 / resolution[0])
    placement = Placement.centred(grid, imagej["spacing"])
    return replace(
        contents,
        kind="image",
        units="hu",
        grid=grid,
        placement=placement,
        _axes=tuple(range(len(array.shape))),
    )


def read_tiff_stack(paths: Sequence[Path], options: Options) -> Contents:
    """One image a file, with 2 before 10."""
    paths = sorted(
        paths,
        key=lambda p: [int(s) if s.isdigit() else s for s in re.split(r"(\d+)", p.stem.lower())],
    )
    families = {re.sub(r"\d+", "#", str(path.with_suffix("")).lower()): path.name for path in paths}
    if len(families) > 1:
        raise ValueError(
            f"it holds several sets of images ({', '.join(list(families.values())[:4])}). Give one,"
            " with a pattern such as input='folder/proj_*.tif'"
        )
    numbers = [int(found[-1]) for path in paths if (found := re.findall(r"\d+", path.stem))]
    steps = np.diff(numbers)
    if len(steps) > 2 and not options.allow_gaps and (steps == 1).mean() > 0.5 and steps.max() > 1:
        raise ValueError(
            f"images are missing after {paths[steps.argmax()].name}. Add them, or pass"
            " read.allow_gaps=true"
        )

    def page(n: int) -> np.ndarray:
        with reading(paths[n]):
            return read_tiff(paths[n], options).values().numpy()

    shape = len(paths), *page(0).shape
    options.check_size(shape)
    return Contents(Pages(shape, page), _slices_first=False)
