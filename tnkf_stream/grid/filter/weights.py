"""How much each row counts, beside the rows around it."""

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import compiled
from tnkf_stream.grid.settings import WEIGHT

# Columns of what `weigh_rows` returns.
RELATIVE, REPEATED = range(2)
# Entries of its tally.
_TOTAL, _RUNS, _RUN_LENGTH = range(3)
_KEPT = 0.9999
# A longer run comes from a stuck source, and must not make the rows after it look light.
_LONGEST_RUN = 16


def tally_of(usual_weight: float) -> Floats:
    """Return a tally that has long seen this weight. With 0, it has seen nothing."""
    return np.array([usual_weight / (1 - _KEPT), (usual_weight > 0) / (1 - _KEPT), 0.0])


def usual_weight_of(tally: Floats) -> float:
    return float(tally[_TOTAL] / tally[_RUNS]) if tally[_RUNS] else 1.0


@compiled
def weigh_rows(tally: Floats, previous: Floats, rows: Floats) -> Floats:
    """Return each row's weight over the usual one, and whether it repeats the row before it.

    A run of copies, as from bagging, is one row with their summed weight. So neither the unit of
    the weights nor repetition changes how sure the model becomes.
    """
    weighed = np.empty((len(rows), 2))
    for row in range(len(rows)):
        now, before = rows[row], rows[row - 1] if row else previous
        repeated = True
        for j in range(len(now) + WEIGHT):
            repeated &= now[j] == before[j] or (now[j] != now[j] and before[j] != before[j])
        tally[_RUN_LENGTH] = repeated * (tally[_RUN_LENGTH] + 1)
        weight = max(1e-100, min(now[WEIGHT], 1e100))
        tally[_TOTAL] = _KEPT * tally[_TOTAL] + weight
        tally[_RUNS] = _KEPT * tally[_RUNS] + (
            not 0 < tally[_RUN_LENGTH] < _LONGEST_RUN or tally[_RUNS] == 0
        )
        weighed[row, RELATIVE] = weight * tally[_RUNS] / tally[_TOTAL]
        weighed[row, REPEATED] = repeated
    return weighed
