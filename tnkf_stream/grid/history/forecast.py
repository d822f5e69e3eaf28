"""A forecast from a series' terms, and what the step's target teaches.

    mean = level + scale · (weights · terms)        log deviation = log scale + weights · signs

Each band of horizons has its own weights, and in a panel so has each kind of roughness. They start
from the band before. The answer is a mix of this forecast and the stack's, as each has earned it.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.history import terms as term
from tnkf_stream.grid.history.rings import Ring
from tnkf_stream.grid.history.terms import Units, fill_terms, prior_weights, units_at
from tnkf_stream.grid.history.timeline import Timeline
from tnkf_stream.grid.kernels.clamping import clamp
from tnkf_stream.grid.kernels.records import Records, new_records
from tnkf_stream.grid.kernels.ridge import Ridges, gather, new_ridges, predict, refit
from tnkf_stream.grid.stack.calibration import (
    Calibration,
    extended,
    new_calibration,
    note_error,
    shape_at,
)

# The logs of the roughness at which one kind of series ends and the next begins.
_ROUGHNESS_EDGES = (-1.2, -0.7, -0.3, -0.1, 0.1, 1.0)
N_KINDS = len(_ROUGHNESS_EDGES) + 1
# The weights of the signs: a constant, and the logs of the roughness, the volatility, the stack's
# deviation, the horizon within its band and the forecast's size; and how young the series is.
_PRIOR_SIGNS = np.array([0.3, 0.3, 0.3, 0.0, 0.3, 0.0, 1.5])
_HORIZON_SIGN = 4
# The precision of the prior on each weight.
_RIDGE, _SIGN_RIDGE = 30.0, 10.0
# A band answers once it has seen this many rows, and remembers so many at most.
_READY, _LONGEST_MEMORY = 12, 20_000
# An error beyond this many deviations pulls no harder (Huber's rule).
_HUBER, _MOSTLY_ZERO = 0.5, 0.3
# The stack's answer is one of the terms, so a forecast that is better needs no more of it.
# It has all of the answer, or none, where the best mix would give it these shares.
_LOSING, _WINNING = 0.2, 0.7
# In the contest, no error counts as more than this many deviations.
_MOST_CONTESTED = 20.0
# No one row may outweigh so many others.
_MOST_LEVERAGE = 1000.0
# The stack's terms lose their voice in a series where its error is this many scales.
_TRUSTED_ERROR = 1.5
# A forecast lies this share of the series' range beyond it at most, and further as a trend leads.
_MARGIN, _TREND_MARGIN = 0.25, 2.0
# Nearby horizons of one series err alike, so only about this many of them count as independent.
_INDEPENDENT = 8.0


class Contest:
    """Fading sums that compare the forecast F with the stack's answer S, given the target y."""

    gap_square: float = 0.0  # Of (F − S)².
    gain: float = 0.0  # Of (F − S)·(y − S).
    stack_loss: float = 0.0  # Of (y − S)².


class Cells(NamedTuple):
    """What each band and kind has learned, from as many rows as it has `seen` (cells,)."""

    means: Ridges
    deviations: Ridges
    calibration: Calibration
    seen: Floats
    prior: Floats
    contests: Annotated[Records, Contest]
    n_kinds: int


class Question(NamedTuple):
    """The step `target` as seen from `origin`, with what the stack says of it, or NaN.

    The stack `is_fresh` if it has seen the row just before.
    """

    origin: int
    target: int
    mean: float
    variance: float
    lasting_mean: float
    is_fresh: bool
    holiday: float


class Forecast(NamedTuple):
    """The `mean` and `deviation` by a `cell`, and the stack's share of `trust` in this series."""

    cell: int
    mean: float
    deviation: float
    units: Units
    trust: float


class Room(NamedTuple):
    """Scratch, which holds the `terms` and `signs` of the last forecast."""

    terms: Floats
    signs: Floats
    system: Floats


N_SIGNS = len(_PRIOR_SIGNS)


