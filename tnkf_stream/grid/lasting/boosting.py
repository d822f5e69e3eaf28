"""Fits trees to what the slow train leaves, a tree at a time, while held-out rows gain by it."""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.kernels.regression import LEAST_LOG_CHANCE
from tnkf_stream.grid.lasting.forest import (
    MAX_BINS,
    MAX_DEPTH,
    Bins,
    Forest,
    Grid,
    Nodes,
    bin_rows,
    child_of,
    plan_grid,
)
from tnkf_stream.grid.lasting.growing import Growth, grow_tree
from tnkf_stream.grid.lasting.progress import within

_MOST_TREES, _RATE, _PATIENCE = 96, 0.2, 10
# A tree of the usual rows has this many leaves, and the number grows as their root.
_LEAVES, _USUAL_ROWS, _LEAST_LEAVES = 32, 16_384, 8
# The ridge and a leaf's least size are in rows. For the ridge, a row has some curvature at least.
_RIDGE, _LEAST_ROWS, _LEAST_CURVATURE = 10.0, 10.0, 0.1
# Each tree sees some of the rows and some of the features.
_ROW_SHARE, _MOST_ROWS = 0.7, 40_000
_FEATURE_SHARE, _MOST_FEATURES = 0.7, 48
# On a series the train keeps this share, if a few trees bring the loss down to the second.
_SERIES_SHARE, _PROMISING = 0.5, 0.95
# As a share of the target's variance.
_NEXT_TO_NOTHING = 0.02
# Each class has a height in every box, so beyond this many the trees cost more than they give.
_MOST_OUTPUTS = 32
_CELLS_AT_ONCE, _ROWS_TOGETHER = 1 << 20, 64
# The bins' edges come from the first rows, and a bin holds at least so many unless bins are few.
_BINNED_ROWS, _ROWS_A_BIN, _LEAST_BINS = 32_768, 32, 16
# Up to this many outputs, trees take their usual strides.
_FEW_OUTPUTS = 4
# No held-out label counts as less likely than this.
_LEAST_CHANCE = 1e-4


class Problem(NamedTuple):
    """`targets` and `weights` (rows,), and the `scores` (rows, outputs) so far.

    For a number the score is the mean; for two classes, the log odds of class 0; and for more,
    each one's logit. The rows that are `held_out` (rows,) only judge the trees.
    """

    targets: Floats
    weights: Floats
    scores: Floats
    held_out: NDArray[np.bool_]
    classifies: bool


class Boosted(NamedTuple):
    """`forest` on what this share of the train leaves, and the variance that each feature `gains`.

    `left` is the held-out loss over what it was before the trees.
    """

    forest: Forest
    train_share: float
    gains: Floats
    left: float


class _Draws(NamedTuple):
    """Each tree's `features` (trees, count), and where it `starts` among the `usable` rows."""

    features: Ints
    usable: Ints
    starts: Ints


class _Trees(NamedTuple):
    """The trees so far, the held-out loss before each and after the last, and the best scores."""

    nodes: Nodes
    heights: Singles
    gains: Floats
    losses: Floats
    best_scores: Floats


