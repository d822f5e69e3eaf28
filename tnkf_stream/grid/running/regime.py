"""Notices when the target leaves all that it has been, as when its units change.

Forgetting cannot follow such a change, since the priors, the noise and the rule for outliers all
rest on the target's scale. Each stretch of rows is summed up by medians, which no spike can move.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.grid.inputs.scale import LARGEST
from tnkf_stream.grid.settings import REVIEW_EVERY

# A stretch is foreign if its level lies so many spreads beyond all others, or if its changes are so
# many times larger or smaller. The margins are wider while the others are few.
_LEVEL_GAP, _CHANGE_RATIO, _YOUTH = 3.0, 8.0, 2.0
# A target that keeps switching within this many rows has several regimes, which belong together.
_QUICK_ROWS, _MOST_QUICK_CHANGES = 4096, 2
_LEAST_ROWS = 8


class Regime(NamedTuple):
    """The extremes over some stretches of their medians, and of their median changes.

    `spread` is the stretches' mean of twice the median deviation. A stretch that is mostly
    constant has no median change.
    """

    low: float = math.inf
    high: float = -math.inf
    spread: float = 0.0
    least_change: float = math.inf
    most_change: float = 0.0
    n_stretches: int = 0
    n_changing: int = 0

    @classmethod
    def of(cls, targets: Floats) -> Regime:
        median, change = _median(targets), _median(np.abs(targets[1:] - targets[:-1]))
        spread = 2 * _median(np.abs(targets - median))
        return cls(median, median, spread, change or math.inf, change, 1, int(change > 0))

    def joined(self, stretch: Regime) -> Regime:
        count = self.n_stretches + 1
        return Regime(
            min(self.low, stretch.low),
            max(self.high, stretch.high),
            self.spread + (stretch.spread - self.spread) / count,
            min(self.least_change, stretch.least_change),
            max(self.most_change, stretch.most_change),
            count,
            self.n_changing + stretch.n_changing,
        )

    def admits(self, stretch: Regime, least_spread: float = 0.0) -> bool:
        if not self.n_stretches:
            return True
        spread = max(self.spread, (self.high - self.low) / 2, least_spread)
        gap = max(stretch.low - self.high, self.low - stretch.high)
        if gap > _LEVEL_GAP * (1 + _YOUTH / self.n_stretches**2) * spread:
            return False
        if not (self.n_changing and stretch.n_changing):
            return True
        ratio = max(
            stretch.most_change / self.most_change, self.least_change / stretch.least_change
        )
        return ratio < _CHANGE_RATIO * (1 + _YOUTH / self.n_changing)

    def log_density(self, targets: Floats, least_spread: float) -> Floats:
        """Return that of a heavy-tailed distribution around the regime's levels."""
        spread = max(self.spread, least_spread)
        distances = np.abs(targets - targets.clip(self.low, self.high))
        return np.asarray(math.log(spread) - 2 * np.log(spread + distances))


def _median(values: Floats) -> float:
    """Return a middle value, and never the mean of two, which could lie between two regimes."""
    return float(np.sort(values)[len(values) // 2])


class Change(NamedTuple):
    """The last `n_rows` are of another regime, which is the one before if it `returned`.

    With no rows, the regimes alternate, and the model is to take in all of them.
    """

    n_rows: int
    returned: bool


@dataclass
class Regimes:
    """The `current` regime and the `former` one, and how many changes came in quick succession."""

    current: Regime = field(default_factory=Regime)
    former: Regime = field(default_factory=Regime)
    n_quick: int = 0

    def review(self, targets: Floats, lived: int, scale: float) -> Change | None:
        """Take in the latest two stretches' `targets`, `lived` rows after the last change.

        The target's `scale` tells its spread where it is mostly the same.

        >>> regimes, rng = Regimes(), np.random.default_rng(0)
        >>> y = rng.normal(size=160) * np.where(np.arange(160) < 135, 1, 1000)
        >>> [regimes.review(y[:end][-64:], end, 1.0) for end in range(96, 161, 32)]
        [None, None, Change(n_rows=25, returned=False)]
        """
        targets = targets.clip(-LARGEST, LARGEST)
        stretch, before = Regime.of(targets[-REVIEW_EVERY:]), self.current
        if before.admits(stretch, scale * (2 * before.n_changing < before.n_stretches)):
            self.current = before.joined(stretch)
            return None
        self.n_quick = self.n_quick + 1 if lived < _QUICK_ROWS else 1
        if self.n_quick > _MOST_QUICK_CHANGES:
            self.current, self.former = before.joined(stretch), Regime()
            return Change(0, returned=False)
        # Rows from before the change would widen the new regime's spread.
        least = 1e-9 * max(before.spread, stretch.spread, abs(stretch.low - before.low)) + 1e-300
        gains = stretch.log_density(targets, least) - before.log_density(targets, least)
        n_rows = max(int(np.cumsum(gains[::-1]).argmax()) + 1, _LEAST_ROWS)
        stretch = Regime.of(targets[-n_rows:])
        returned = bool(self.former.n_stretches) and self.former.admits(stretch)
        self.current, self.former = (self.former, Regime()) if returned else (stretch, before)
        return Change(n_rows, returned)
