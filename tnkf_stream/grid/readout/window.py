"""The latest rows: they set the scales, are replayed during warm-up, and serve as neighbours."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.grid.filter.simd import LANES, aligned

GROUP = 4 * LANES


class Window(NamedTuple):
    """A ring of rows. Row number t lies in slot t mod capacity, a multiple of `GROUP`.

    `rows` (capacity, columns + 2) holds the inputs, the target or class number, and the weight.
    `residuals` (capacity, trains) is what each train left unexplained. `positions`
    (capacity / GROUP, bases, GROUP) is laid out for the neighbour search.
    """

    rows: Floats
    residuals: Singles
    positions: Singles


def new_window(rows: Floats, residuals: Singles, positions: Singles, capacity: int) -> Window:
    """Return a window whose first slots hold these, each of shape (rows, …)."""

    def padded(array: NDArray[Any]) -> NDArray[Any]:
        room = np.zeros((capacity, array.shape[1]), array.dtype)
        room[: len(array)] = array
        return room

    grouped = padded(positions).reshape(capacity // GROUP, GROUP, positions.shape[1])
    return Window(padded(rows), padded(residuals), aligned(grouped.transpose(0, 2, 1)))


def held_positions(window: Window) -> Singles:
    """Return the positions with shape (capacity, bases)."""
    return window.positions.transpose(0, 2, 1).reshape(len(window.rows), window.positions.shape[1])


def latest(window: Window, count: int, n_rows: int) -> Ints:
    """Return the slots of the last `n_rows` of the `count` rows added, oldest first."""
    return np.arange(max(count - min(n_rows, len(window.rows)), 0), count) % len(window.rows)
