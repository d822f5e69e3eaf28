"""Vectors that are held as trains where they are rounded, and as plain arrays where they are not.

An unrounded vector has full TT ranks in general, so its train would be larger than its N entries.
"""

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.dual.filter.truncation import Truncation
from tnkf_stream.tt import packed
from tnkf_stream.tt.packed import Packed
from tnkf_stream.tt.packed_rounding import decompose, round_train

Vector = Packed | Floats


def dense(vector: Vector) -> Floats:
    return packed.to_dense(vector) if isinstance(vector, Packed) else vector


def as_train(vector: Vector, modes: Ints, rule: Truncation) -> Packed:
    if isinstance(vector, Packed):
        return round_train(vector, *rule)
    return decompose(vector, modes, *rule)


def rounded(vector: Vector, modes: Ints, rule: Truncation) -> Vector:
    return vector if rule.exact else as_train(vector, modes, rule)


def rank(vector: Vector) -> int | None:
    """Return the largest TT rank, or None for a plain array."""
    return max(vector.ranks.tolist()) if isinstance(vector, Packed) else None


def dot(first: Vector, second: Vector) -> float:
    if isinstance(first, Packed) and isinstance(second, Packed):
        return packed.inner(first, second)
    # BLAS would split a long sum over threads, and round differently for each count of them.
    return float(np.einsum("i,i", dense(first), dense(second)))


def add(first: Vector, second: Vector, factor: float) -> Vector:
    """Return `first + factor · second`."""
    if isinstance(first, Packed) and isinstance(second, Packed):
        return packed.add(first, second, factor)
    return dense(first) + factor * dense(second)


def entries(vector: Vector, indices: Ints) -> Floats:
    if isinstance(vector, Packed):
        return packed.entries_at(vector, vector.modes, indices, indices)
    return vector[indices]


def matvec(matrix: Packed, modes: Ints, vector: Vector) -> Vector:
    """Multiply by the cheaper way: a product of high rank costs more to round than N entries do."""
    if isinstance(vector, Packed):
        cost = max(matrix.ranks.tolist()) * max(vector.ranks.tolist()) ** 3
        if cost <= max(int(modes.prod()), 64):
            return packed.matvec(matrix, vector)
    return packed.matvec_dense(matrix, modes, dense(vector))
