"""Rows of the dual matrix Ω + I/γ, made a block at a time and rounded."""

import math
from collections.abc import Iterator

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.dual.filter import algebra, rank_one
from tnkf_stream.dual.filter.algebra import Vector
from tnkf_stream.dual.filter.truncation import Truncation
from tnkf_stream.dual.problem.anchors import Anchors, in_threads
from tnkf_stream.tt.packed_rounding import decompose, decompose_sparse

SPARSE_BLOCK_ROWS = 4096


class DualRows:
    """A row's bits never depend on which other rows are asked for with it.

    `feed` (N,) lists the anchors in the order in which they are expected.
    """

    def __init__(self, anchors: Anchors, ridge: float, rule: Truncation, feed: Ints) -> None:
        self._anchors = anchors
        self._ridge = ridge
        self._rule = rule
        self._feed = feed
        self._turn = np.argsort(feed)
        self._last_block: tuple[int, Floats] | None = None

    def vectors(self, indices: Ints) -> Iterator[tuple[Ints, list[Vector]]]:
        """Yield runs of `indices` in order, each with its rows."""
        runs = self._runs(indices, self._anchors.block_rows)
        return zip(runs, in_threads(self._vectors, runs), strict=True)

    def factors(self, indices: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Do as `vectors` does for rows of rank 1, given in an array of shape (rows, Σn)."""
        sparse = self._anchors.tree is not None
        runs = self._runs(indices, SPARSE_BLOCK_ROWS if sparse else self._anchors.block_rows)
        return zip(runs, in_threads(self._factors, runs), strict=True)

    def _runs(self, indices: Ints, length: int) -> list[Ints]:
        breaks = np.flatnonzero(np.diff(self._turn[indices] // length)) + 1
        return np.split(indices, breaks) if len(indices) else []

    def _vectors(self, indices: Ints) -> list[Vector]:
        modes, rule = self._anchors.modes, self._rule
        if self._anchors.tree is None:
            return [algebra.rounded(row, modes, rule) for row in self._dense(indices)]
        starts, columns, values = self._sparse(indices)
        rows: list[Vector] = []
        for span in map(slice, starts[:-1], starts[1:]):
            if rule.exact:
                row = np.zeros(self._anchors.padded_count)
                row[columns[span]] = values[span]
                rows.append(row)
            else:
                rows.append(decompose_sparse(columns[span], values[span], modes, *rule))
        return rows

    def _factors(self, indices: Ints) -> Floats:
        modes = self._anchors.modes
        if self._anchors.tree is not None:
            return rank_one.sparse_factors(*self._sparse(indices), modes)
        return np.array([decompose(row, modes, 0.0, 1).data for row in self._dense(indices)])

    def _dense(self, indices: Ints) -> Iterator[Floats]:
        anchors = self._anchors
        for index, measures in zip(indices.tolist(), self._measures(indices), strict=True):
            if anchors.kernel.name == "rbf":
                measures[index] = 0.0  # BLAS leaves a rounding error, which a narrow kernel sees.
            row = anchors.padded(anchors.kernel.of(measures), anchors.signs[index])
            row[index] += self._ridge
            yield row

    def _measures(self, indices: Ints) -> Iterator[Floats]:
        anchors = self._anchors
        if anchors.compare.by_differences:
            return iter(anchors.compare(anchors.points[indices]))
        # BLAS rounds differently for each shape, so a row always comes from the same block.
        number, length = int(self._turn[indices[0]]) // anchors.block_rows, anchors.block_rows
        block = self._last_block
        if block is None or block[0] != number:
            members = self._feed[number * length : (number + 1) * length]
            block = self._last_block = (number, anchors.compare(anchors.points[members]))
        return (block[1][place].copy() for place in self._turn[indices] % length)

    def _sparse(self, indices: Ints) -> tuple[Ints, Ints, Floats]:
        """Return the rows in CSR form: starts, columns and values."""
        from scipy.spatial import cKDTree

        anchors = self._anchors
        pairs = cKDTree(anchors.points[indices]).sparse_distance_matrix(
            anchors.tree, math.sqrt(anchors.reach_squared), output_type="ndarray"
        )
        pairs = pairs[np.lexsort((pairs["j"], pairs["i"]))]
        own, columns = indices[pairs["i"]], pairs["j"].astype(np.int64)
        values = anchors.kernel.of(pairs["v"] ** 2) * anchors.signs[own] * anchors.signs[columns]
        values[own == columns] += self._ridge
        return np.searchsorted(pairs["i"], np.arange(len(indices) + 1)), columns, values
