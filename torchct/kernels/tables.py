"""The geometry that kernels read, as named tuples of arrays and numbers.

Projection and FBP's backprojection are one operation. Each *element* of the result (a ray; a
pixel) sums, over the rows of a *table* (the image; the sinogram), that row's samples around a
position. `Rays` and `Pixels` say where. The torch path reads the same tuples, holding tensors.
"""

from typing import Any, NamedTuple

import numpy as np

Array = Any  # a tensor, or its numpy view inside a kernel

BAND = 16  # table rows that are handled at once
TILE = 4  # pixels a side that coordinate descent takes through the sinogram together
MARGIN = 2  # zeros on both sides of a packed table's rows
STRIDE = 8  # rows that a walk takes at once
WALK_MARGIN = STRIDE + 2  # a walk may begin and end that far outside the image
LINE = 16  # float32 numbers in a line of the cache, to which packed columns are aligned
BUNDLE = 16  # elements that cross a table of columns together
LEAST_SLOPE = 1e-4  # so that Siddon shares a ray along a pixel's edge between both sides
LEAST_WIDTH = 1e-15  # of a footprint's box, to divide by
LEAST_WEIGHT = 1e-100  # keeps a sample that neither data nor penalty holds at its measured value

APERTURE_TAPER = 0.4  # of a helical detector's half height, over which its weight falls

PARALLEL, FLAT, ARC = range(3)


