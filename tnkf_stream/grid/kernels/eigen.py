"""Eigenvectors of small symmetric matrices, on the calling thread alone.

LAPACK wakes OpenBLAS's threads even at this size. They then spin for a tenth of a second, on the
core that a refit or a query needs, and their number cannot safely be set from two threads.
"""

import math

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner, vectorised


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the rising eigenvalues (n,) of a symmetric `matrix` (n, n), and vectors as columns.

    >>> eigh(np.array([[2.0, 1.0], [1.0, 2.0]]))[0].round(9)
    array([1., 3.])
    """
    size = float(np.abs(matrix).max()) or 1.0
    reduced, vectors = np.ascontiguousarray(matrix / size), np.eye(len(matrix))
    _tridiagonalise(reduced, vectors, np.empty((2, len(matrix))))
    values = reduced.diagonal().copy()
    _diagonalise(values, reduced.diagonal(1).copy(), vectors)
    order = np.argsort(values, kind="stable")
    return size * values[order], vectors[order].T


@vectorised
def _tridiagonalise(matrix: Floats, vectors: Floats, room: Floats) -> None:
    """A ← H·A·H and V ← H·V, with a Householder reflection H = I − v·vᵀ for each row."""
    n, v, w = len(matrix), room[0], room[1]
    for k in range(n - 2):
        square = 0.0
        for j in range(n):
            v[j] = matrix[k, j] * (j > k)
            square += v[j] * v[j]
        if not square > 1e-100:
            continue
        norm = math.copysign(math.sqrt(square), v[k + 1])
        scale, along = 1 / math.sqrt(square + norm * v[k + 1]), 0.0
        v[k + 1] += norm
        for j in range(n):
            v[j] *= scale
        _combine_rows(matrix, v, k, w)
        for j in range(n):
            along += v[j] * w[j]
        for j in range(n):
            w[j] -= along / 2 * v[j]
        _subtract_outer(matrix, v, w, k)
        _subtract_outer(matrix, w, v, k)
        _combine_rows(vectors, v, k, w)
        _subtract_outer(vectors, v, w, k)


@inner
def _combine_rows(matrix: Floats, weights: Floats, first: int, total: Floats) -> None:
    for j in range(len(total)):
        total[j] = 0.0
    for i in range(first, len(matrix)):
        weight, row = weights[i], matrix[i]
        for j in range(len(total)):
            total[j] += weight * row[j]


@inner
def _subtract_outer(matrix: Floats, left: Floats, right: Floats, first: int) -> None:
    for i in range(first, len(matrix)):
        factor, row = left[i], matrix[i]
        for j in range(len(right)):
            row[j] -= factor * right[j]


@vectorised
def _diagonalise(diagonal: Floats, beside: Floats, vectors: Floats) -> None:
    """Take implicit QR steps with Wilkinson's shift until nothing is left `beside` the diagonal."""
    for last in range(len(beside), 0, -1):
        while abs(beside[last - 1]) > 1e-16:
            first = last - 1
            while first and abs(beside[first - 1]) > 1e-16:
                first -= 1
            half, edge = (diagonal[last - 1] - diagonal[last]) / 2, beside[last - 1]
            shift = diagonal[last] - edge**2 / (half + math.copysign(math.hypot(half, edge), half))
            x, bulge = diagonal[first] - shift, beside[first]
            for k in range(first, last):
                length = math.sqrt(x * x + bulge * bulge)
                cos, sin = (x / length, bulge / length) if length else (1.0, 0.0)
                if k > first:
                    beside[k - 1] = length
                turn = sin * (diagonal[k + 1] - diagonal[k]) + 2 * cos * beside[k]
                diagonal[k] += sin * turn
                diagonal[k + 1] -= sin * turn
                x = beside[k] = cos * turn - beside[k]
                if k + 1 < last:
                    bulge, beside[k + 1] = sin * beside[k + 1], cos * beside[k + 1]
                upper, lower = vectors[k], vectors[k + 1]
                for j in range(len(upper)):
                    a, b = upper[j], lower[j]
                    upper[j], lower[j] = cos * a + sin * b, cos * b - sin * a
