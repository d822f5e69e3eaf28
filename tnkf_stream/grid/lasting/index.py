"""Finds a query's near neighbours in a large sample, in a time that hardly grows with it.

The rows are sorted into cells by a k-d tree. A search measures the distance to each cell's centre,
and then to the rows of the nearest few cells only, so it may miss a neighbour.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.kernels.neighbours import GROUP, measure_distances, pick_nearest
from tnkf_stream.grid.kernels.simd import LANES
from tnkf_stream.grid.running.correction import Neighbours
from tnkf_stream.grid.running.window import Neighbourhood, grouped, padded

CELL = 4 * GROUP
PROBES = 8
_NOWHERE = 1e9
# So many rows show which coordinate is widest. Sorting a span of fewer cells is not worth a pause.
_SAMPLED_ROWS, _CELLS_A_STEP = 256, 8


class Index(NamedTuple):
    """The first `n_rows` rows of `near`, cell by cell, and the cells' `centres`.

    Its coordinates are the positions of these `bases`.
    """

    near: Neighbourhood
    centres: Singles
    bases: Ints
    n_rows: int


def build_index(
    positions: Singles, metric: Floats, known: tuple[Floats, Floats, Floats]
) -> Generator[float, None, Index]:
    """Index rows by `positions` (rows, bases). `known` is their targets, weights and residuals."""
    bases = np.flatnonzero(metric)
    order = yield from _cell_order(positions[:, bases] * metric[bases].astype(np.float32))
    points, starts = positions[order[:, None], bases], np.arange(0, len(order), CELL)
    centres = np.add.reduceat(points, starts) / np.diff(starts, append=len(points))[:, None]
    capacity = CELL * len(starts)
    targets, weights, residuals = (padded(each[order], capacity) for each in known)
    near = Neighbourhood(
        targets,
        weights.astype(np.float32),
        residuals.astype(np.float32),
        grouped(padded(points, capacity, _NOWHERE)),
        metric[bases].astype(np.float32),
    )
    return Index(
        near, grouped(padded(centres, GROUP * -(-len(centres) // GROUP))), bases, len(points)
    )


def _cell_order(points: Singles) -> Generator[float, None, Ints]:
    """Halve the rows along their widest coordinate, over and over, until cells are left."""
    order, spans = np.arange(len(points)), [(0, len(points))]
    while spans and points.size:
        start, stop = spans.pop()
        if stop - start > CELL:
            rows = order[start:stop]
            widest = points[rows[:: max(1, len(rows) // _SAMPLED_ROWS)]].var(axis=0).argmax()
            order[start:stop] = rows[np.argsort(points[rows, widest], kind="stable")]
            middle = start + CELL * (-(-len(rows) // CELL) // 2)
            spans += [(middle, stop), (start, middle)]
            if len(rows) > _CELLS_A_STEP * CELL:
                yield start / len(points)
    return order


class Search(NamedTuple):
    """Room for a query's coordinates, its squared distances, its nearest cells and its rows."""

    query: Singles
    squares: Singles
    cells: Neighbours
    found: Neighbours


@compiled
def new_search(index: Index, n_neighbors: int) -> Search:
    return Search(
        np.empty(len(index.bases), np.float32),
        np.empty(max(PROBES * CELL, GROUP * len(index.centres)) + LANES, np.float32),
        Neighbours(np.empty(PROBES, np.int64), np.empty(PROBES)),
        Neighbours(np.empty(n_neighbors, np.int64), np.empty(n_neighbors)),
    )


@compiled
def usual_distance(index: Index, positions: Singles, n_neighbors: int) -> float:
    """Return the mean squared distance from some of the index's own rows to the last neighbour."""
    room, total = new_search(index, n_neighbors), 0.0
    for row in range(len(positions)):
        total += room.found.distances[search(index, positions[row], room) - 1]
    return total / len(positions)


@inner
def search(index: Index, positions: Singles, room: Search) -> int:
    """Fill `room.found` with the rows nearest to `positions` (bases,), and return how many."""
    query, squares, cells, found = room
    for j in range(len(query)):
        query[j] = positions[index.bases[j]]
    near, n_cells, groups = index.near, len(index.near.targets) // CELL, CELL // GROUP
    bound = measure_distances(index.centres, n_cells, near.metric, query, squares)
    n_probes, bound = pick_nearest(squares, n_cells, bound, cells.slots, cells.distances), np.inf
    for probe in range(n_probes):
        positions = near.positions[groups * cells.slots[probe] :]
        bound = min(
            bound, measure_distances(positions, CELL, near.metric, query, squares[probe * CELL :])
        )
    count = 0
    for i in range(pick_nearest(squares, n_probes * CELL, bound, found.slots, found.distances)):
        slot = cells.slots[found.slots[i] // CELL] * CELL + found.slots[i] % CELL
        if slot < index.n_rows:
            found.slots[count], found.distances[count] = slot, found.distances[i]
            count += 1
    return count
