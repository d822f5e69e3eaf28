"""What is learned for each band of horizons, and in a panel for each kind of series.

Band b reaches 2^(b − 1) steps ahead. Band 0 is the next step too, when the stack has seen the row
just before. A cell is one band of one kind, and starts from the same kind's band before.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.kernels.records import Records, new_records
from tnkf_stream.grid.kernels.ridge import Ridges, new_ridges, refit
from tnkf_stream.grid.stack.calibration import Calibration, extended, new_calibration

# The logs of the roughness at which one kind of series ends and the next begins.
_ROUGHNESS_EDGES = (-1.2, -0.7, -0.3, -0.1, 0.1, 1.0)
# What tells the log deviation: a constant; the logs of the roughness, the volatility, the stack's
# deviation, the horizon within its band and the forecast's size; and how young the series is.
CONSTANT, ROUGHNESS, VOLATILITY, STACK_DEVIATION, HORIZON, SIZE, YOUTH, N_SIGNS = range(8)
_PRIOR_SIGNS = [0.3, 0.3, 0.3, 0.0, 0.3, 0.0, 1.5]
# The precision of the prior on each weight.
_RIDGE = 10.0
# A cell answers once it has seen this many rows, and remembers so many at most.
READY, LONGEST_MEMORY = 12, 20_000
# A cell is solved each time that its rows have grown by this share, and at least this often.
_SOLVED_GROWTH, _MOST_UNSOLVED, _PRIOR_ROWS = 1 / 16, 128, 100


class Contest:
    """Fading sums that compare the forecast F with the stack's answer S, given the target y."""

    gap_square: float = 0.0  # Of (F − S)².
    gain: float = 0.0  # Of (F − S)·(y − S).
    stack_loss: float = 0.0  # Of (y − S)².


class Score:
    """Running means of the answer's squared error, and of its 95% interval holding the target."""

    loss: float = 0.0
    hits: float = 0.0
    seen: float = 0.0


class Cells(NamedTuple):
    """Each cell's weights, from as many rows as it has `seen`, and each band's records.

    `priors` (2, terms) holds the first bands' starting weights, for the terms and for the signs.
    """

    means: Ridges
    deviations: Ridges
    calibration: Calibration
    seen: Floats
    priors: Floats
    contests: Annotated[Records, Contest]
    scores: Annotated[Records, Score]
    n_kinds: int


def new_cells(prior: list[float], *, is_panel: bool) -> Cells:
    """Return the first two bands."""
    n_kinds = 1 + len(_ROUGHNESS_EDGES) * is_panel
    ridges = new_ridges(2 * n_kinds, prior), new_ridges(2 * n_kinds, _PRIOR_SIGNS)
    priors = np.array([prior, np.resize(_PRIOR_SIGNS, len(prior))])
    records = new_records(Contest, 2), new_records(Score, 2)
    return Cells(
        *ridges, new_calibration(2 * n_kinds), np.zeros(2 * n_kinds), priors, *records, n_kinds
    )


def with_band(cells: Cells) -> Cells:
    """Return the cells with a band that reaches twice as far as the last."""
    count = cells.n_kinds

    def longer(ridges: Ridges) -> Ridges:
        weights, moments = (np.concatenate([each, each[-count:]]) for each in ridges)
        moments[-count:] = 0
        return Ridges(weights, moments)

    return cells._replace(
        means=longer(cells.means),
        deviations=longer(cells.deviations),
        calibration=extended(cells.calibration, count),
        seen=np.append(cells.seen, np.zeros(count)),
        contests=np.append(cells.contests, new_records(Contest)),
        scores=np.append(cells.scores, new_records(Score)),
    )


@inner
def reach_of(band: int) -> int:
    return 1 << max(band - 1, 0)


@inner
def cell_of(
    cells: Cells, horizon: int, is_fresh: bool, log_roughness: float, least_seen: int
) -> int:
    """Return the cell of the furthest band, up to the horizon's, that has seen enough."""
    band = 0 if horizon == 1 and is_fresh else 1 + math.frexp(horizon - 1)[1]
    cell = min(band, len(cells.contests) - 1) * cells.n_kinds
    for edge in _ROUGHNESS_EDGES:
        cell += cells.n_kinds > 1 and log_roughness > edge
    while cell >= cells.n_kinds and cells.seen[cell] < least_seen:
        cell -= cells.n_kinds
    return cell


@inner
def count_row(cells: Cells, cell: int, system: Floats) -> None:
    """Count a row that has been gathered, and now and then solve for the weights."""
    cells.seen[cell] += 1
    seen, before = cells.seen[cell], cell - cells.n_kinds
    every = min(1 << max(math.frexp(seen * _SOLVED_GROWTH)[1], 0), _MOST_UNSOLVED)
    if cells.n_kinds == 1:
        # A series' errors at one horizon agree for about as many steps. Weights that had just
        # learned those would look better than they are.
        every = max(every, reach_of(cell))
    if seen % every == 0:
        kept = max(1 - every * max(1 / (seen + _PRIOR_ROWS), 1 / LONGEST_MEMORY), 0.5)
        for row, ridges in enumerate((cells.means, cells.deviations)):
            prior = cells.priors[row, : ridges.weights.shape[1]]
            refit(
                ridges,
                cell,
                ridges.weights[before] if before >= 2 * cells.n_kinds else prior,
                _RIDGE,
                kept,
                system,
            )
