"""Noticing a stream that is sorted by its target."""

from collections.abc import Hashable
from dataclasses import asdict, dataclass, field

import numpy as np

from tnkf_stream.arrays import State
from tnkf_stream.features.targets import Targets

MIN_ROWS = 30
MIN_ROWS_A_CLASS = 5
# A few numbers out of place do not make a sorted file harmless.
STRAY_SHARE = 0.01
_MAX_LABELS = 1000


@dataclass
class TargetOrder:
    """Counts how the target moves from row to row. A change of label counts as a rise."""

    rows: int = 0
    rises: int = 0
    falls: int = 0
    last: Hashable = None
    labels: list[Hashable] = field(default_factory=list)

    def state(self) -> State:
        return asdict(self)

    def add(self, targets: Targets) -> None:
        if not len(targets):
            return
        first = targets[0] if self.last is None else self.last
        if isinstance(targets, np.ndarray):
            before = np.concatenate([np.array([first]), targets[:-1]])
            self.rises += int(np.count_nonzero(targets > before))
            self.falls += int(np.count_nonzero(targets < before))
            self.last = float(targets[-1])
        else:
            self.rises += sum(a != b for a, b in zip([first, *targets], targets, strict=False))
            self.labels = list(dict.fromkeys([*self.labels, *targets]))[:_MAX_LABELS]
            self.last = targets[-1]
        self.rows += len(targets)

    def has_one_label(self) -> bool:
        """Say whether enough rows have come to expect a second class, and none has."""
        return self.rows >= MIN_ROWS and len(self.labels) == 1

    def is_sorted(self) -> bool:
        """Say whether the targets so far vary, but almost only one way or in one run each.

        >>> order = TargetOrder()
        >>> order.add(["cat"] * 50 + ["dog"] * 50)
        >>> order.is_sorted()
        True
        """
        changes = self.rises + self.falls
        if self.rows < max(MIN_ROWS, MIN_ROWS_A_CLASS * len(self.labels)) or not changes:
            return False
        if self.labels:
            return changes < len(self.labels)
        return min(self.rises, self.falls) <= STRAY_SHARE * changes