def fit_forest(
    inputs: Floats, columns: Ints, problem: Problem, is_ordered: bool, rng: np.random.Generator
) -> Generator[float, None, Boosted]:
    """Fit trees on these `columns` of shuffled `inputs`, and bring the problem's scores up to date.

    Later rows of a series stray from the sample, where a train and trees go wrong in different
    ways. So unless the train leaves next to nothing there, half of its work goes to the trees.
    Yields the share of the work that is done.
    """
    n_rows, n_outputs = problem.scores.shape
    n_bins = int(np.clip(n_rows // _ROWS_A_BIN, _LEAST_BINS, MAX_BINS))
    grid = plan_grid(inputs[:_BINNED_ROWS], columns, n_bins)
    bins, share = bin_rows(grid, inputs), 1.0
    n_trees = (
        int(_MOST_TREES / _stride(n_outputs)) if len(columns) and n_outputs <= _MOST_OUTPUTS else 0
    )
    if is_ordered and (
        problem.classifies or np.var(problem.targets - problem.scores[:, 0]) > _NEXT_TO_NOTHING
    ):
        trial = problem._replace(scores=problem.scores.copy())
        probe = yield from within(0.0, 0.1, _boost(grid, bins, trial, min(n_trees, _PATIENCE), rng))
        share = _SERIES_SHARE if probe.left < _PROMISING else 1.0
        problem.scores[:] *= share
    boosted = yield from within(0.1 * is_ordered, 1.0, _boost(grid, bins, problem, n_trees, rng))
    return boosted._replace(train_share=share)


def _boost(
    grid: Grid, bins: Bins, problem: Problem, n_trees: int, rng: np.random.Generator
) -> Generator[float, None, Boosted]:
    (n_rows, n_outputs), n_columns = problem.scores.shape, len(grid.columns)
    n_leaves = int(np.clip(_LEAVES * math.sqrt(n_rows / _USUAL_ROWS), _LEAST_LEAVES, 2 * _LEAVES))
    nodes = np.zeros((n_trees, 2 * n_leaves - 1, 4), np.int16)
    heights = np.zeros((*nodes.shape[:2], n_outputs), np.float32)
    gains = np.zeros((n_trees, n_columns))
    slopes, losses = np.empty((n_rows, 2 * n_outputs), np.float32), np.empty(n_trees + 1)
    trial, before = problem._replace(scores=problem.scores.copy()), problem.scores.copy()
    losses[0], usable = measure_slopes(trial, slopes), np.flatnonzero(~problem.held_out)
    # The limits are in rows of the usual curvature.
    usual = float(slopes[:, n_outputs:].sum(axis=1, dtype=float).mean()) + 1e-9
    starts = grid.starts + 2 * np.arange(n_columns + 1)
    growth = Growth(
        bins,
        slopes,
        starts,
        _RIDGE * max(usual, _LEAST_CURVATURE),
        _LEAST_ROWS * usual,
        _RATE * _stride(n_outputs),
    )
    n_features = min(math.ceil(_FEATURE_SHARE * n_columns) + 1, _MOST_FEATURES)
    features = np.sort(rng.random((n_trees, n_columns)).argsort()[:, :n_features])
    draws = _Draws(features.copy(), usable, rng.integers(len(usable), size=n_trees))
    trees, n_grown, kept = _Trees(nodes, heights, gains, losses, problem.scores), 0, 0
    # Long calls leave the GIL to the learner, and short ones let it take over.
    at_once = max(1, _CELLS_AT_ONCE // (n_rows * n_outputs * n_features))
    while n_grown < min(n_trees, kept + _PATIENCE):
        n_grown, kept = _grow_trees(growth, trial, draws, trees, n_grown, n_grown + at_once, kept)
        yield n_grown / n_trees
    shares = gains[:kept].sum(axis=0) / (gains[:kept].sum() or 1.0)
    variance = (problem.scores - before).var(axis=0).mean()
    forest = Forest(grid, nodes[:kept].copy(), heights[:kept].copy())
    return Boosted(forest, 1.0, shares * variance, float(losses[kept] / (losses[0] or 1.0)))


def _stride(n_outputs: int) -> float:
    """With many classes a tree costs more, so fewer take longer strides."""
    return math.sqrt(max(1.0, n_outputs / _FEW_OUTPUTS))


@compiled
def _grow_trees(
    growth: Growth, trial: Problem, draws: _Draws, trees: _Trees, first: int, stop: int, kept: int
) -> tuple[int, int]:
    """Grow more trees on the `trial` scores. Returns how many there are, and how many are best."""
    usable, places = draws.usable, np.empty(_ROWS_TOGETHER, np.int64)
    rows = np.empty(min(math.ceil(_ROW_SHARE * len(usable)), _MOST_ROWS), np.int64)
    tree = first
    while tree < min(stop, len(trees.nodes), kept + _PATIENCE):
        _fill_run(rows, usable, draws.starts[tree])
        nodes, heights = trees.nodes[tree], trees.heights[tree]
        grow_tree(growth, draws.features[tree], rows, nodes, heights, trees.gains[tree])
        add_tree(nodes, heights, growth.bins, places, trial.scores)
        tree += 1
        trees.losses[tree] = measure_slopes(trial, growth.slopes)
        if trees.losses[tree] < trees.losses[kept]:
            kept = tree
            _copy(trial.scores, trees.best_scores)
    return tree, kept


@inner
def _fill_run(rows: Ints, usable: Ints, start: int) -> None:
    """The rows are shuffled, so a run of them is a sample."""
    for i in range(len(rows)):
        rows[i] = usable[start + i - len(usable)]


@inner
def _copy(source: Floats, target: Floats) -> None:
    for row in range(len(source)):
        for k in range(source.shape[1]):
            target[row, k] = source[row, k]


@inner
def add_tree(nodes: Nodes, heights: Singles, bins: Bins, places: Ints, scores: Floats) -> None:
    """Add a tree to the scores. As many rows as `places` holds go down it together."""
    for start in range(0, len(bins), len(places)):
        count = min(len(places), len(bins) - start)
        for depth in range(MAX_DEPTH):
            for row in range(count):
                own = bins[np.uint64(start + row)]
                places[row] = child_of(nodes, places[row] if depth else 0, own)
        for row in range(count):
            for k in range(scores.shape[1]):
                scores[start + row, k] += heights[np.uint64(places[row]), k]


@compiled
def measure_slopes(problem: Problem, slopes: Singles) -> float:
    """Fill `slopes` as `Growth` has them, and return the loss of the held-out rows."""
    targets, weights, scores, held_out, classifies = problem
    n_outputs, loss = scores.shape[1], 0.0
    chances = np.empty(n_outputs)
    for row in range(len(targets)):
        if not classifies:
            error = targets[row] - scores[row, 0]
            slopes[row, 0], slopes[row, 1] = weights[row] * error, weights[row]
            loss += weights[row] * error * error * held_out[row]
            continue
        fill_chances(scores[row], chances)
        for k in range(n_outputs):
            slopes[row, k] = weights[row] * ((targets[row] == k) - chances[k])
            slopes[row, n_outputs + k] = weights[row] * chances[k] * (1 - chances[k])
        if held_out[row]:
            label = int(targets[row])
            chance = chances[label] if label < n_outputs else 1 - chances[0]
            loss -= weights[row] * math.log(chance + _LEAST_CHANCE)
    return loss


@inner
def fill_chances(scores: Floats, chances: Floats) -> None:
    """Turn a row's scores into the probabilities of the classes that have a train."""
    if len(scores) == 1:
        chances[0] = 1 / (1 + math.exp(-max(scores[0], LEAST_LOG_CHANCE)))
        return
    top, total = -np.inf, 0.0
    for k in range(len(scores)):
        top = max(top, scores[k])
    for k in range(len(scores)):
        chances[k] = math.exp(max(scores[k] - top, LEAST_LOG_CHANCE))
        total += chances[k]
    for k in range(len(scores)):
        chances[k] /= total
