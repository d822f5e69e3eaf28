"""The latest rows: they are replayed when the bases change, and serve as neighbours."""

from __future__ import annotations

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.grid.kernels.neighbours import GROUP
from tnkf_stream.grid.kernels.records import Records, new_records
from tnkf_stream.grid.kernels.simd import aligned
from tnkf_stream.grid.settings import N_TRAILING

WINDOW = 4096


class Neighbourhood(NamedTuple):
    """Rows that can be searched. The capacity is a multiple of `GROUP`.

    `targets` and the relative `weights` have shape (capacity,), and `residuals`, what each train
    left unexplained, (capacity, trains). `positions` (capacity / GROUP, coordinates, GROUP) is
    laid out for the search, and `metric` (coordinates,) scales it.
    """

    targets: Floats
    weights: Singles
    residuals: Singles
    positions: Singles
    metric: Singles


class Spacing:
    """The usual squared distance to the third nearest row, and how many rows it rests on."""

    usual: float = 0.0
    seen: float = 0.0


class Window(NamedTuple):
    """A ring of `rows` (capacity, columns + 4). Row number t lies in slot t mod capacity."""

    rows: Floats
    near: Neighbourhood
    spacing: Annotated[Records, Spacing]


def padded(array: NDArray[Any], capacity: int, filler: float = 0.0) -> NDArray[Any]:
    room = np.full((capacity, *array.shape[1:]), filler, array.dtype)
    room[: len(array)] = array
    return room


def grouped(positions: NDArray[Any]) -> Singles:
    """Lay out `positions` (capacity, coordinates) for the search."""
    groups = positions.reshape(len(positions) // GROUP, GROUP, positions.shape[1])
    return aligned(groups.transpose(0, 2, 1))


def ungrouped(positions: Singles) -> Singles:
    return positions.transpose(0, 2, 1).reshape(GROUP * len(positions), positions.shape[1])


def window_of(
    rows: Floats, known: tuple[Any, ...], metric: Singles, spacing: Records, least: int = GROUP
) -> Window:
    """Return a window of `rows`. `known` is their targets, weights, residuals and positions."""
    capacity = max(least, 1 << (len(rows) - 1).bit_length())
    targets, weights, residuals, positions = (padded(each, capacity) for each in known)
    near = Neighbourhood(targets, weights, residuals, grouped(positions), metric)
    return Window(padded(rows, capacity), near, spacing)


def empty_window() -> Window:
    none = np.empty(0, np.float32)
    known = np.empty(0), none, none.reshape(0, 1), none.reshape(0, 0)
    return window_of(np.empty((0, N_TRAILING)), known, none, new_records(Spacing))


def resized(window: Window, capacity: int) -> Window:
    """Return a window whose first slots are those of `window`."""
    rows, (*known, positions, metric), spacing = window
    return window_of(rows, (*known, ungrouped(positions)), metric, spacing, capacity)


def with_coordinates(window: Window, positions: Singles, metric: Singles) -> Window:
    """Return the window with more coordinates, given the `positions` of its first slots."""
    both = np.hstack([ungrouped(window.near.positions), padded(positions, len(window.rows))])
    return window._replace(near=window.near._replace(positions=grouped(both), metric=metric))


def latest(window: Window, count: int, n_rows: int) -> Ints:
    """Return the slots of the last `n_rows` of the `count` rows added, oldest first."""
    return np.arange(max(count - min(n_rows, len(window.rows)), 0), count) % len(window.rows)