def new_cells(timeline: Timeline, n_kinds: int) -> Cells:
    """Return the first two bands: the next step, with the stack fresh and otherwise."""
    prior, count = prior_weights(timeline), 2 * n_kinds
    ridges = new_ridges(count, prior), new_ridges(count, _PRIOR_SIGNS.tolist())
    rest = np.zeros(count), np.array(prior), new_records(Contest, 2)
    return Cells(*ridges, new_calibration(count), *rest, n_kinds)


def with_band(cells: Cells) -> Cells:
    """Return the cells with a band that reaches twice as far as the last, and starts from it."""
    count = cells.n_kinds

    def longer(ridges: Ridges) -> Ridges:
        weights, moments = (each[-count:] for each in ridges)
        return Ridges(
            np.vstack([ridges.weights, weights]), np.vstack([ridges.moments, 0 * moments])
        )

    return cells._replace(
        means=longer(cells.means),
        deviations=longer(cells.deviations),
        calibration=extended(cells.calibration, count),
        seen=np.append(cells.seen, np.zeros(count)),
        contests=np.append(cells.contests, new_records(Contest)),
    )


@inner
def band_of(question: Question) -> int:
    """Band b reaches 2^(b − 1) steps ahead. Band 0 is the next step with the stack fresh."""
    horizon = question.target - question.origin
    return 0 if horizon == 1 and question.is_fresh else 1 + math.frexp(horizon - 1)[1]


@inner
def reach_of(band: int) -> int:
    return 1 << max(band - 1, 0)


@inner
def forecast(
    cells: Cells, timeline: Timeline, ring: Ring, question: Question, is_query: bool, room: Room
) -> Forecast:
    """A query is answered by the furthest band up to its own that is ready."""
    series, (terms, signs, _), origin = ring.series, room, question.origin
    units = units_at(ring, timeline, origin)
    level, scale, horizon = units.level, units.scale, question.target - origin
    kind, roughness = 0, math.log(units.roughness + 1e-3)
    for edge in _ROUGHNESS_EDGES:
        kind += cells.n_kinds > 1 and roughness > edge
    band = min(band_of(question), len(cells.contests) - 1)
    while is_query and band and cells.seen[band * cells.n_kinds + kind] < _READY:
        band -= 1
    cell = band * cells.n_kinds + kind

    fill_terms(ring, timeline, units, origin, question.target, terms)
    trust = 1 / (1 + min(series.baseline_error / (_TRUSTED_ERROR * scale), 1e30) ** 4)
    if math.isnan(
        series.baseline_error
    ):  # The stack is made for a lone series, and not for a panel.
        trust = 1.0 * (cells.n_kinds == 1)
    has_stack, has_lasting = (
        question.mean == question.mean,
        question.lasting_mean == question.lasting_mean,
    )
    terms[term.BASELINE] = trust * (question.mean - level) if has_stack else 0.0
    terms[term.LASTING] = trust * (question.lasting_mean - level) if has_lasting else 0.0
    terms[term.HOLIDAY], terms[term.HOLIDAY_SHARE] = (
        question.holiday * scale,
        question.holiday * level,
    )
    term.scale_terms(timeline, scale, trust * has_lasting, terms)
    span = series.highest - series.lowest
    margin = span * (_MARGIN + _TREND_MARGIN * min(horizon / (origin - series.first + 1), 1.0))
    mean = level + scale * predict(cells.means, cell, terms)
    mean = max(series.lowest - margin, min(mean, series.highest + margin))
    mean = max(mean, 0.0) if series.lowest >= 0 else mean

    signs[0], signs[1], signs[2] = 1.0, roughness, math.log(units.volatility)
    signs[3] = (
        trust * clamp(math.log(question.variance / scale / scale) / 2, 5.0)
        if question.variance > 0
        else 0.0
    )
    signs[_HORIZON_SIGN] = math.log(horizon / reach_of(band))
    signs[5] = math.log((abs(mean) + scale) / (abs(level) + scale))
    signs[6] = 1 / (1 + units.n_changes)
    log_deviation = predict(cells.deviations, cell, signs)
    # Past the last band, the deviation grows as a random walk's does at least half as fast.
    slope = cells.deviations.weights[cell, _HORIZON_SIGN]
    log_deviation += max(signs[_HORIZON_SIGN], 0.0) * (max(0.25, min(slope, 1.0)) - slope)
    return Forecast(cell, mean, scale * math.exp(clamp(log_deviation, 12.0)), units, trust)


