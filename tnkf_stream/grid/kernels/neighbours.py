"""Exact search for the rows that lie nearest to a query."""

import numpy as np

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.kernels.simd import (
    LANES,
    lanes_within,
    load,
    lowest_bit,
    minimum,
    multiply_add,
    spread,
    store,
)

# So many rows are measured at once.
GROUP = 4 * LANES


@inner
def measure_distances(
    positions: Singles, held: int, metric: Singles, query: Singles, squares: Singles
) -> float:
    """Fill `squares` (capacity + LANES,) with the squared distances of the `held` rows.

    Each coordinate is scaled by `metric`. Returns a squared distance that at least `LANES` rows are
    within, or infinity.
    """
    least = spread(np.inf)
    for start in range(0, held, GROUP):
        a = b = c = d = spread(0.0)
        for j in range(len(metric)):
            if metric[j] == 0:
                continue
            at = start * len(metric) + j * GROUP
            scale, shift = spread(metric[j]), spread(-metric[j] * query[j])
            gap = multiply_add(load(positions, at), scale, shift)
            a = multiply_add(gap, gap, a)
            gap = multiply_add(load(positions, at + 8), scale, shift)
            b = multiply_add(gap, gap, b)
            gap = multiply_add(load(positions, at + 16), scale, shift)
            c = multiply_add(gap, gap, c)
            gap = multiply_add(load(positions, at + 24), scale, shift)
            d = multiply_add(gap, gap, d)
        store(squares, start, a)
        store(squares, start + 8, b)
        store(squares, start + 16, c)
        store(squares, start + 24, d)
        if start + GROUP <= held:
            least = minimum(least, minimum(minimum(a, b), minimum(c, d)))
    spare = len(squares) - LANES
    store(squares, spare, least)
    bound = 0.0
    for lane in range(LANES):
        bound = max(bound, squares[spare + lane])
    return bound


@inner
def pick_nearest(squares: Singles, held: int, bound: float, slots: Ints, distances: Floats) -> int:
    """Fill `slots` and `distances` from the least of `squares`, and return how many were found.

    `bound` is what `measure_distances` gave. Starting from it spares most of the sorting.
    """
    wanted, found = len(slots), 0
    if wanted > LANES:
        bound = np.inf
    for first in range(0, held, GROUP):
        near = 0
        for lane in range(0, GROUP, LANES):
            near |= lanes_within(load(squares, first + lane), spread(bound)) << lane
        while near:
            slot = first + lowest_bit(near)
            near &= near - 1
            square = squares[np.uint64(slot)]
            if slot < held and (square < bound or (square == bound and found < wanted)):
                place = min(found, wanted - 1)
                while place > 0 and distances[place - 1] > square:
                    slots[place], distances[place] = slots[place - 1], distances[place - 1]
                    place -= 1
                slots[place], distances[place] = slot, square
                found = min(found + 1, wanted)
                if found == wanted:
                    bound = distances[wanted - 1]
    return found
