"""What is learned for each distance ahead, and which band answers a row.

Band `NEXT` is the very next row, and each after it reaches four times as far. `FAR` is the
lasting model alone. Each band has a pair of mixers, and all else here comes in the same pairs.
"""

import math
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.filter.outliers import new_tails
from tnkf_stream.grid.filter.past_copies import MAX_COPIES
from tnkf_stream.grid.horizon.recent import N_RATES
from tnkf_stream.grid.horizon.spread import N_BINS, N_SEEN, gaussian_summary
from tnkf_stream.grid.readout.mixer import N_VARIANTS, Mixers, new_mixers

FAR, NEXT = range(2)
# The blend's hints: the running model less the lasting one; the lasting one itself, or for a number
# what `blend` cuts off it; its errors on nearby rows that it has not seen, at two reaches; and the
# running means of its errors.
RUNNING, LASTING, FIRST_NEARBY, _, FIRST_MEAN = range(5)
N_HINTS = FIRST_MEAN + 2 * N_RATES
# Columns of `Bands.records`. The first four are the logs of weights on parts of the variance.
(
    RUNNING_NOISE,
    LASTING_NOISE,
    OFF_GRID,
    HEIGHT,
    USUAL_HEIGHT,  # The mean square of the answer's height above 0.
    LOSS,  # The mean squared error, or half the Brier score.
    NEXT_LOSS,  # The same for the next row's answer, on the same rows.
    RUNNING_LOSS,  # The same for the running model alone.
    HITS,  # The share of the targets inside the 95% interval, or of the labels that were right.
    N_RECORDS,
) = range(10)
# Entries of `Bands.scalars`.
(
    LOWEST,  # The least target so far.
    AGREEMENT,  # Running mean of the lasting model's error times the one before, and of its square.
    DISAGREEMENT,
    PAST_LOSS,  # Sums, since the last refit, of each model's loss well ahead, and of weights.
    PAST_LASTING_LOSS,
    PAST_WEIGHT,
    YOUNG_DEVIATION,  # Doubt about the target's very scale, over the first few rows.
    SOFTENING,  # 0 for a model that was stored before missing features softened probabilities.
    LOG_LATENESS,  # How much wider the answers to queries should have been, by their late labels.
    N_LATE,
    HAS_SERIES,  # 1 if the lasting model's errors run on within the levels of a category.
    N_SCALARS,
) = range(12)
# A target that is never negative has errors of another shape where it is near 0.
N_SHAPES = 3
_READY, _SURE = 48, 400
_DRIFTING = 1.3
_ORDERED = 0.2


class Bands(NamedTuple):
    """`records` (mixers, 9), and the `counts` (mixers, shapes, bins) and `summaries` of `spread`.

    `tails` (bands, 2, 3) is what `clip_outlier` keeps. `times` holds the time at each past copy,
    and then at the last two rows.
    """

    mixers: Mixers
    records: Floats
    counts: Singles
    summaries: Floats
    tails: Floats
    times: Floats
    scalars: Floats


def new_bands(*, classifies: bool) -> Bands:
    weights = np.zeros((2, N_HINTS))
    weights[NEXT, RUNNING] = 0.5 if classifies else 1.0
    records, scalars = np.zeros((2 * N_VARIANTS, N_RECORDS)), np.zeros(N_SCALARS)
    records[:, [RUNNING_NOISE, LASTING_NOISE, OFF_GRID, HEIGHT]] = np.log([0.5, 0.5, 0.1, 0.1])
    scalars[[LOWEST, SOFTENING]] = np.inf, 1.0
    shape = len(records), 0 if classifies else N_SHAPES
    return Bands(
        new_mixers(weights),
        records,
        np.zeros((*shape, N_BINS), np.float32),
        np.tile(gaussian_summary(), (*shape, 1)),
        np.array([new_tails()] * 2),
        np.full(MAX_COPIES + 2, np.nan),
        scalars,
    )


def with_band(bands: Bands) -> Bands:
    """Return the bands with one more, which starts from the last but soon forgets it."""

    def longer(array: Floats | Singles, kept: float = 1.0) -> Floats:
        return np.concatenate([array, kept * array[-N_VARIANTS:]])

    weights, priors, curvature, seen = bands.mixers
    summaries = longer(bands.summaries)
    summaries[-N_VARIANTS:, :, N_SEEN] = 0
    return bands._replace(
        mixers=Mixers(
            np.vstack([weights, priors[-N_VARIANTS:] / 2]),
            longer(priors, 0.5),
            longer(curvature, 0.0),
            longer(seen, 0.0),
        ),
        records=longer(bands.records),
        counts=longer(bands.counts, 0.05),  # type: ignore[arg-type]
        summaries=summaries,
        tails=np.concatenate([bands.tails, bands.tails[-1:]]),
    )


