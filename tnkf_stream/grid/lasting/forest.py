"""A forest: boxes of the feature space, each with a height, for detail that a smooth train misses.

The indicator of a box is a tensor train of rank 1. The boxes come in trees, so that a row finds
its own quickly, and their sides lie on the edges of at most 255 bins a feature.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.compiling import compiled, inner

Bins = NDArray[np.uint8]
Nodes = NDArray[np.int16]
MISSING_BIN = 0
MAX_BINS = 255
MAX_DEPTH = 8
# The last axis of `Forest.nodes`. A row whose bin is from `LOW` to `HIGH` goes to the node `CHILD`,
# and any other to the one after it. A leaf leads to itself, so that walking down needs no branch.
FEATURE, LOW, HIGH, CHILD = range(4)


class Grid(NamedTuple):
    """The inputs in `columns`, cut at the `edges` from each one's place in `starts` to the next.

    A missing value falls in its feature's entry of `missing`: bin 0, or the median's if the
    sample lacked none.
    """

    columns: Ints
    starts: Ints
    edges: Floats
    missing: Ints


class Forest(NamedTuple):
    """Trees of `nodes` (trees, nodes, 4) with `heights` (trees, nodes, outputs)."""

    grid: Grid
    nodes: Nodes
    heights: Singles


def plan_grid(inputs: Floats, columns: Ints, n_bins: int) -> Grid:
    """Give each feature's bins about equal numbers of rows, and a common value a bin of its own."""
    edges, missing = [np.empty(0)], []
    for column in columns:
        present = np.sort(inputs[~np.isnan(inputs[:, column]), column])
        values, counts = np.unique(present, return_counts=True)
        # Capping a common value's share leaves bins for the rest.
        mass = np.cumsum(np.minimum(counts, max(1, len(present) // n_bins)))
        bins = (
            (mass - 1) * n_bins // mass[-1:].sum().clip(1)
            if len(values) > n_bins
            else np.arange(len(values))
        )
        cuts = np.flatnonzero(np.diff(bins))
        edges.append(values[cuts] / 2 + values[cuts + 1] / 2)
        complete = len(present) == len(inputs)
        missing.append(
            1 + np.searchsorted(edges[-1], present[len(present) // 2]) if complete else MISSING_BIN
        )
    starts = np.cumsum([len(each) for each in edges])
    return Grid(columns, starts, np.concatenate(edges), np.array(missing, np.int64))


@inner
def bin_row(grid: Grid, inputs: Floats, bins: Bins) -> None:
    for feature in range(len(grid.columns)):
        value, first = inputs[grid.columns[feature]], grid.starts[feature]
        below, count = first, grid.starts[feature + 1] - first + 1
        while count > 1:
            half = count // 2
            below += half * (grid.edges[below + half - 1] < value)
            count -= half
        bins[feature] = 1 + below - first if value == value else grid.missing[feature]


@compiled
def bin_rows(grid: Grid, inputs: Floats) -> Bins:
    """Return each input's bin, with shape (rows, features)."""
    bins = np.empty((len(inputs), len(grid.columns)), np.uint8)
    for row in range(len(inputs)):
        bin_row(grid, inputs[row], bins[row])
    return bins


@inner
def child_of(nodes: Nodes, at: int, bins: Bins) -> int:
    node = np.uint64(at)
    own = bins[np.uint64(nodes[node, FEATURE])]
    return int(nodes[node, CHILD] + ((own < nodes[node, LOW]) | (own > nodes[node, HIGH])))


@inner
def sum_trees(forest: Forest, bins: Bins, places: Ints, sums: Floats) -> None:
    """Set `sums` (outputs,) to the heights of all the boxes that hold a row.

    `places` (trees,) is room. All trees go down a level together, so no load waits for the last.
    """
    for depth in range(MAX_DEPTH):
        for tree in range(len(places)):
            places[tree] = child_of(forest.nodes[tree], places[tree] if depth else 0, bins)
    for k in range(len(sums)):
        sums[k] = 0.0
    for tree in range(len(places)):
        for k in range(len(sums)):
            sums[k] += forest.heights[tree, np.uint64(places[tree]), k]