@inner
def shape_of(ring: Ring, found: Forecast) -> tuple[int, float]:
    return shape_at(found.mean / found.deviation if ring.series.lowest >= 0 else math.inf, 1.0)


@inner
def share_of(cells: Cells, found: Forecast, horizon: int) -> float:
    """Return the forecast's share in the answer. The stack has the rest."""
    band = found.cell // cells.n_kinds
    contest = cells.contests[band]
    if not contest.gap_square:
        return 1 - found.trust
    best = contest.gain / (contest.gap_square + 0.01 * contest.stack_loss)
    share = max(0.0, min((best - _LOSING) / (_WINNING - _LOSING), 1.0))
    # Past the last band, the forecast's loss is taken to grow, and the stack's to stay.
    loss = max(contest.stack_loss - 2 * contest.gain + contest.gap_square, 0.0)
    share /= 1 + max(horizon / reach_of(band) - 1, 0.0) * loss / (contest.stack_loss + 1e-300)
    return float(1 - found.trust * (1 - share))


@inner
def learn(
    cells: Cells,
    ring: Ring,
    found: Forecast,
    horizon: int,
    target: float,
    rival: float,
    weight: float,
    room: Room,
) -> None:
    """Learn from the target of the last forecast. `rival` is the stack's answer, or NaN."""
    cell, (level, scale, _, _, _), deviation = found.cell, found.units, found.deviation
    z = (target - found.mean) / deviation
    shape, height = shape_of(ring, found)
    counts, summaries = cells.calibration
    note_error(counts[cell, shape], summaries[cell, shape], z, height, weight, 2.0)
    # The mean log size of a Gaussian's errors, softened as here, is 0.4 below its log deviation.
    log_size = math.log((min(abs(z), 1e3) + 0.1) * deviation / scale) + 0.4
    gather(cells.deviations, cell, room.signs, log_size, weight)
    # Robust weights aim at the median, which is no use where that is 0.
    robust = 1 / max(_HUBER, abs(z)) ** max(0.0, 1 - ring.series.zero_share / _MOSTLY_ZERO)
    variance = (deviation / scale) ** 2
    for j in range(len(room.terms)):
        variance = max(variance, (room.terms[j] / _MOST_LEVERAGE) ** 2)
    independence = min(1.0, _INDEPENDENT / horizon) if cells.n_kinds == 1 else 1.0
    gather(
        cells.means,
        cell,
        room.terms,
        (target - level) / scale,
        weight * robust * independence / variance,
    )
    cells.seen[cell] += 1
    seen = cells.seen[cell]
    if rival == rival:
        contest, kept = (
            cells.contests[cell // cells.n_kinds],
            1 - max(2 / (seen + 20), 1 / _LONGEST_MEMORY),
        )
        gap, error = (found.mean - rival) / deviation, (target - rival) / deviation
        size = 1 + abs(z) + abs(error)
        share = weight * found.trust / size * min(1.0, _MOST_CONTESTED / size)
        contest.gap_square = kept * contest.gap_square + share * gap * gap
        contest.gain = kept * contest.gain + share * gap * error
        contest.stack_loss = kept * contest.stack_loss + share * error * error
    every = 1 << min(math.frexp(seen / 16)[1], 7) if seen > 16 else 1
    if seen % every == 0:
        kept, before = 1 - every * max(1 / (seen + 100), 1 / _LONGEST_MEMORY), cell - cells.n_kinds
        prior = cells.means.weights[before] if before >= 2 * cells.n_kinds else cells.prior
        refit(cells.means, cell, prior, _RIDGE, kept, room.system)
        for j in range(N_SIGNS):
            room.signs[j] = (
                cells.deviations.weights[before, j]
                if before >= 2 * cells.n_kinds
                else _PRIOR_SIGNS[j]
            )
        refit(cells.deviations, cell, room.signs, _SIGN_RIDGE, kept, room.system)
