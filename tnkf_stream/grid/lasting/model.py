"""The lasting model: keeps its reservoir filled, and decides when it is fitted afresh."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.grid.inputs.schema import Column
from tnkf_stream.grid.lasting.change import Rival
from tnkf_stream.grid.lasting.fit import Fitted, Task, fit
from tnkf_stream.grid.lasting.refit import Refit, RefitPlan
from tnkf_stream.grid.lasting.reservoir import Reservoir
from tnkf_stream.grid.lasting.smooth import RunningMean
from tnkf_stream.grid.settings import REVIEW_EVERY, GridSettings

_FIRST_REFIT, _LONGEST_PERIOD = 256, 1 << 18
# What a row takes in the reservoir and the index. The least also bounds the time of a fit.
_COLUMN_BYTES, _TRAIN_BYTES, _ROW_BYTES, _LEAST_ROW_BYTES = 12, 4, 64, 512
# Between refits, the reservoir is thinned only once it is this much too large.
_OVERFULL = 1.5
# How much the stream grows between refits. On a series the latest rows matter most.
_SERIES_GROWTH, _GROWTH, _IDLE_GROWTH = 0.15, 0.3, 0.6
# A small fit costs more a row, so up to this period the growth is twice that.
_SHORT_PERIOD = 1536
# Beside a running model of this many parameters, a fit costs little. Its growth is then halved
# over the first rows, each of which still teaches much.
_MANY_PARAMETERS, _EARLY_ROWS = 2048, 16_384
# A fit is due after the period over one of these: sooner where it pays. The learner helps with it
# once it lags by more than the slack.
_HURRY, _NO_HURRY, _SLACK = 4, 1.25, 0.05
# A fixed λ that remembers fewer rows leaves nothing that lasts.
_LEAST_HORIZON = 900


class Standing(NamedTuple):
    """How the lasting model does beside the running one, whose error well ahead is `rival_error`.

    It `pays` if the two together beat the running one, which has `n_parameters`.
    """

    is_ordered: bool
    pays: bool
    rival_error: float
    n_parameters: int


@dataclass
class LastingModel:
    """What was last `fitted` to the `reservoir`, of whose rows those from `since` on count.

    The fit has seen no row from number `fitted_until` on.
    """

    settings: GridSettings
    reservoir: Reservoir = field(default_factory=Reservoir)
    fitted: Fitted | None = None
    plan: RefitPlan | None = None
    refit: Refit | None = None
    since: int = 0
    former_since: int = 0
    fitted_until: int = 0
    last_refit: int = 0
    next_refit: int = _FIRST_REFIT

    @property
    def is_wanted(self) -> bool:
        return self.settings.n_neighbors > 0 and self._horizon >= _LEAST_HORIZON

    def is_due(self, n_rows: int) -> bool:
        return self.plan is None and n_rows >= self.next_refit and self.is_wanted

    def keep(self, latest: Callable[[int], Floats], n_rows: int, n_trains: int) -> None:
        """Offer the reservoir the rows that it has not seen. `latest` returns so many."""
        reservoir = self.reservoir
        if not self.is_wanted:
            reservoir.pass_over(n_rows)
        elif n_rows > reservoir.n_offered:
            reservoir.offer(latest(n_rows - reservoir.n_offered), n_rows, self.settings)
            if self.plan is None and reservoir.n_rows > _OVERFULL * self._capacity(n_trains):
                self._thin(n_trains)

    def plan_refit(self, n_classes: int, standing: Standing, running: RunningMean) -> None:
        """Plan a fit to the rows that have been offered."""
        reservoir, n_rows = self.reservoir, self.reservoir.n_offered
        self._thin(n_classes if n_classes > 2 else 1)
        period = self._period(n_rows, standing)
        hurry = _HURRY if standing.pays or not self.fitted else _NO_HURRY
        if n_counted := len(reservoir.parts[0].since(self.since).rows):
            due = n_rows + _whole_reviews(min(period, n_counted) / hurry)
            rival = Rival(self.last_refit, standing.rival_error)
            base = None if standing.is_ordered else running
            self.plan = RefitPlan(n_rows, due, n_classes, standing.is_ordered, rival, base)
        self.last_refit, self.next_refit = n_rows, n_rows + period

    def advance(self, n_rows: int, columns: list[Column]) -> Fitted | None:
        """Keep a planned fit up with the rows, and return it at the row where it is taken up."""
        if (plan := self.plan) is None:
            return None
        if self.refit is None:
            sample = self.reservoir.parts[0].since(self.since), self.reservoir.threshold
            task = Task(
                *sample,
                columns,
                plan.n_classes,
                plan.is_ordered,
                plan.rival,
                plan.running,
                self.settings,
            )
            self.refit = Refit(lambda: fit(task), n_rows)
        if n_rows < plan.due:
            first = self.refit.first_row
            self.refit.advance((n_rows - first) / (plan.due - first) - _SLACK)
            return None
        fitted = self.refit.result()
        self.fitted, self.plan, self.refit = fitted, None, None
        self.fitted_until = plan.start
        if fitted.since:
            self.reservoir.drop(0, fitted.since)
            self.since, self.next_refit = fitted.since, n_rows + _FIRST_REFIT
        return fitted

    def on_restarted(self, first_row: int, *, returned: bool) -> None:
        """The target has had another regime since this row, which only its own rows can teach.

        The last regime's rows are set aside, and count again if the target has `returned` to it.
        """
        if returned:
            self.reservoir.drop(self.since, first_row)
            self.since = self.former_since
        else:
            self.reservoir.drop(0, self.since)
            self.since, self.former_since = first_row, self.since
        self.fitted = self.plan = self.refit = None
        self.last_refit, self.next_refit = first_row, first_row + _FIRST_REFIT

    def move_columns(self, sources: Ints, *, loses_some: bool) -> None:
        self.reservoir.move_columns(sources)
        if loses_some:  # The sample has changed, and a restored model would see only the new one.
            self.refit = None

    def take_settings(self, settings: GridSettings, n_rows: int, standing: Standing) -> None:
        if settings.forgetting != self.settings.forgetting:
            self.reservoir.forget_threshold()
        self.settings, self.refit = settings, None
        period = self._period(n_rows, standing) if self.is_wanted else 0
        self.next_refit = min(self.next_refit, max(_FIRST_REFIT, self.last_refit + period))
        if not self.is_wanted:
            self.fitted = self.plan = None

    @property
    def _horizon(self) -> float:
        fade = 1 - (self.settings.forgetting or 1.0)
        return 1 / fade if fade else math.inf

    def _thin(self, n_trains: int) -> None:
        if self.since and self.reservoir.n_rows > self._capacity(n_trains):
            self.reservoir.drop(0, self.since)
        self.reservoir.thin(self._capacity(n_trains), self.settings)

    def _capacity(self, n_trains: int) -> int:
        """Return how many rows half the budget holds, with their places in the index."""
        row_bytes = _COLUMN_BYTES * self.reservoir.n_columns + _TRAIN_BYTES * n_trains + _ROW_BYTES
        n_rows = self.settings.budget_bytes // 2 // max(row_bytes, _LEAST_ROW_BYTES)
        return max(_FIRST_REFIT, n_rows)

    def _period(self, n_rows: int, standing: Standing) -> int:
        """Return after how many rows the next refit starts."""
        growth = (
            _SERIES_GROWTH if standing.is_ordered else _GROWTH if standing.pays else _IDLE_GROWTH
        )
        lived = n_rows - self.since
        if standing.n_parameters >= _MANY_PARAMETERS and lived < _EARLY_ROWS:
            growth = max(growth / 2, _SERIES_GROWTH)
        period = max(growth * lived, min(2 * growth * lived, lived, _SHORT_PERIOD))
        return _whole_reviews(
            max(_FIRST_REFIT // 2, min(period, self._horizon / 2, _LONGEST_PERIOD))
        )


def _whole_reviews(n_rows: float) -> int:
    return REVIEW_EVERY * math.ceil(n_rows / REVIEW_EVERY)
