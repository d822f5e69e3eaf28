"""How much each row counts, beside the rows around it."""

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import compiled
from tnkf_stream.grid.kernels.records import Records, dtype_of, new_records
from tnkf_stream.grid.settings import WEIGHT

# The usual weight is that of about the last 10,000 rows.
_KEPT = 0.9999
# A longer run comes from a stuck source, and must not make the rows after it look light.
_LONGEST_RUN = 16


class Tally:
    """Fading sums of the weights and of the runs of copies, and the length of the last run."""

    total: float = 0.0
    runs: float = 0.0
    run_length: float = 0.0


class RowWeight:
    """A row's weight over the usual one, and 1 if it repeats the row before it."""

    relative: float = 1.0
    repeated: float = 0.0


_ROW_WEIGHT = dtype_of(RowWeight)
NO_WEIGHTS = new_records(RowWeight, 0)


def tally_of(usual_weight: float) -> Records:
    """Return a tally that has long seen this weight. With 0, it has seen nothing."""
    tally = new_records(Tally)
    tally["total"], tally["runs"] = usual_weight / (1 - _KEPT), (usual_weight > 0) / (1 - _KEPT)
    return tally


def usual_weight_of(tally: Records) -> float:
    return float(tally["total"][0] / tally["runs"][0]) if tally["runs"][0] else 1.0


def weigh_afresh(rows: Floats, usual_weight: float) -> Records:
    """Return what `weigh_rows` gives for stored rows, which follow no other."""
    return weigh_rows(tally_of(usual_weight), np.full(rows.shape[1], np.inf), rows)


@compiled
def weigh_rows(tallies: Records, previous: Floats, rows: Floats) -> Records:
    """Return a `RowWeight` for each of `rows`, which follow the row `previous`.

    A run of copies, as from bagging, is one row with their summed weight. So neither the unit of
    the weights nor repetition changes how sure the model becomes.
    """
    weighed, tally = np.empty(len(rows), _ROW_WEIGHT), tallies[0]
    for row in range(len(rows)):
        now, before = rows[row], rows[row - 1] if row else previous
        repeated = True
        for j in range(len(now) + WEIGHT):
            repeated &= now[j] == before[j] or (now[j] != now[j] and before[j] != before[j])
        tally.run_length = repeated * (tally.run_length + 1)
        weight = max(1e-100, min(now[WEIGHT], 1e100))
        starts_run = not 0 < tally.run_length < _LONGEST_RUN or tally.runs == 0
        tally.total = _KEPT * tally.total + weight
        tally.runs = _KEPT * tally.runs + starts_run
        weighed[row].relative = weight * tally.runs / tally.total
        weighed[row].repeated = repeated
    return weighed
