"""Keeps the memory filled, and decides when the lasting model is fitted afresh and taken up."""

import math

import numpy as np

from tnkf_stream.grid.horizon.bands import (
    AGREEMENT,
    FAR,
    HAS_SERIES,
    LOSS,
    NEXT_LOSS,
    PAST_LASTING_LOSS,
    PAST_LOSS,
    PAST_WEIGHT,
    RUNNING_LOSS,
    has_order,
    restarted,
)
from tnkf_stream.grid.horizon.recent import MOST_MEANS, new_recent
from tnkf_stream.grid.lasting.change import CLEARLY, Challenge
from tnkf_stream.grid.lasting.fit import Fitted, Task, fit
from tnkf_stream.grid.lasting.refit import Refit, RefitPlan
from tnkf_stream.grid.model import FIRST_REFIT, REVIEW_EVERY, GridModel
from tnkf_stream.grid.readout.mixer import N_VARIANTS, reset
from tnkf_stream.grid.readout.window import latest
from tnkf_stream.grid.settings import GridSettings

_OFFER_EVERY = 512
_LONGEST_PERIOD = 1 << 18
# A row counts as this large at least, which also bounds the time that a fit takes.
_LEAST_ROW_BYTES = 512
# How much the stream grows between refits. On a series the latest rows matter most.
_SERIES_GROWTH, _GROWTH, _IDLE_GROWTH = 0.15, 0.3, 0.6
# A small fit costs more a row, so up to this period the growth is twice that.
_SHORT_PERIOD = 1536
# A fixed λ that remembers fewer rows leaves nothing that lasts.
_LEAST_HORIZON = 900
# The lasting model pays if it brings the loss down to this share of the running one's.
_WORTH = 0.99
# Early on, each row still teaches much, so a lasting model that leads is kept fresher. Before
# these rows, a lead is often chance.
_LEAD, _EARLY_ROWS, _LEADING_GROWTH = 0.95, range(2048, 16_384), 0.1


