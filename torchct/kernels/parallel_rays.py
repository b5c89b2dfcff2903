"""Resampling of a helix's views to parallel rays, with the detector's rows as lanes."""

from torchct.kernels.compiler import kernel
from torchct.kernels.resampling import ONE, TWO, between_columns
from torchct.kernels.tables import LINE, Array, Columnar, Picks
from torchct.kernels.vectors import (
    REGISTER,
    first_of,
    load,
    maximum,
    minimum,
    ramp,
    store,
    to_int32,
    to_real,
    width_of,
)

_SAMPLE = width_of(1)


@kernel
def rebin(
    data: Columnar,
    corner: tuple[int, int],
    picks: Picks,
    out: Array,
    sums: Array,
    first: int,
    last: int,
) -> None:
    """Fill channels first to last of `out`, which is (views, channels, rows).

    `data` holds the part of the scan that they read, from the view and channel of its `corner`.
    `sums` is scratch for one column, in whole vectors.
    """
    (views, channels, rows), flat = out.shape, data.flat
    for view in range(views):
        for channel in range(first, last):
            sums[:] = 0
            for place in range(len(picks.views)):
                weight = picks.weights[place, view, channel]
                if weight == 0:
                    continue
                at = (picks.views[place, view, channel] - corner[0]) * data.row_step + LINE
                at += (picks.left[place, channel] - corner[1]) * data.column_step
                far = weight * picks.shares[place, channel]
                start, step = picks.starts[place, channel], picks.steps[place, channel]
                for j in range(0, rows, REGISTER):
                    row = minimum(maximum((ramp(flat, ONE) + j) * step + start, 0), data.height - 1)
                    below = to_int32(row)
                    lowest, share = first_of(below), row - to_real(below, row)
                    value = between_columns(
                        flat,
                        at + lowest,
                        data.column_step,
                        (weight - far, far),
                        below - lowest,
                        share,
                        TWO,
                    )
                    store(sums, j, load(sums, j, ONE) + value)
            own, whole = (view * channels + channel) * rows, rows // REGISTER * REGISTER
            for j in range(0, whole, REGISTER):
                store(out, own + j, load(sums, j, ONE))
            for j in range(whole, rows):
                store(out, own + j, load(sums, j, _SAMPLE))
