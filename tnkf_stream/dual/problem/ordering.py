"""The order and the tensor shape of the anchors. Both set the TT ranks."""

import numpy as np

from tnkf_stream.arrays import Floats, Ints

# A mode n costs n² in every core of P.
PRIMES = (2, 3, 5, 7)


def mode_sizes(count: int) -> list[int]:
    """Return the sorted prime factors of the first number from `count` up with none above 7.

    >>> mode_sizes(1000), mode_sizes(97)
    ([2, 2, 2, 5, 5, 5], [2, 7, 7])
    """
    while True:
        factors, rest = [], count
        for prime in PRIMES:
            while rest % prime == 0:
                factors.append(prime)
                rest //= prime
        if rest == 1:
            return factors or [1]
        count += 1


def anchor_order(points: Floats, classes: Ints | None = None) -> Ints:
    """Return the rows' indices, by class and then as the leaves of a kd-tree stand.

    >>> anchor_order(np.array([[3.0], [1.0], [2.0], [0.0]]), np.array([0, 0, 1, 1]))
    array([1, 0, 3, 2])
    """
    from scipy.spatial import cKDTree

    if classes is None:
        return np.array(cKDTree(points, leafsize=1).indices, dtype=np.int64)
    groups = (np.flatnonzero(classes == label) for label in np.unique(classes))
    return np.concatenate([rows[anchor_order(points[rows])] for rows in groups])