def memory_capacity(model: GridModel) -> int:
    """Return how many rows half the budget holds, with their places in the index."""
    row_bytes = 12 * len(model.schema.columns) + 4 * len(model.trains) + 64
    return max(FIRST_REFIT, model.settings.budget_bytes // 2 // max(row_bytes, _LEAST_ROW_BYTES))


def keep_latest(model: GridModel) -> None:
    """Offer the memory the rows that it has not seen."""
    memory = model.memory
    if not _period(model):
        memory.n_offered = model.n_rows
    elif model.n_rows > memory.n_offered:
        memory.offer(
            model.latest_rows(model.n_rows - memory.n_offered), model.n_rows, model.settings
        )
        if model.plan is None and memory.n_rows > 1.5 * memory_capacity(model):
            memory.thin(memory_capacity(model), model.settings)


def review_lasting(model: GridModel) -> None:
    """Start a refit, keep it up with the rows, or take it up."""
    if model.n_rows % _OFFER_EVERY == 0:
        keep_latest(model)
    if model.plan is None and model.n_rows >= model.next_refit and _period(model):
        _plan_refit(model)
    if (plan := model.plan) is None:
        return
    if model.refit is None:
        memory, columns, settings = model.memory, model.schema.columns, model.settings
        task = Task(
            memory.parts[0],
            memory.threshold,
            columns,
            plan.n_classes,
            plan.is_ordered,
            plan.challenge,
            settings,
        )
        model.refit = Refit(lambda: fit(task), model.n_rows)
    if model.n_rows >= plan.due:
        _take_up(model, model.refit.result())
    else:
        first = model.refit.first_row
        model.refit.advance((model.n_rows - first) / (plan.due - first) - 0.05)


def change_settings(model: GridModel, settings: GridSettings) -> None:
    """Go on with other settings, of those that leave the trains' structure as it is."""
    if settings.forgetting != model.settings.forgetting:
        model.memory.threshold = -math.inf  # The rows' priorities have changed.
    model.settings, model.refit = settings, None
    model.next_refit = min(model.next_refit, max(FIRST_REFIT, model.last_refit + _period(model)))
    if not _period(model):
        _drop_lasting(model)


def doubt_lasting(model: GridModel) -> None:
    """The running model has started over: do without the lasting one until it has been refitted.

    That fit shows whether the older rows still hold.
    """
    keep_latest(model)
    _drop_lasting(model)
    model.last_refit, model.next_refit = model.n_rows, model.n_rows + 2 * FIRST_REFIT
    model.bands, model.lasting_mixers = restarted(model.bands), reset(model.lasting_mixers)
    model.corrector = model.corrector._replace(mixers=reset(model.corrector.mixers))


def _drop_lasting(model: GridModel) -> None:
    model.fitted = model.plan = model.refit = None
    model.recent = new_recent(-1, np.empty(0), max(model.n_classes, 1))
    model.bands.scalars[[AGREEMENT, HAS_SERIES]] = 0
    model.window.lasting_errors[:] = np.nan


def _period(model: GridModel) -> int:
    """Return after how many rows the next refit starts, or 0 if there is to be no lasting model."""
    settings = model.settings
    fade = 1 - (settings.forgetting or 1.0)
    horizon = 1 / fade if fade else math.inf
    if not settings.n_neighbors or horizon < _LEAST_HORIZON:
        return 0
    growth = _SERIES_GROWTH if has_order(model.bands) else _GROWTH if _pays(model) else _IDLE_GROWTH
    lived = model.n_rows - model.lasting_since
    period = max(growth * lived, min(2 * growth * lived, lived, _SHORT_PERIOD))
    if lived in _EARLY_ROWS and _leads(model):
        period = _LEADING_GROWTH * lived
    return _whole_reviews(max(FIRST_REFIT // 2, min(period, horizon / 2, _LONGEST_PERIOD)))


def _pays(model: GridModel) -> bool:
    """Say whether the lasting model helps enough for its freshness to matter."""
    record = model.bands.records[N_VARIANTS * FAR]
    return has_order(model.bands) or bool(
        min(record[LOSS], record[NEXT_LOSS]) < _WORTH * record[RUNNING_LOSS]
    )


def _leads(model: GridModel) -> bool:
    """Say whether, on a table, the lasting model alone beats the running one with fewer rows."""
    record = model.bands.records[N_VARIANTS * FAR]
    return bool(record[LOSS] < _LEAD * record[RUNNING_LOSS]) and not has_order(model.bands)


def _plan_refit(model: GridModel) -> None:
    keep_latest(model)
    capacity, scalars = memory_capacity(model), model.bands.scalars
    if not model.memory.parts:
        return
    model.memory.thin(capacity, model.settings)
    is_beaten = model.fitted is None or scalars[PAST_LOSS] < CLEARLY * scalars[PAST_LASTING_LOSS]
    loss = (
        scalars[PAST_LOSS] / scalars[PAST_WEIGHT]
        if is_beaten and scalars[PAST_WEIGHT]
        else math.inf
    )
    challenge = Challenge(model.last_refit, model.scale * math.sqrt(loss))
    scalars[[PAST_LOSS, PAST_LASTING_LOSS, PAST_WEIGHT]] = 0
    delay = _whole_reviews(
        min(_period(model), model.memory.n_rows) / (4 if _pays(model) or not model.fitted else 1.25)
    )
    if model.memory.n_rows:
        model.plan = RefitPlan(
            model.n_rows, model.n_rows + delay, model.n_classes, has_order(model.bands), challenge
        )
    model.last_refit, model.next_refit = model.n_rows, model.n_rows + _period(model)


def _take_up(model: GridModel, fitted: Fitted) -> None:
    unseen = latest(model.window, model.age, model.n_rows - model.last_refit)
    model.window.lasting_errors[np.setdiff1d(np.arange(len(model.window.rows)), unseen)] = np.nan
    model.fitted, model.plan, model.refit = fitted, None, None
    if fitted.since:
        model.memory.drop_before(fitted.since)
        model.bands, model.lasting_mixers = restarted(model.bands), reset(model.lasting_mixers)
        model.lasting_since, model.next_refit = fitted.since, model.n_rows + FIRST_REFIT
    column, keys, n_outputs = -1, np.empty(0), max(model.n_classes, 1)
    levels = fitted.model.levels
    if fitted.series >= 0:
        place = levels.columns.tolist().index(fitted.series)
        if (levels.starts[place + 1] - levels.starts[place]) * n_outputs <= MOST_MEANS:
            column = int(model.lasting_columns()[fitted.series])
            keys = levels.keys[levels.starts[place] : levels.starts[place + 1]].copy()
    model.recent = new_recent(column, keys, n_outputs, model.recent)
    model.bands.scalars[HAS_SERIES] = column >= 0


def _whole_reviews(n_rows: float) -> int:
    return REVIEW_EVERY * math.ceil(n_rows / REVIEW_EVERY)
