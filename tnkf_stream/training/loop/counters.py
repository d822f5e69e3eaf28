"""Sums of errors for a monitor, which takes their differences to get the mean of any period.

A float that holds one wild square is too coarse to feel later errors, so these are not the sums
behind the lifetime metrics.
"""

import numpy as np

from tnkf_stream.arrays import Floats, Ints, State

# An error counts as at most this many of its forecast's standard deviations.
MAX_SURPRISE = 1e4
# A sum starts again from 0, which a monitor takes for a restart, after so many rows on end that
# were each a smaller share of it than it can take in.
UNFELT_ROWS, UNFELT_SHARE = 1000, 1e-13


class ErrorCounters:
    """`sums` holds the weighted sums of the squared and of the absolute errors."""

    def __init__(self, sums: Floats, unfelt_rows: int = 0) -> None:
        self._sums, self._unfelt_rows = sums, unfelt_rows

    def state(self) -> State:
        return {"sums": self._sums, "unfelt_rows": self._unfelt_rows}

    def totals(self) -> dict[str, float]:
        return dict(zip(("squared_error", "absolute_error"), self._sums.tolist(), strict=True))

    def add(self, errors: Floats, variances: Floats, weights: Floats) -> None:
        with np.errstate(all="ignore"):
            sizes = np.fmin(np.abs(errors), MAX_SURPRISE * np.sqrt(variances))
            terms = np.column_stack([sizes * sizes, sizes]) * weights[:, None]
            while len(terms):
                terms = terms[self._add_until_restart(terms) :]

    def _add_until_restart(self, terms: Floats) -> int:
        """Return how many rows were added. They go in order, so that batches change no bit."""
        sums = np.add.accumulate(np.vstack([self._sums, terms]))[1:]
        counted = np.cumsum(terms[:, 0] > 0)
        felt = terms[:, 0] > UNFELT_SHARE * sums[:, 0]
        unfelt: Ints = counted - np.maximum.accumulate(np.where(felt, counted, -self._unfelt_rows))
        if len(ends := np.flatnonzero(unfelt >= UNFELT_ROWS)):
            self._sums, self._unfelt_rows = np.zeros(2), 0
            return int(ends[0]) + 1
        self._sums, self._unfelt_rows = sums[-1].copy(), int(unfelt[-1])
        return len(terms)
