"""Convolution of many rows with one kernel, by Fourier transforms that have the rows as lanes.

A row that is twisted by a quarter turn over `size` samples convolves without wrapping round, as if
it were padded to twice that size. The spectrum stays in bit-reversed order, so nothing is sorted.
"""

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.tables import Array, Spectrum, aligned_zeros
from torchct.kernels.transposing import SIDE, transpose_block
from torchct.kernels.vectors import REGISTER, Vector, entry, load, store, width_of, zeros

_ONE, _LANES = width_of(1), width_of(REGISTER)
_POINT = 2 * REGISTER  # a sample's real parts, and then its imaginary parts

Complex = tuple[Vector, Vector]


def new_scratch(spectrum: Spectrum) -> Array:
    return aligned_zeros(len(spectrum.gains) * _POINT, spectrum.gains.dtype)


@helper
def _get(points: Array, n: int) -> Complex:
    return load(points, n * _POINT, _LANES), load(points, n * _POINT + REGISTER, _LANES)


@helper
def _put(points: Array, n: int, z: Complex) -> None:
    store(points, n * _POINT, z[0])
    store(points, n * _POINT + REGISTER, z[1])


@helper
def _times(z: Complex, factors: Array, n: int) -> Complex:
    real, imaginary = entry(factors, 2 * n), entry(factors, 2 * n + 1)
    return z[0] * real - z[1] * imaginary, z[1] * real + z[0] * imaginary


@helper
def _times_conjugate(z: Complex, factors: Array, n: int) -> Complex:
    real, imaginary = entry(factors, 2 * n), entry(factors, 2 * n + 1)
    return z[0] * real + z[1] * imaginary, z[1] * real - z[0] * imaginary


@helper
def _butterfly(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@helper
def _split(points: Array, roots: Array, first: int, quarter: int, stride: int) -> None:
    """Take a block of points through two stages of the transform."""
    for k in range(quarter):
        n, turn = first + k, k * stride
        a, b = _butterfly(_get(points, n), _get(points, n + 2 * quarter))
        c, d = _butterfly(_get(points, n + quarter), _get(points, n + 3 * quarter))
        a, c = _butterfly(a, c)
        _put(points, n, a)
        _put(points, n + quarter, _times(c, roots, 2 * turn))
        _put(points, n + 2 * quarter, _times((b[0] + d[1], b[1] - d[0]), roots, turn))
        _put(points, n + 3 * quarter, _times((b[0] - d[1], b[1] + d[0]), roots, 3 * turn))


@helper
def _merge(points: Array, roots: Array, first: int, quarter: int, stride: int) -> None:
    """Undo `_split`, but for a factor of 4."""
    for k in range(quarter):
        n, turn = first + k, k * stride
        a, c = _butterfly(
            _get(points, n), _times_conjugate(_get(points, n + quarter), roots, 2 * turn)
        )
        b, d = _butterfly(
            _times_conjugate(_get(points, n + 2 * quarter), roots, turn),
            _times_conjugate(_get(points, n + 3 * quarter), roots, 3 * turn),
        )
        a, b = _butterfly(a, b)
        _put(points, n, a)
        _put(points, n + quarter, (c[0] - d[1], c[1] + d[0]))
        _put(points, n + 2 * quarter, b)
        _put(points, n + 3 * quarter, (c[0] + d[1], c[1] - d[0]))


@helper
def _convolve(points: Array, length: int, spectrum: Spectrum) -> None:
    """Convolve the real parts of the first `length` points."""
    (gains, roots, twists), size, nothing = spectrum, len(spectrum.gains), zeros(points, _LANES)
    for n in range(size):
        row = load(points, n * _POINT, _LANES) if n < length else nothing
        _put(points, n, (row * entry(twists, 2 * n), row * entry(twists, 2 * n + 1)))
    block = size
    while block >= 4:
        for first in range(0, size, block):
            _split(points, roots, first, block // 4, size // block)
        block //= 4
    for n in range(0, size, 2):
        a, b = _get(points, n), _get(points, n + 1)
        if block == 2:  # one stage is left over
            a, b = _butterfly(a, b)
        a, b = _times(a, gains, n), _times(b, gains, n + 1)
        if block == 2:
            a, b = _butterfly(a, b)
        _put(points, n, a)
        _put(points, n + 1, b)
    while block < size:
        block *= 4
        for first in range(0, size, block):
            _merge(points, roots, first, block // 4, size // block)
    for n in range(length):
        store(points, n * _POINT, _times_conjugate(_get(points, n), twists, n)[0])


@helper
def _move(rows: Array, at: int, lanes: int, points: Array, inwards: bool) -> None:
    """Copy the rows that start `at` into the points' real parts or out of them."""
    _, length, inner = rows.shape
    along, across = (1, length) if inner == 1 else (inner, 1)
    whole = 0 if lanes < REGISTER else length if inner > 1 else length // SIDE * SIDE
    if inner > 1:
        for n in range(whole):
            if inwards:
                store(points, n * _POINT, load(rows, at + n * inner, _LANES))
            else:
                store(rows, at + n * inner, load(points, n * _POINT, _LANES))
    else:
        for lane in range(0, REGISTER, SIDE):
            for n in range(0, whole, SIDE):
                there, here = at + lane * length + n, n * _POINT + lane
                if inwards:
                    transpose_block(rows, there, length, points, here, _POINT)
                else:
                    transpose_block(points, here, _POINT, rows, there, length)
    for n in range(whole, length):
        for lane in range(lanes):
            there, here = at + lane * across + n * along, n * _POINT + lane
            if inwards:
                store(points, here, load(rows, there, _ONE))
            else:
                store(rows, there, load(points, here, _ONE))


@kernel
def convolve(
    rows: Array, out: Array, spectrum: Spectrum, points: Array, first: int, last: int
) -> None:
    """Convolve (outer, length, inner) along its middle axis, for outer indices first to last."""
    _, length, inner = rows.shape
    for outer in range(first, last, REGISTER if inner == 1 else 1):
        for lane in range(0, inner, REGISTER):
            lanes = min(REGISTER, last - outer if inner == 1 else inner - lane)
            _move(rows, outer * length * inner + lane, lanes, points, True)
            _convolve(points, length, spectrum)
            _move(out, outer * length * inner + lane, lanes, points, False)
