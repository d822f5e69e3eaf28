"""Algorithm 2 of the paper: scores and their variances at new points."""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.dual.filter import algebra
from tnkf_stream.dual.filter.step import DualFilter
from tnkf_stream.dual.problem.anchors import Anchors, in_threads
from tnkf_stream.tt import packed

# How many nearest anchors to try for a sparse row, before a dense one is made after all.
NEIGHBOUR_COUNTS = (4, 32, 256)
SPARSE_BLOCK_PAIRS = 2**18


class Scores(NamedTuple):
    """Scores as `scaled · exp(log_scale)`, since far from the anchors they underflow.

    `scaled` has shape (rows, outputs). `log_scale` and `variance` have shape (rows,); the variance
    is cᵀPc, without the noise, and negative where rounding has made P indefinite.
    """

    scaled: Floats
    log_scale: Floats
    variance: Floats

    def values(self) -> Floats:
        values: Floats = self.scaled * np.exp(self.log_scale)[:, None]
        return values


def predict(anchors: Anchors, state: DualFilter, points: Floats, *, variance: bool) -> Scores:
    """Score `points` (rows, features). Without `variance`, that part is left at 0."""
    count = len(points)
    scores = Scores(np.zeros((count, len(state.means))), np.zeros(count), np.zeros(count))
    todo = np.arange(count)
    if anchors.tree is not None:
        for neighbours in NEIGHBOUR_COUNTS:
            if len(todo) and neighbours <= anchors.count:
                blocks = _blocks(todo, max(1, SPARSE_BLOCK_PAIRS // neighbours**2))
                todo = np.concatenate(
                    [
                        _score_sparse(anchors, state, points, rows, neighbours, scores, variance)
                        for rows in blocks
                    ]
                )
    if len(todo):
        means = np.array([algebra.dense(mean) for mean in state.means])

        def score(rows: Ints) -> None:
            _score_dense(anchors, state, means, points, rows, scores, variance)

        list(in_threads(score, _blocks(todo, anchors.block_rows)))
    scores.variance[:] *= np.exp(2 * scores.log_scale) * state.prior_variance
    return scores


def _blocks(rows: Ints, length: int) -> list[Ints]:
    return [rows[start : start + length] for start in range(0, len(rows), length)]


def _score_dense(
    anchors: Anchors,
    state: DualFilter,
    means: Floats,
    points: Floats,
    rows: Ints,
    scores: Scores,
    variance: bool,
) -> None:
    for index, measures in zip(rows.tolist(), anchors.compare(points[rows]), strict=True):
        if anchors.kernel.name == "rbf":
            nearest = measures.min()
            measures -= nearest
            scores.log_scale[index] = -0.5 * nearest / anchors.kernel.sigma2
        values = anchors.padded(anchors.kernel.of(measures))
        row = algebra.rounded(values, anchors.modes, state.rules["test"])
        scores.scaled[index] = means @ algebra.dense(row)
        if variance:
            spread = algebra.matvec(state.covariance, anchors.modes, row)
            scores.variance[index] = algebra.dot(row, spread)


def _score_sparse(
    anchors: Anchors,
    state: DualFilter,
    points: Floats,
    rows: Ints,
    neighbours: int,
    scores: Scores,
    variance: bool,
) -> Ints:
    """Score the rows that `neighbours` anchors settle, unrounded, and return the others."""
    distances, near = anchors.tree.query(points[rows], neighbours)
    squares = distances**2
    gaps = squares - squares[:, :1]
    settled = gaps[:, -1] > anchors.reach_squared
    done, near = rows[settled], near[settled].astype(np.int64)
    values = anchors.kernel.of(gaps[settled]) * anchors.signs[near]
    scores.log_scale[done] = -0.5 * squares[settled, 0] / anchors.kernel.sigma2
    for output, mean in enumerate(state.means):
        weights = algebra.entries(mean, near.ravel())
        scores.scaled[done, output] = (values * weights.reshape(near.shape)).sum(axis=1)
    if variance:
        products = values[:, :, None] * values[:, None, :]
        row, first, second = np.nonzero(np.abs(products) > 1e-18)
        entries = packed.entries_at(
            state.covariance, anchors.modes, near[row, first], near[row, second]
        )
        scores.variance[done] = np.bincount(row, entries * products[row, first, second], len(done))
    return np.compress(~settled, rows)
