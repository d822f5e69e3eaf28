"""The latest rows: they are replayed when the bases change, and serve as neighbours."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.grid.filter.simd import LANES, aligned
from tnkf_stream.grid.settings import N_TRAILING

GROUP = 4 * LANES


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


class Window(NamedTuple):
    """A ring of `rows` (capacity, columns + 4). Row number t lies in slot t mod capacity.

    `lasting_errors` (capacity, outputs) is NaN for the rows that the lasting model was fitted to.
    """

    rows: Floats
    near: Neighbourhood
    lasting_errors: Singles


def new_window(rows: Floats, near: Neighbourhood, n_classes: int) -> Window:
    return Window(rows, near, np.full((len(rows), max(n_classes, 1)), np.nan, np.float32))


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


def empty_window() -> Window:
    singles = np.zeros((GROUP, 1), np.float32)
    near = Neighbourhood(
        np.zeros(GROUP), singles.flatten(), singles, grouped(singles[:, :0]), singles[0, :0].copy()
    )
    return new_window(np.zeros((GROUP, N_TRAILING)), near, 0)


def resized(window: Window, capacity: int) -> Window:
    """Return a window whose first slots are those of `window`."""
    rows, (targets, weights, residuals, positions, metric), errors = window
    rows, targets, weights, residuals, positions = (
        padded(each, capacity) for each in (rows, targets, weights, residuals, ungrouped(positions))
    )
    near = Neighbourhood(targets, weights, residuals, grouped(positions), metric)
    return Window(rows, near, padded(errors, capacity, np.nan))


def latest(window: Window, count: int, n_rows: int) -> Ints:
    """Return the slots of the last `n_rows` of the `count` rows added, oldest first."""
    return np.arange(max(count - min(n_rows, len(window.rows)), 0), count) % len(window.rows)
