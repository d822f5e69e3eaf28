"""What the user can choose about the streaming learner, and how the compiled loops are told."""

from dataclasses import dataclass
from typing import NamedTuple

# Stands for a noise variance or a forgetting factor that is learned from the stream.
LEARNED = -1.0
# The structure of a model changes only at reviews, which come after this many rows.
REVIEW_EVERY = 32
# A row is its inputs and then these: when it happened, how many rows ahead it lies, its target or
# class number, and its weight. Whatever is not known is NaN. A distance below 0 is only assumed: it
# gives way to the row's time.
TIME, AHEAD, TARGET, WEIGHT = range(-4, 0)
INPUTS = slice(TIME)
N_TRAILING = 4
# The levels at which an answer gives its quantiles.
LEVELS = (0.001, 0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.995, 0.999)
# A row with less than this share of the usual weight has no say in a model's structure.
LEAST_WEIGHT = 1e-2
# Bases are chosen by at most this many classes.
PLANNED_CLASSES = 16


@dataclass(frozen=True)
class GridSettings:
    """Checked settings. None stands for a value that is chosen from the stream."""

    classifies: bool
    rank: int
    n_basis: int
    block_size: int | None
    kernel: str
    width: float | None
    forgetting: float | None
    noise_variance: float | None
    n_neighbors: int
    budget_bytes: int
    categorical: frozenset[str]
    time: str | None
    series: tuple[str, ...]
    periods: tuple[float, ...]
    holidays: str | None
    seed: int


class Context(NamedTuple):
    """The scalars that the compiled loops need. A regressor has no classes.

    A numeric target is standardised by `centre` and `scale`, and `noise` is in those units. Of the
    `n_rows` learned so far, the last `age` have joined the window. `pace` is in rows a unit of
    time, or 0 where the stream has no clock.
    """

    n_classes: int
    centre: float
    scale: float
    noise: float
    forgetting: float
    n_neighbors: int
    age: int
    n_rows: int
    pace: float
