"""One covariance block, held as U·diag(d)·Uᵀ with U unit upper triangular (Bierman's form).

The factors keep the block positive whatever the rounding, so U can be float32: half the memory
traffic, which is what bounds the speed. U is stored in panels of four columns. A panel is a run
of tiles, and a tile is eight rows of each of the four columns in turn. Block sizes are multiples
of eight, and the ones and zeros on and under the diagonal are stored, so no loop has a remainder.
"""

from functools import cache

import numpy as np

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.kernels.simd import LANES, load, multiply_add, spread, store, totals

PANEL = 4
TILE = PANEL * LANES


def packed_size(size: int) -> int:
    """Return how many values the U of a block of `size` parameters takes."""
    return size * (size + LANES) // 2


def packed_index(row: Ints, column: Ints) -> Ints:
    """Return where U[row, column] is stored, for entries on or above the diagonal."""
    group = column // LANES
    panel = TILE * (group + 1) * (group + column % LANES // PANEL)
    return panel + row // LANES * TILE + column % PANEL * LANES + row % LANES


def identity(size: int) -> Singles:
    """Return the packed U of a block whose parameters are independent."""
    upper = np.zeros(packed_size(size), np.float32)
    upper[_diagonal_places(size)] = 1
    return upper


@cache
def _diagonal_places(size: int) -> Ints:
    return packed_index(np.arange(size), np.arange(size))


def unpack(upper: Singles, size: int) -> Floats:
    """Return U with shape (size, size).

    >>> bool((unpack(identity(16), 16) == np.eye(16)).all())
    True
    """
    rows, columns = np.triu_indices(size)
    dense = np.zeros((size, size))
    dense[rows, columns] = upper[packed_index(rows, columns)]
    return dense


@inner
def project(
    upper: Singles, at: int, first: int, size: int, slopes: Singles, n_rows: int, out: Singles
) -> None:
    """Set `out` to Uᵀ·J for the first rows J of `slopes`; both have shape (rows, parameters).

    The block starts at `upper[at]` and at parameter `first`. All rows meet a panel while it is
    in the cache.
    """
    stride = slopes.shape[1]
    for column in range(0, size, LANES):
        height = column + LANES
        for row in range(n_rows):
            a = b = c = d = e = f = g = h = spread(0.0)
            left, right = at, at + PANEL * height
            start = row * stride + first
            for offset in range(start, start + height, LANES):
                slope = load(slopes, offset)
                a = multiply_add(load(upper, left), slope, a)
                b = multiply_add(load(upper, left + 8), slope, b)
                c = multiply_add(load(upper, left + 16), slope, c)
                d = multiply_add(load(upper, left + 24), slope, d)
                e = multiply_add(load(upper, right), slope, e)
                f = multiply_add(load(upper, right + 8), slope, f)
                g = multiply_add(load(upper, right + 16), slope, g)
                h = multiply_add(load(upper, right + 24), slope, h)
                left += TILE
                right += TILE
            store(out, start + column, totals((a, b, c, d, e, f, g, h)))
        at += LANES * height


@inner
def variance_of(diagonal: Floats, projected: Singles, first: int, size: int) -> float:
    """Return a block's JᵀSJ, given `projected` = Uᵀ·J."""
    scales, values = diagonal[first : first + size], projected[first : first + size]
    a = b = c = d = 0.0  # Four sums, so that no addition waits for the last.
    for panel in range(size // PANEL):
        j = PANEL * panel
        a += scales[j] * values[j] * values[j]
        b += scales[j + 1] * values[j + 1] * values[j + 1]
        c += scales[j + 2] * values[j + 2] * values[j + 2]
        d += scales[j + 3] * values[j + 3] * values[j + 3]
    return (a + b) + (c + d)


@inner
def _advance(upper: Singles, at: int, gain: Singles, shift: Singles, share: Singles) -> Singles:
    old = load(upper, at)
    store(upper, at, multiply_add(shift, gain, old))
    advanced: Singles = multiply_add(share, old, gain)
    return advanced


@inner
def observe(
    upper: Singles,
    at: int,
    first: int,
    size: int,
    diagonal: Floats,
    projected: Singles,
    noise: float,
    work: Singles,
) -> float:
    """Condition a block on one observation, given `projected` = Uᵀ·J.

    `work` has shape (3, parameters). Its first row receives the block's S·J, from before the
    update. Returns the observation's variance, `noise` + JᵀSJ.
    """
    inverse = 1.0 / noise
    for j in range(first, first + size):
        share = diagonal[j] * projected[j]
        work[0, j] = 0.0
        work[1, j] = -projected[j] * inverse
        work[2, j] = share
        before = noise
        noise += share * projected[j]
        inverse = 1.0 / noise
        diagonal[j] *= before * inverse
    for j in range(first, first + size, PANEL):
        shift0, share0 = spread(work[1, j]), spread(work[2, j])
        shift1, share1 = spread(work[1, j + 1]), spread(work[2, j + 1])
        shift2, share2 = spread(work[1, j + 2]), spread(work[2, j + 2])
        shift3, share3 = spread(work[1, j + 3]), spread(work[2, j + 3])
        for row in range(first, j + 1, LANES):
            gain = _advance(upper, at, load(work, row), shift0, share0)
            gain = _advance(upper, at + 8, gain, shift1, share1)
            gain = _advance(upper, at + 16, gain, shift2, share2)
            store(work, row, _advance(upper, at + 24, gain, shift3, share3))
            at += TILE
    return noise


@inner
def copy_row(upper: Singles, at: int, first: int, size: int, row: int, out: Singles) -> None:
    """Set `out[first : first + size]` to a row of U: the projection of one parameter alone."""
    for column in range(0, size, PANEL):
        height = (column // LANES + 1) * LANES
        start = at + row // LANES * TILE + row % LANES
        for j in range(PANEL):
            out[first + column + j] = upper[start + j * LANES] if row < height else 0.0
        at += PANEL * height


@inner
def shrink_first(upper: Singles, size: int, diagonal: Floats, factor: float) -> None:
    """Multiply the first parameter of the first block by `factor`."""
    at = 0
    for column in range(0, size, PANEL):
        for j in range(PANEL):
            # Flushing to zero keeps a long decay out of the slow subnormal range.
            value = upper[at + j * LANES] * factor
            upper[at + j * LANES] = value if abs(value) > 1e-20 else 0.0
        at += PANEL * (column // LANES + 1) * LANES
    upper[0] = 1.0
    diagonal[0] *= factor * factor
