"""Settling which axis of a bare array is which, or asking for the key that does."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchct._findings import note
from torchct.io.contents import Contents

_SCAN_AXES, _IMAGE_AXES = ("slices", "views", "channels"), ("slices", "rows", "columns")


def with_scan_axes(
    contents: Contents, stated: Sequence[str] | None, sizes: Sequence[int | None]
) -> Contents:
    """Order the axes as (slices, views, channels), using any `sizes` that the geometry gives."""
    shape = contents.shape
    if stated is not None or contents._axes is not None:
        return _as_stated(contents, stated, _SCAN_AXES)
    orders = [
        order
        for order in itertools.permutations(range(len(shape)))
        if all(size in (None, shape[k]) for k, size in zip(order[::-1], sizes[::-1], strict=False))
    ]
    usual = tuple(range(len(shape)))
    if contents._likely_axes in orders:
        if orders[1:]:
            note("found", "Each file was taken for one view. If not, state read.axes.")
        return replace(contents, _axes=contents._likely_axes)
    if len(shape) == 3 and len(orders) > 1:
        # Accept few slices of many views and channels, or one projection on each page.
        # If the number of views is known, accept a square detector too.
        most = shape[2] + (sizes[1] is not None)
        likely = [order for order in orders if order[2] == 2 and shape[order[0]] < most]
        slices_first = contents._slices_first and usual in likely and shape[0] < shape[1]
        if len(likely) == 1 and any(sizes):
            orders = likely
        elif not slices_first:
            raise ValueError(
                f"Which axes of {shape} are which? State read.axes=[slices,views,channels] or"
                " [views,slices,channels], with a detector's rows for slices; or the number of"
                " geometry.angles."
            )
    contents = replace(contents, _axes=usual if usual in orders or not orders else orders[0])
    if len(shape) == 2 and len(orders) == 2 and _looks_transposed(contents.values()):
        raise ValueError(
            f"The array {shape} looks like (channels, views), or is no sinogram. State"
            " read.axes=[channels,views] or [views,channels], or read.kind=image."
        )
    return contents


def is_pictures(contents: Contents) -> bool:
    """Return whether it is a bare stack of pictures, each of which is a view."""
    is_bare = contents.scan is None and not contents._slices_first
    return is_bare and contents._axes == (1, 0, 2)


def has_a_file_for_each_view(contents: Contents) -> bool:
    return is_pictures(contents) and contents._likely_axes is not None


def with_image_axes(contents: Contents, stated: Sequence[str] | None) -> Contents:
    shape = contents.shape
    unsure = len(shape) == 3 and shape[0] == shape[1] != shape[2]
    if stated is None and contents._axes is None and unsure:
        raise ValueError(
            f"Are the slices of {shape} last? State read.axes=[rows,columns,slices] or"
            " [slices,rows,columns]."
        )
    return _as_stated(contents, stated, _IMAGE_AXES)


def _as_stated(contents: Contents, stated: Sequence[str] | None, names: Sequence[str]) -> Contents:
    names = names[-len(contents.shape) :]
    if stated is not None and "rows" not in names:  # a detector's rows are slices
        stated = ["slices" if name == "rows" else name for name in stated]
    if stated is not None and sorted(stated) != sorted(names):
        raise ValueError(
            f"read.axes must list [{','.join(names)}] in the order that they are stored."
        )
    if stated is None:
        return contents
    return replace(contents, _axes=tuple(list(stated).index(name) for name in names))


def _looks_transposed(y: Tensor) -> bool:
    """Return whether the axes look swapped: views hold about equal mass, but channels do not."""
    y = y.nan_to_num(0, 0, 0)
    by_view, by_channel = (means.std() for means in (y.mean(1), y.mean(0)))
    return bool(by_view > 3 * by_channel)