def restarted(bands: Bands) -> Bands:
    """Return as many bands, which know the time and the target's range but nothing of errors."""
    fresh = new_bands(classifies=not bands.counts.shape[1])
    while len(fresh.tails) < len(bands.tails):
        fresh = with_band(fresh)
    kept = [LOWEST, YOUNG_DEVIATION, LOG_LATENESS, N_LATE]
    fresh.scalars[kept] = bands.scalars[kept]
    return fresh._replace(times=bands.times)


def rescale_bands(bands: Bands, ratio: float) -> None:
    """Keep the records' meaning when the target's scale is multiplied by `ratio`."""
    bands.records[:, [USUAL_HEIGHT, LOSS, NEXT_LOSS, RUNNING_LOSS]] /= ratio * ratio
    bands.scalars[[PAST_LOSS, PAST_LASTING_LOSS]] /= ratio * ratio
    bands.tails[:] /= ratio


def learn_lateness(bands: Bands, errors: Floats, variances: Floats) -> None:
    """Learn from the `errors` of answers that were given early, and the next row's `variances`.

    The widening settles where 5% of those errors fall outside the widened 95% interval.
    """
    scalars = bands.scalars
    for error, variance in zip(errors.tolist(), variances.tolist(), strict=True):
        if not math.isnan(error):
            missed = abs(error) > 1.96 * math.sqrt(variance) * math.exp(scalars[LOG_LATENESS])
            rate = max(0.02, 10 / (scalars[N_LATE] + 20))
            scalars[LOG_LATENESS] = max(
                0.0, min(scalars[LOG_LATENESS] + rate * (missed - 0.05), 10.0)
            )
            scalars[N_LATE] += 1


@inner
def band_at(distance: float) -> int:
    """Return the band of a distance in rows, whether or not it is kept."""
    band, reach = NEXT, 1.0
    while distance > reach + 0.5 and band < NEXT + MAX_COPIES + 2:
        band, reach = band + 1, 4 * reach
    return band


@inner
def errors_run_on(bands: Bands) -> bool:
    """Say whether each of the lasting model's errors is like the one before."""
    return bool(bands.scalars[AGREEMENT] > _ORDERED * bands.scalars[DISAGREEMENT])


@inner
def is_ordered(bands: Bands) -> bool:
    """Say whether the stream is a time series, or a panel of them."""
    return bool(bands.scalars[HAS_SERIES] or errors_run_on(bands))


@inner
def answering_band(bands: Bands, distance: float) -> int:
    """Return the band that answers a row this far ahead.

    Where the order of the rows does not matter, the next row's band knows best, unless the stream
    drifts so fast that its intervals would be too narrow. Past the last band, the far one answers.
    """
    band, last = band_at(distance), len(bands.tails) - 1
    while last > NEXT and bands.mixers.seen[N_VARIANTS * last] < _READY:
        last -= 1
    if is_ordered(bands):
        return FAR if band > last + bands.scalars[HAS_SERIES] else min(band, last)
    mixer, has_intervals = N_VARIANTS * min(band, last), bands.counts.shape[1] > 0
    drifts = bands.records[mixer, LOSS] > _DRIFTING * bands.records[mixer, NEXT_LOSS]
    # A young model's past copies are poor because they had few rows, which is no drift.
    return (
        min(band, last) if drifts and has_intervals and bands.mixers.seen[mixer] > _SURE else NEXT
    )


@compiled
def has_order(bands: Bands) -> bool:
    return is_ordered(bands)


@compiled
def band_for(bands: Bands, distance: float) -> int:
    return answering_band(bands, distance)


@inner
def rows_since(then: float, time: float, pace: float) -> float:
    """Return the distance between two times in rows, or NaN."""
    return abs(time - then) * pace if pace else math.nan


@inner
def rows_ahead(bands: Bands, time: float, pace: float) -> float:
    """Return the distance from the last row, or from the one before if that was out of order."""
    last, before = rows_since(bands.times[-1], time, pace), rows_since(bands.times[-2], time, pace)
    return before if before < last else last
