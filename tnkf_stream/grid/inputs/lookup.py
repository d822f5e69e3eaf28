"""All of a model's bases packed into flat arrays, and the loop that evaluates them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.inputs.basis import FLAG, NUMBER, Basis

# A row is as unknown as it can be this many grid spans away; the bound keeps variances finite.
_FAR = 1e3
# The height of a word's indicator: about the size of a number's leading function.
_WORD = 0.7
# The variance off the grid is this times log(1 + this · spans²).
_OFF_GRID = 4


class Lookup(NamedTuple):
    """`entries` has a row for each basis: column, kind, knots, functions, offset into `data`.

    There `data` holds the low and high end of the column's grid (NaN but for its first basis),
    then the knots, their positions and the table.
    """

    entries: Ints
    data: Floats


def pack(bases: Sequence[Basis]) -> Lookup:
    ends = covered(bases)
    index, parts, offset = [], [np.empty(0)], 0
    for basis in bases:
        limits = ends.pop(basis.column, (math.nan, math.nan))
        parts += np.array(limits), basis.knots, basis.positions, basis.table.ravel()
        index.append((basis.column, basis.kind, len(basis.knots), basis.size, offset))
        offset += 2 + 2 * len(basis.knots) + basis.table.size
    return Lookup(np.array(index, np.int64).reshape(-1, 5), np.concatenate(parts))


def covered(bases: Sequence[Basis]) -> dict[int, tuple[float, float]]:
    """Return the range that the grids of each numeric column cover."""
    ends: dict[int, tuple[float, float]] = {}
    for basis in bases:
        if basis.kind == NUMBER:
            low, high = ends.get(basis.column, (math.inf, -math.inf))
            first, last = basis.edges.tolist()
            ends[basis.column] = (min(low, first), max(high, last))
    return ends


@compiled
def evaluate(
    index: Ints, data: Floats, inputs: Floats
) -> tuple[Floats, Singles, NDArray[np.bool_]]:
    """Evaluate every basis on `inputs` of shape (rows, columns).

    Returns the values (rows, 2 + functions), the positions (rows, bases), and which inputs are
    words that have a function of their own (rows, columns).
    Value 0 is the constant 1. The last is the variance that a row earns by lying off the grid.
    """
    n_values = 2
    for b in range(len(index)):
        n_values += index[b, 3]
    values = np.zeros((len(inputs), n_values))
    positions = np.zeros((len(inputs), len(index)), np.float32)
    matched = np.zeros(inputs.shape, np.bool_)
    for row in range(len(inputs)):
        out = values[row]
        out[0] = 1.0
        first = 1
        for b in range(len(index)):
            x, n_knots, size = inputs[row, index[b, 0]], index[b, 2], index[b, 3]
            knots = index[b, 4] + 2
            table = knots + 2 * n_knots
            if index[b, 1] == FLAG:
                positions[row, b] = x == data[knots] or (math.isnan(data[knots]) and x == x)
                out[first] = _WORD * (positions[row, b] - data[table])
            elif math.isnan(x):
                pass
            elif index[b, 1] != NUMBER:
                # A word of another basis, or of none, counts as missing here.
                for match in range(size):
                    if data[knots + match] == x:
                        for j in range(size):
                            out[first + j] = _WORD * ((j == match) - data[table + j])
                        positions[row, b] = data[knots + n_knots + match]
                        matched[row, index[b, 0]] = True
                        break
            else:
                low, high = data[knots - 2], data[knots - 1]
                if x < low or x > high:
                    spans = min(max(low - x, x - high) / (high - low), _FAR)
                    out[-1] += _OFF_GRID * math.log1p(_OFF_GRID * spans * spans)
                below, share = _locate(data, knots, n_knots, x)
                at = table + below * size
                for j in range(size):
                    out[first + j] = data[at + j] + share * (data[at + size + j] - data[at + j])
                at = knots + n_knots + below
                positions[row, b] = data[at] + share * (data[at + 1] - data[at])
            first += size
    return values, positions, matched


@inner
def _locate(data: Floats, knots: int, n_knots: int, x: float) -> tuple[int, float]:
    """Return the knot below `x`, and how far `x` is toward the next, within [0, 1]."""
    below, count = 0, n_knots - 1
    while count > 1:
        half = count // 2
        below += half * (data[knots + below + half] <= x)
        count -= half
    left, right = data[knots + below], data[knots + below + 1]
    if x >= right:
        return below, 1.0
    return below, (x - left) / (right - left) if x > left else 0.0
