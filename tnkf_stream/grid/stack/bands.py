"""What is learned for each distance ahead, and which band answers a row.

Band `NEXT` is the very next row, and each after it reaches four times as far. `FAR` is the
lasting model alone. Each band has two cells, one for novel rows and one for twins.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.filter.outliers import new_tails
from tnkf_stream.grid.filter.past_copies import MAX_COPIES
from tnkf_stream.grid.kernels.records import Records, new_records
from tnkf_stream.grid.kernels.regression import N_VARIANTS, Regressions, new_regressions
from tnkf_stream.grid.stack.calibration import Calibration, extended, new_calibration
from tnkf_stream.grid.stack.recent import N_RATES

FAR, NEXT = range(2)
# The blend's terms: the running model less the lasting one; the lasting one itself, or for a number
# what `blend` cuts off it; its errors on nearby rows that it has not seen, at two reaches; and the
# running means of its errors.
RUNNING, LASTING, FIRST_NEARBY, _, FIRST_MEAN = range(5)
N_TERMS = FIRST_MEAN + 2 * N_RATES
BAND_GROWTH = 4.0  # As the past copies' ages grow.
# A band answers once it has seen this many rows.
_READY = 48
# Errors run on where successive ones have this correlation.
_ORDERED = 0.2


class Record:
    """A cell's running means, and the logs of its weights on parts of the variance."""

    log_running_noise: float = math.log(0.5)
    log_lasting_noise: float = math.log(0.5)
    log_off_grid: float = math.log(0.1)
    log_growth: float = math.log(0.1)
    usual_height: float = 0.0  # The mean square of the answer's height above 0.
    loss: float = 0.0  # The mean squared error, or half the Brier score.
    next_loss: float = 0.0  # The same for the next row's answer, on the same rows.
    running_loss: float = 0.0  # The same for the running model alone.
    hits: float = 0.0  # The share of the targets inside the 95% interval, or of the right labels.


class BandStatus:
    """What all bands share."""

    lowest: float = math.inf  # The range of the targets since the last fresh start.
    highest: float = -math.inf
    n_nonnegative: float = 0.0  # How many targets have come, or −∞ once one was below 0.
    young_deviation: float = 0.0  # Doubt about the target's very scale, over the first few rows.
    log_lateness: float = 0.0  # How much wider answers should have been, by their late labels.
    n_late: float = 0.0
    agreement: float = 0.0  # Running mean of the lasting model's error times the one before.
    error_square: float = 0.0  # Running mean of that error's square.
    has_series: float = 0.0  # 1 if those errors run on within the levels of a category.
    past_loss: float = 0.0  # Sums, since the last refit, of each model's loss well ahead.
    past_lasting_loss: float = 0.0
    past_weight: float = 0.0


class Bands(NamedTuple):
    """Each cell's blend, record and calibration.

    `tails` (bands, 2, 3) is what `clip_outlier` keeps. `times` holds the time at each past copy,
    and then at the last two rows.
    """

    blends: Regressions
    records: Annotated[Records, Record]
    calibration: Calibration
    tails: Floats
    times: Floats
    status: Annotated[Records, BandStatus]


def new_bands(*, classifies: bool) -> Bands:
    weights = np.zeros((2, N_TERMS))
    weights[NEXT, RUNNING] = 0.5 if classifies else 1.0
    return Bands(
        new_regressions(weights),
        new_records(Record, 2 * N_VARIANTS),
        new_calibration(2 * N_VARIANTS, has_intervals=not classifies),
        np.array([new_tails()] * 2),
        np.full(MAX_COPIES + 2, np.nan),
        new_records(BandStatus),
    )


def with_band(bands: Bands) -> Bands:
    """Return the bands with one more, which starts from the last but soon forgets it."""
    added = new_regressions(bands.blends.priors[-1:] / 2)
    return bands._replace(
        blends=Regressions(*map(np.concatenate, zip(bands.blends, added, strict=True))),
        records=np.concatenate([bands.records, bands.records[-N_VARIANTS:]]),
        calibration=extended(bands.calibration, N_VARIANTS),
        tails=np.concatenate([bands.tails, bands.tails[-1:]]),
    )


def restarted(bands: Bands) -> Bands:
    """Return as many bands, which know the time and the target's range but nothing of errors."""
    fresh = new_bands(classifies=not bands.calibration.counts.shape[1])
    while len(fresh.tails) < len(bands.tails):
        fresh = with_band(fresh)
    for name in ("lowest", "highest", "n_nonnegative", "young_deviation", "log_lateness", "n_late"):
        fresh.status[name] = bands.status[name]
    return fresh._replace(times=bands.times)


@inner
def band_at(distance: float) -> int:
    """Return the band of a distance in rows, whether or not it is kept."""
    band, reach = NEXT, 1.0
    while distance > reach + 0.5 and band < NEXT + MAX_COPIES + 2:
        band, reach = band + 1, BAND_GROWTH * reach
    return band


@inner
def errors_run_on(bands: Bands) -> bool:
    """Say whether each of the lasting model's errors is like the one before."""
    return bool(bands.status[0].agreement > _ORDERED * bands.status[0].error_square)


@compiled
def has_order(bands: Bands) -> bool:
    """Say whether the stream is a time series, or a panel of them."""
    return bool(bands.status[0].has_series or errors_run_on(bands))


@inner
def last_ready(bands: Bands) -> int:
    last = len(bands.tails) - 1
    while last > NEXT and bands.blends.seen[N_VARIANTS * last] < _READY:
        last -= 1
    return last


@compiled
def answering_band(bands: Bands, distance: float) -> int:
    """Return the band that answers a row this far ahead.

    Where the order of the rows does not matter, the next row's band knows best. Past the last
    band, the far one answers.
    """
    if not has_order(bands):
        return NEXT
    band, last = band_at(distance), last_ready(bands)
    return FAR if band > last + bands.status[0].has_series else min(band, last)


@inner
def rows_since(then: float, time: float, pace: float) -> float:
    """Return the distance between two times in rows, or NaN."""
    return abs(time - then) * pace if pace else math.nan


@inner
def rows_ahead(bands: Bands, time: float, pace: float) -> float:
    """Return the distance from the last row, or from the one before if that was out of order."""
    last, before = rows_since(bands.times[-1], time, pace), rows_since(bands.times[-2], time, pace)
    return before if before < last else last
