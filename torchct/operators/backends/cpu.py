"""Maps that sample a table (see `kernels.tables`), run by the compiled kernels."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchct.kernels.tables import BAND, MARGIN, WALK_MARGIN, Layout, Pixels, Rays, Walks
from torchct.kernels.threads import in_parallel

_MOST_LANES = 16


class Pass(NamedTuple):
    """Elements, and the way round in which they read the table."""

    elements: Any  # Rays or Pixels; in a plan for the compiled kernels, also Walks
    layout: Any  # a Layout; None where it is lifted
    transposed: bool = False
    heights: Any = None  # Heights, which lift it into 3D


@dataclass(frozen=True)
class SampledMap:
    """A linear map from a table to values, as a sum of passes.

    `span` is 0 for lines and points; for strips and squares, the most samples that one covers.
    If the passes are lifted, both shapes start with a height.
    """

    table_shape: tuple[int, ...]
    values_shape: tuple[int, ...]
    values_layout: Any
    passes: list[Pass]
    span: int = 0


def placed(table: Any, dtype: torch.dtype, device: torch.device) -> Any:
    """Move a named tuple's tensors to a device, with reals in `dtype` and integers in int32."""

    def place(field: Any) -> Any:
        if not isinstance(field, Tensor):
            return field
        return field.to(device, dtype if field.is_floating_point() else torch.int32).contiguous()

    return type(table)(*map(place, table))


def as_arrays(table: Any) -> Any:
    def array(field: Tensor) -> Any:
        return field.detach().numpy() if field.ndim else field.item()

    return type(table)(*(array(f) if isinstance(f, Tensor) else f for f in table))


def run_compiled(plan: SampledMap, stack: Tensor, adjoint: bool) -> Tensor:
    """Apply the map. Symmetries fill the lanes first, and the batch fills what is left."""
    result = _zeros(stack, len(stack), *(plan.table_shape if adjoint else plan.values_shape))
    tables, values = (result, stack) if adjoint else (stack, result)
    together = _MOST_LANES // len(plan.values_layout.steps)
    for table_group, values_group in zip(
        tables.split(together), values.split(together), strict=True
    ):
        packed_values = _Packed(values_group, plan.values_layout, margin=0)
        if adjoint:
            packed_values.read()
        for elements, layout, *_ in plan.passes:
            walks = isinstance(elements, Walks)
            packed_table = _Packed(table_group, layout, WALK_MARGIN if walks else MARGIN)
            if not adjoint:
                packed_table.read()
            work = packed_table.array, packed_values.array, as_arrays(elements), adjoint
            if walks:
                _walk(*work)
            else:
                _sample(*work, plan.span > 0)
            if adjoint:
                packed_table.add_back()
        if not adjoint:
            packed_values.add_back()
    return result


def _zeros(like: Tensor, *shape: int) -> Tensor:
    """Return zeros that torch has aligned to cache lines, and numpy has filled.

    In a forked process, torch would wait for threads that it no longer has.
    """
    zeros = like.new_empty(shape)
    zeros.numpy().fill(0)
    return zeros


class _Packed:
    """A (rows, columns, lanes) buffer for a few items, each in all the layout's orientations."""

    def __init__(self, items: Tensor, layout: Layout, margin: int) -> None:
        slots = np.arange(1 << (len(items) - 1).bit_length())[:, None]
        starts = layout.starts[:, None, :]
        starts = np.where(
            (starts >= 0) & (slots < len(items)), starts + slots * items[0].numel(), -1
        ).reshape(len(starts), -1)
        self.layout = Layout(
            np.ascontiguousarray(starts), np.tile(layout.steps, len(slots)), layout.columns
        )
        self.flat, self.margin = items.view(-1).numpy(), margin
        rows, lanes = starts.shape
        self.array = _zeros(items, rows + -rows % BAND, layout.columns + 2 * margin, lanes).numpy()

    def read(self) -> None:
        from torchct.kernels.lanes import pack

        in_parallel(
            lambda first, last: pack(self.flat, self.array, self.layout, self.margin, first, last),
            len(self.layout.starts),
            self.array.size,
        )

    def add_back(self) -> None:
        from torchct.kernels.lanes import unpack

        # Lanes may add to the same place, but a lane's rows never do.
        rows, lanes = self.layout.starts.shape
        for lane in range(lanes):
            job = partial(unpack, self.flat, self.array, self.layout, self.margin, lane)
            in_parallel(job, rows, self.array.size)


def _sample(
    table: np.ndarray, values: np.ndarray, elements: Rays | Pixels, spread: bool, wide: bool
) -> None:
    """Run the kernel. Threads own separate outputs, so their number does not affect results."""
    from torchct.kernels.sampling import new_queue, sample
    from torchct.kernels.vectors import width_of

    count, bands, lanes = len(elements.target), len(table) // BAND, width_of(table.shape[-1])

    def job(first: int, last: int) -> None:
        ranges = ((0, count), (first, last)) if spread else ((first, last), (0, bands))
        sample(table, values, elements, *ranges, spread, wide or None, new_queue(table), lanes)

    in_parallel(job, bands if spread else count, count * len(table))


def _walk(table: np.ndarray, values: np.ndarray, walks: Walks, spread: bool) -> None:
    from torchct.kernels.walking import BAND_BYTES, shape_for, walk

    count, rows, lanes = len(walks.target), len(table), table.shape[-1]
    band = BAND * int(np.clip(BAND_BYTES // table[:BAND].nbytes, 1, max(2, rows // (8 * BAND))))

    def job(first: int, last: int) -> None:
        own_rows = first * band, min(last * band, rows)
        ranges = ((0, count), own_rows) if spread else ((first, last), (0, rows))
        walk(table, values, walks, *ranges, band, spread, shape_for(lanes))

    in_parallel(job, -(-rows // band) if spread else count, count * rows)
