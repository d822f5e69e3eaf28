"""Chooses bases for what the latest rows hold and the running model's bases do not cover."""

import numpy as np

from tnkf_stream.arrays import Ints
from tnkf_stream.grid.inputs.basis import NUMBER, Basis
from tnkf_stream.grid.inputs.planning import (
    RECENT,
    name_order,
    plan_numbers,
    plan_words,
    strays_to_extend,
)
from tnkf_stream.grid.inputs.scale import LARGEST
from tnkf_stream.grid.inputs.schema import Column
from tnkf_stream.grid.running.window import WINDOW, Window, latest
from tnkf_stream.grid.settings import REVIEW_EVERY, TARGET, Context, GridSettings

# Up to this age, a rebuild costs less than an addition.
YOUNG = 64
_WORDS_EVERY = 512


def plan_additions(
    bases: list[Basis],
    columns: list[Column],
    window: Window,
    context: Context,
    counts: tuple[Ints, Ints],
    settings: GridSettings,
) -> list[Basis]:
    """`counts` is what `count_strays` gave. Any grid sees a stray now and then."""
    (n_present, n_strays), age, additions = counts, context.age, []
    candidates = n_strays.nonzero()[0].tolist()
    if age <= YOUNG or age % _WORDS_EVERY < REVIEW_EVERY:
        candidates += [j for j, column in enumerate(columns) if column.holds_words]
    gridded = {basis.column for basis in bases if basis.kind == NUMBER} if candidates else set()
    for j in sorted(candidates, key=lambda j: name_order(columns[j])):
        if columns[j].holds_words:
            additions += plan_words(bases, j, window.rows[latest(window, age, _WORDS_EVERY), j])
        elif j not in gridded or n_strays[j] >= strays_to_extend(n_present[j]):
            values = window.rows[latest(window, age, WINDOW), j]
            additions += plan_numbers(bases, j, values, _target_size(window, context), settings)
    return additions


def _target_size(window: Window, context: Context) -> float:
    """Return how large the standardised target has lately been, and at least 1."""
    if context.n_classes:
        return 1.0
    targets = window.rows[latest(window, context.age, RECENT), TARGET].clip(-LARGEST, LARGEST)
    with np.errstate(over="ignore"):
        return float(np.median(np.abs(targets - context.centre) / context.scale).clip(1, 1e6))
