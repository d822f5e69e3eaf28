"""What the user can choose about the streaming filter, and how the compiled loops are told."""

from dataclasses import dataclass
from typing import NamedTuple

# Stands for a noise variance or a forgetting factor that is learned from the stream.
LEARNED = -1.0
# The last columns of a row to learn, after the inputs.
TARGET, WEIGHT = -2, -1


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
    seed: int


class Context(NamedTuple):
    """The scalars that the compiled loops need. A regressor has no classes.

    A numeric target is standardised by `centre` and `scale`, and `noise` is in those units.
    `age` rows have joined the window so far.
    """

    n_classes: int
    centre: float
    scale: float
    noise: float
    forgetting: float
    n_neighbors: int
    age: int
