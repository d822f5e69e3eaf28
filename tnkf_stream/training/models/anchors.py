"""The rows that a dual learner is given in advance, and then learns in an order of its own."""

from typing import Any

from tnkf_stream.arrays import Ints
from tnkf_stream.estimators.base import Learner
from tnkf_stream.features.table import Table
from tnkf_stream.features.targets import Targets


class Anchors:
    """The learner holds them, and knows which of them it has learned."""

    def __init__(self, learner: Learner[Any]) -> None:
        from tnkf_stream.estimators.dual_base import DualLearner  # It brings numba.

        assert isinstance(learner, DualLearner)
        self._learner = learner

    def set(self, table: Table, targets: Targets) -> Ints:
        """Give a new learner its rows. Return their places in the order that it learns them."""
        return self._learner._set_anchors(table, targets)

    def next(self, max_rows: int) -> tuple[Table, Targets]:
        """Return the rows to learn next, which are none at the end."""
        return self._learner._next_anchors(max_rows)

    @property
    def count(self) -> int:
        return int(self._learner._describe()["anchors"])

    @property
    def learned(self) -> int:
        return self._learner.n_rows
