"""The filter's step in closed form, for when m, c and P all have rank 1.

Such a train is its d factors end to end. Rounding a sum of two back to rank 1 needs only a 2 × 2
eigenproblem at each core, so a step costs O(d·n²) and calls no LAPACK.
"""

import math

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.compiling import compiled
from tnkf_stream.tt.packed_rounding import decompose_sparse


@compiled
def sparse_factors(starts: Ints, indices: Ints, values: Floats, modes: Ints) -> Floats:
    """Round the rows of a CSR matrix to rank 1. The result has shape (rows, n_1 + … + n_d)."""
    width = 0
    for size in modes:
        width += size
    factors = np.zeros((len(starts) - 1, width))
    for row in range(len(factors)):
        first, end = starts[row], starts[row + 1]
        if end - first == 1:
            index, value, place = indices[first], values[first], width
            for axis in range(len(modes) - 1, -1, -1):
                place -= modes[axis]
                factors[row, place + index % modes[axis]] = value
                index, value = index // modes[axis], 1.0
        else:
            cap = len(modes) // len(modes)  # A literal 1 would compile a second copy.
            data = decompose_sparse(indices[first:end], values[first:end], modes, 0.0, cap).data
            for place in range(width):
                factors[row, place] = data[place]
    return factors


@compiled
def run(
    means: Floats,
    covariance: Floats,
    modes: Ints,
    rows: Floats,
    anchors: Ints,
    targets: Floats,
    noise: Floats,
    ridge: float,
    forgetting: float,
) -> tuple[Floats, Floats, Floats]:
    """Learn `rows` of factors, changing `means` (outputs, Σn) and `covariance` (Σn²,) in place.

    Returns what `filter.Steps` holds: forecasts, their variances, and innovations.
    """
    order, width = len(modes), rows.shape[1]
    bounds, squares = np.zeros(order + 1, np.int64), np.zeros(order + 1, np.int64)
    for axis in range(order):
        bounds[axis + 1] = bounds[axis] + modes[axis]
        squares[axis + 1] = squares[axis] + modes[axis] * modes[axis]
    forecasts, innovations = np.empty(targets.shape), np.empty(targets.shape)
    variances, digits = np.empty(len(rows)), np.empty(order, np.int64)
    spread, downdate, work = np.empty(width), np.empty(len(covariance)), np.empty((3, order + 1))
    for step in range(len(rows)):
        row, index = rows[step], anchors[step]
        for cell in range(squares[order - 1], squares[order]):
            covariance[cell] /= forgetting
        explained = own_spread = own_variance = 1.0
        for axis in range(order - 1, -1, -1):
            size, first = modes[axis], bounds[axis]
            for down in range(size):
                total = 0.0
                for across in range(size):
                    total += covariance[squares[axis] + down * size + across] * row[first + across]
                spread[first + down] = total
            for down in range(size):
                for across in range(size):
                    cell = squares[axis] + down * size + across
                    downdate[cell] = spread[first + down] * spread[first + across]
            index, digits[axis] = divmod(index, size)
            explained *= _dot(row, spread, first, first + size)
            own_spread *= spread[first + digits[axis]]
            own_variance *= covariance[squares[axis] + digits[axis] * (size + 1)]
        variances[step] = explained - ridge * (2 * own_spread - ridge * own_variance)
        total_variance = explained + noise[step]
        for output in range(len(means)):
            mean, fitted, own = means[output], 1.0, 1.0
            for axis in range(order):
                fitted *= _dot(row, mean, bounds[axis], bounds[axis + 1])
                own *= mean[bounds[axis] + digits[axis]]
            forecasts[step, output] = fitted - ridge * own
            innovations[step, output] = targets[step, output] - fitted
            _add_rounded(mean, spread, innovations[step, output] / total_variance, bounds, work)
        _add_rounded(covariance, downdate, -1 / total_variance, squares, work)
    return forecasts, variances, innovations


@compiled
def _add_rounded(train: Floats, term: Floats, weight: float, bounds: Ints, work: Floats) -> None:
    """Replace `train` by what TT rounding makes of `train + weight · term` at rank 1."""
    order = len(bounds) - 1
    # The Gram matrix of the two trains' tails, from each core on.
    own, cross, other = work[0], work[1], work[2]
    own[order] = cross[order] = other[order] = 1.0
    for axis in range(order - 1, 0, -1):
        first, end = bounds[axis], bounds[axis + 1]
        own[axis] = own[axis + 1] * _dot(train, train, first, end)
        cross[axis] = cross[axis + 1] * _dot(train, term, first, end)
        other[axis] = other[axis + 1] * _dot(term, term, first, end)
    keep = 1.0
    for axis in range(order - 1):
        first, end = bounds[axis], bounds[axis + 1]
        aa, ab = _dot(train, train, first, end), _dot(train, term, first, end)
        bb = _dot(term, term, first, end)
        ga, gb = keep * keep * own[axis + 1], weight * weight * other[axis + 1]
        gab = keep * weight * cross[axis + 1]
        size = ga * aa + gb * bb
        if size == 0:
            continue
        # The leading direction is x·a + y·b, where (x, y) is the leading eigenvector of
        # [[ga, gab], [gab, gb]] · [[aa, ab], [ab, bb]].
        ga, gb, gab = ga / size, gb / size, gab / size
        upper, lower = ga * ab + gab * bb, gab * aa + gb * ab
        half_gap = (ga * aa - gb * bb) / 2
        root = math.sqrt(max(half_gap * half_gap + upper * lower, 0.0))
        x, y = (half_gap + root, lower) if half_gap >= 0 else (upper, root - half_gap)
        squared = x * x * aa + 2 * x * y * ab + y * y * bb
        if not squared > 0:  # A tie, where either direction will do.
            x, y, squared = (1.0, 0.0, aa) if aa > 0 else (0.0, 1.0, bb)
        x, y = x / math.sqrt(squared), y / math.sqrt(squared)
        for place in range(first, end):
            train[place] = x * train[place] + y * term[place]
        keep, weight = keep * (x * aa + y * ab), weight * (x * ab + y * bb)
    for place in range(bounds[order - 1], bounds[order]):
        train[place] = keep * train[place] + weight * term[place]


@compiled
def _dot(left: Floats, right: Floats, first: int, end: int) -> float:
    total = 0.0
    for place in range(first, end):
        total += left[place] * right[place]
    return total
