"""Consults the lasting model on a second core, about the rows that are next to be learned.

What it says of a row does not depend on the rows before, so this changes no bit.
"""

from collections.abc import Callable
from functools import partial

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.grid.lasting.model import LastingModel
from tnkf_stream.grid.lasting.predictor import NO_OUTPUTS, LastingOutputs, consult
from tnkf_stream.grid.settings import REVIEW_EVERY
from tnkf_stream.parallel import has_spare_core, in_background

# Parts end where reviews fall, so the rows between two reviews lie in one part.
_PART = 8 * REVIEW_EVERY


class Lookahead:
    """Works through `rows`, which follow the first `n_rows`, one part ahead of the learning."""

    def __init__(self, model: LastingModel, columns: Ints, n_rows: int, rows: Floats) -> None:
        self._rows, self._offset = rows, n_rows % REVIEW_EVERY
        self._parts: dict[int, Callable[[], LastingOutputs]] = {}
        self._consult = None
        if model.fitted and len(rows) > _PART and has_spare_core():
            self._consult = partial(consult, model.fitted.predictor, columns)
        self._n_neighbors = model.settings.n_neighbors

    def outputs(self, start: int, stop: int) -> LastingOutputs:
        """Wait for those of some rows between two reviews. The first part has none."""
        if self._consult is None:
            return NO_OUTPUTS
        first = start - (start + self._offset) % _PART
        if (following := first + _PART) not in self._parts and following < len(self._rows):
            rows = self._rows[following : following + _PART]
            self._parts[following] = in_background(partial(self._consult, rows, self._n_neighbors))
            self._parts.pop(first - _PART, None)
        if first not in self._parts:
            return NO_OUTPUTS
        terms, facts = self._parts[first]()
        return LastingOutputs(
            terms[start - first : stop - first], facts[start - first : stop - first]
        )
