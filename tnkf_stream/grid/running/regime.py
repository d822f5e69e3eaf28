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
# One foreign stretch may be an episode, so it takes two, or one that is this many times as far.
_GROSS = 3.0
# The second of those need be only this share as far.
_CONFIRMING = 0.6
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

    def distance(self, stretch: Regime, least_spread: float = 0.0) -> float:
        """Say how far a stretch lies outside: from 0, through 1 where it becomes foreign."""
        if not self.n_stretches:
            return 0.0
        spread = max(self.spread, (self.high - self.low) / 2, least_spread) + 1e-300
        gap = max(stretch.low - self.high, self.low - stretch.high, 0.0)
        found = gap / spread / _LEVEL_GAP / (1 + _YOUTH / self.n_stretches**2)
        if not (self.n_changing and stretch.n_changing):
            return found
        ratio = _CHANGE_RATIO * (1 + _YOUTH / self.n_changing)
        # A calm spell does no harm while it lasts, so it is never gross.
        calm = min(self.least_change / stretch.least_change / ratio, _GROSS)
        return max(found, stretch.most_change / self.most_change / ratio, calm)

    def holds(self, stretch: Regime) -> bool:
        is_as_rough = self.least_change <= stretch.most_change <= self.most_change
        return self.low <= stretch.low <= self.high and is_as_rough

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
    """The `current` regime and the `former` one, and how many changes came in quick succession.

    It `is_in_doubt` after one foreign stretch.
    """

    current: Regime = field(default_factory=Regime)
    former: Regime = field(default_factory=Regime)
    n_quick: int = 0
    is_in_doubt: bool = False

    def review(self, targets: Floats, lived: int, scale: float) -> Change | None:
        """Take in the latest three stretches' `targets`, `lived` rows after the last change.

        The target's `scale` tells its spread where it is mostly the same.

        >>> regimes, rng = Regimes(), np.random.default_rng(0)
        >>> y = rng.normal(size=160) * np.where(np.arange(160) < 135, 1, 1000)
        >>> [regimes.review(y[:end][-96:], end, 1.0) for end in range(96, 161, 32)]
        [None, None, Change(n_rows=25, returned=False)]
        """
        targets = targets.clip(-LARGEST, LARGEST)
        stretch, before = Regime.of(targets[-REVIEW_EVERY:]), self.current
        distance = before.distance(stretch, scale * (2 * before.n_changing < before.n_stretches))
        is_back = lived < _QUICK_ROWS and self.former.holds(stretch)
        if distance <= (_CONFIRMING if self.is_in_doubt else 1) and not is_back:
            self.current, self.is_in_doubt = before.joined(stretch), False
            return None
        self.is_in_doubt = distance <= _GROSS and not self.is_in_doubt
        if self.is_in_doubt:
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
        returned = bool(self.former.n_stretches) and self.former.distance(stretch) <= 1
        self.current, self.former = (self.former, Regime()) if returned else (stretch, before)
        return Change(n_rows, returned)