def aligned_zeros(size: int, dtype: Any) -> np.ndarray:
    """Return zeros that start a line of the cache.

    Unlike torch, numpy asks for huge pages, which are quicker to fault in and to address.
    """
    flat = np.zeros(size + LINE, dtype)
    return flat[-flat.ctypes.data // flat.itemsize % LINE :][:size]


class Rays(NamedTuple):
    """Rays that cross an image's rows steeply: at column origin + slope * (row - middle)."""

    target: Array  # flat index of each ray in the sinogram
    origin: Array
    slope: Array
    length: Array  # mm of the ray in each row
    width: Array  # of a strip along the middle row, in pixels; empty for lines
    widening: Array  # from each row to the next
    middle: float
    siddon: bool


class Walks(NamedTuple):
    """`Rays` in fixed point: in a row, a ray is at cell (start + row * step) / 2^32 of the table.

    Cells are counted through the whole packed table, whose rows have a margin of WALK_MARGIN.
    """

    target: Array
    start: Array
    step: Array
    length: Array
    first: Array  # the rows that it meets, widened to multiples of STRIDE
    last: Array


class Pixels(NamedTuple):
    """Pixels, each seen in every view at channel centre + scale * (its place in the fan)."""

    target: Array  # flat index of each pixel in the image
    x: Array
    y: Array
    cos: Array  # of the view angles, padded to whole bands
    sin: Array
    arctangent: Array  # Taylor coefficients of atan(z) / z in z^2, the highest first
    detector: int
    source_to_center: Array  # in each of those views
    scale: float
    centre: float
    side: float  # of a pixel, mm


class Shadows(NamedTuple):
    """Points, each seen in every view at channel (a . p) / (b . p), where p = (x, y, 1)."""

    x: Array
    y: Array
    matrices: Array  # a and then b: (6, views padded to whole bands)


class Field(NamedTuple):
    """What holds each variable of x, (rows of all items, columns), besides a projector.

    Its own parabola is that of `Term.parabola`, and rows may share one of growth. Its
    neighbour n is x[links[row, n, 0], column +
    shifts[n, 0]]; their pair costs couplings[links[row, n, 1], column + shifts[n, 1]] |t|^power.
    """

    weights: Array
    targets: Array
    growth: Array
    couplings: Array
    links: Array
    shifts: Array
    power: float
    least: float  # the lower bound on x
    relaxation: float


class Lines(NamedTuple):
    """All rays of a sinogram, for taking the projector's matrix by columns.

    Ray i misses pixel (row, column) by lines[i, :3] . (1, row, column) pixels, and a strip's width
    there is widths[i] . (1, row, column). A sweep keeps the ray's weight and residual, both for a
    ray of unit length in each row, in lines[i, 3:], so that all it reads of a view lies together.
    """

    lines: Array
    widths: Array
    siddon: bool


class Blur(NamedTuple):
    """A detector's gain, then its 3 x 3 crosstalk between cells that are joined (1) or not (0)."""

    gain: Array
    taps: Array  # the kernel, its adjoint's, and that squared
    joined_right: Array
    joined_down: Array


class Wedge(NamedTuple):
    """Pixels, and parallel views of a helical scan; view + k * len(cos) is k half turns on."""

    x: Array  # in channels, padded to whole bands
    y: Array
    cos: Array  # of the first half turn
    sin: Array
    arctangent: Array  # as for `Pixels`
    view_angle: float  # from one view to the next
    source_to_center: float  # in channels
    first_z: float  # the source's, for the middle channel of view 0
    feed: float  # mm a radian
    magnification: float  # (z - the source's) / distance, times this, is the height in rows
    rows: int
    half_aperture: float


class Picks(NamedTuple):
    """What each parallel ray takes from each place of the focal spot, which is the first axis."""

    views: Array  # (places, views, channels)
    weights: Array
    left: Array  # (places, channels): the first of two channels
    shares: Array  # of the second
    starts: Array  # the ray in our row j lies at the detector's row start + j step
    steps: Array


class Spectrum(NamedTuple):
    """A convolution by twisted transforms. Each array is (size, 2): real and imaginary parts."""

    gains: Array  # in bit-reversed order, and divided by the size
    roots: Array  # exp(-2 pi i n / size)
    twists: Array  # exp(pi i n / 2 size)


QUADRATIC, HUBER, HYPERBOLA = range(3)
SLOPE, STIFFNESS, COST = range(3)


class Pairs(NamedTuple):
    """A roughness penalty, on the rows of all items. Each pair is listed, and then its reverse.

    Sample (row, j) is paired with (partners[row, k], j + shifts[k]), unless that row is -1. The
    pair's weight is halves[k] times the sum of beta at its two ends.
    """

    partners: Array
    shifts: Array
    halves: Array
    beta: Array
    beta_rows: Array  # which row of `beta` each row of x takes
    potential: int
    sharpness: float  # 1 / delta


class Layout(NamedTuple):
    """Lane k of packed[row, column] holds flat[starts[row, k] + steps[k] * column].

    A start of -1 leaves that lane of the row empty.
    """

    starts: Array
    steps: Array
    columns: int


class Heights(NamedTuple):
    """What lifts `Rays` or `Pixels` into 3D, where each sample and each element is a column.

    Entry j of an element's column reads the table's columns at base + gain * (j + first). A ray's
    base and gain grow by `rise` and `growth` a row, and are held through each `run` of rows at its
    middle's. Pixels have arrays for the views instead. Their gain is `gain` over their distance
    from the source, and their `first` falls by `rise` for each mm that they lie beyond the axis.
    """

    base: Array
    rise: Array
    gain: Array
    growth: Array
    first: Array
    run: int


# The fields to which the kernels sum gradients.
RAY_SUMS = "origin", "slope", "length", "base", "rise", "gain", "growth", "first"
PIXEL_SUMS = "cos", "sin", "source_to_center", "scale", "centre", "base", "rise", "gain", "first"


class Columnar(NamedTuple):
    """Entry j of column (row, column) is at row * row_step + column * column_step + LINE + j.

    At least two zeros follow each column, and four lines follow the last.
    """

    flat: Array
    rows: int
    columns: int
    height: int
    row_step: int
    column_step: int

    @property
    def transposed(self) -> "Columnar":
        steps = self.column_step, self.row_step
        return Columnar(self.flat, self.columns, self.rows, self.height, *steps)


RIDGE_BLOCK = 64  # samples whose responses to all filters are held together
FILTERS_AT_ONCE, TAPS_AT_ONCE = 6, 5  # sums that stay in registers, on the way out and back
PRODUCT = 3  # a kind of sum, beside COST, SLOPE and STIFFNESS


class Ridges(NamedTuple):
    """Filters and their potentials, for padded planes that lie flat, one after another.

    Zeros widen the rows of the first three, to whole groups of filters or of taps.
    """

    taps: Array  # (taps, filters)
    back: Array  # (filters, taps), by which sums return to the image
    offsets: Array  # (families of planes, taps): from the corner of a sample's padding to each tap
    floors: Array  # (filters,)
    pieces: Array  # (filters, 2, 3): a, b and 1 / s^2 of each kink
    inside: Array  # of a plane, in whole blocks: 1 where such a corner lies
    band: int  # enough samples that their sums reach no further than into the next band
    end_slices: int  # of padding, at each end of an item
