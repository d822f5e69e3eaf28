"""Consults the lasting model on a second core, about the rows that are next to be learned.

What it says of a row does not depend on the rows before, so this changes no bit.
"""

from collections.abc import Callable
from functools import partial

from tnkf_stream.arrays import Floats
from tnkf_stream.grid.lasting.model import NO_OPINIONS, Opinions, consult
from tnkf_stream.grid.model import REVIEW_EVERY, GridModel
from tnkf_stream.parallel import has_spare_core, in_background

# Parts end where reviews fall, so the rows between two reviews lie in one part.
_PART = 8 * REVIEW_EVERY


class Lookahead:
    """Works through `rows`, which the model is about to learn, one part ahead of the learning."""

    def __init__(self, model: GridModel, rows: Floats) -> None:
        self._rows, self._offset = rows, model.n_rows % REVIEW_EVERY
        self._parts: dict[int, Callable[[], Opinions]] = {}
        self._consult = None
        if model.fitted and len(rows) > _PART and has_spare_core():
            self._consult = partial(consult, model.fitted.model, model.lasting_columns())
        self._n_neighbors = model.settings.n_neighbors

    def opinions(self, start: int, stop: int) -> Opinions:
        """Wait for those of some rows between two reviews. The first part has none."""
        if self._consult is None:
            return NO_OPINIONS
        first = start - (start + self._offset) % _PART
        if (following := first + _PART) not in self._parts and following < len(self._rows):
            rows = self._rows[following : following + _PART]
            self._parts[following] = in_background(partial(self._consult, rows, self._n_neighbors))
            self._parts.pop(first - _PART, None)
        if first not in self._parts:
            return NO_OPINIONS
        hints, facts = self._parts[first]()
        return Opinions(hints[start - first : stop - first], facts[start - first : stop - first])
