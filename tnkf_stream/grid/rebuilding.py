"""Keeps the running trains' bases in step with the stream.

During warm-up the bases are chosen afresh as the rows grow, and the rows are replayed. After it,
bases are added for whatever is new, which disturbs nothing that was learned. A model with such
patches is rebuilt each time that its rows or its errors have doubled.
"""

import math
from copy import deepcopy

import numpy as np

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.grid.bases.basis import NUMBER, Basis
from tnkf_stream.grid.bases.lookup import pack
from tnkf_stream.grid.bases.planning import (
    RECENT,
    SETTLED,
    count_strays,
    find_limits,
    name_order,
    plan_bases,
    plan_numbers,
    plan_words,
    strays_to_extend,
)
from tnkf_stream.grid.bases.scale import LARGEST, measure
from tnkf_stream.grid.columns import common_columns, set_columns
from tnkf_stream.grid.filter.layout import cores_of, empty_layout, extend, first_values
from tnkf_stream.grid.filter.replay import PART, positions_of
from tnkf_stream.grid.filter.sparse import PULL
from tnkf_stream.grid.filter.sparse_upkeep import rescale, with_train
from tnkf_stream.grid.filter.state import (
    EFFECT,
    FADED,
    LOG_NOISE,
    SIGN,
    WEIGHTS,
    WILD_SHARE,
    Train,
    grown,
)
from tnkf_stream.grid.filter.step import RESIDUAL
from tnkf_stream.grid.filter.weights import (
    RELATIVE,
    REPEATED,
    tally_of,
    usual_weight_of,
    weigh_rows,
)
from tnkf_stream.grid.horizon.bands import rescale_bands
from tnkf_stream.grid.horizon.recent import new_recent
from tnkf_stream.grid.lasting.memory import scrambled
from tnkf_stream.grid.model import REVIEW_EVERY, GridModel
from tnkf_stream.grid.readout.correction import metric_of
from tnkf_stream.grid.readout.window import (
    GROUP,
    Neighbourhood,
    Window,
    grouped,
    latest,
    new_window,
    padded,
    ungrouped,
)
from tnkf_stream.grid.refitting import doubt_lasting
from tnkf_stream.grid.settings import INPUTS, TARGET, WEIGHT

WINDOW = 4096
# Up to this age, a rebuild costs less than an addition.
_YOUNG = 64
_WARM_UP = (1, 2, 4, 8, 16, 128, SETTLED)
_WORDS_EVERY = 512
# A median residual under this share of the target's spread marks a stream with next to no noise.
_PRECISE = 0.02
_SILENT = 1e-6


def review_bases(model: GridModel) -> None:
    """Rebuild, patch or restart the running model, as the latest rows call for."""
    lived = model.n_rows - model.running_since
    n_present, n_strays = count_strays(model.window.rows, model.age, model.limits)
    n_strays[model.effects.word_columns] = 0
    has_doubled = lived >= 256 and lived & (lived - 1) == 0
    if lived in _WARM_UP or ((has_doubled or _has_worsened(model, lived)) and _is_patched(model)):
        _rebuild(model)
    elif _is_lost(model, n_strays):
        recent = model.latest_rows(RECENT)
        doubt_lasting(model)
        model.running_since = model.n_rows - len(recent)
        _silence_stuck_rows(model, recent)
        _rebuild(model)
    elif lived >= REVIEW_EVERY and (additions := _additions(model, n_present, n_strays)):
        if lived > _YOUNG:
            _add_bases(model, additions)
        else:
            _rebuild(model)
    if lived % 256 == 0:
        _weigh_features(model)


def add_class(model: GridModel) -> None:
    """Give one more class a train. Two classes share one, since each is the other's negative."""
    model.n_classes += 1
    model.recent = new_recent(model.recent.column, model.recent.keys, model.n_classes, model.recent)
    model.window = new_window(*model.window[:2], model.n_classes)
    if model.n_classes < 3:
        return
    trains, residuals = list(model.trains), model.window.near.residuals
    if model.n_classes == 3:
        trains.append(deepcopy(trains[0]))
        trains[1].scalars[SIGN] = -1.0
        model.effects = with_train(model.effects, mirrors_first=True)
        residuals = np.hstack([residuals, -residuals])
    near = model.window.near._replace(residuals=np.pad(residuals, ((0, 0), (0, 1))))
    model.window, model.trains = model.window._replace(near=near), [*trains, model.prior()]
    model.effects = with_train(model.effects, mirrors_first=False)
    # Without the rows that are not of this class, its first row would claim the whole space.
    _replay(model, model.latest_rows(PART), first=model.n_classes - 1)
    model.trains = [*trains, with_copies(model.trains[-1], len(trains[0].past))]


def with_copies(train: Train, n_copies: int) -> Train:
    """Return the train with this many past copies, of which the new ones are taken now."""
    added = np.tile(train.vectors[WEIGHTS], (n_copies - len(train.past), 1))
    return train._replace(past=np.vstack([train.past, added]))


def _has_worsened(model: GridModel, lived: int) -> bool:
    """Say whether a grid has been patched, and the errors have doubled since the last rebuild."""
    if lived % SETTLED or len(model.bases) == model.n_planned:
        return False
    return bool(model.trains[0].scalars[LOG_NOISE] > model.rebuilt_log_noise + math.log(4))


def _is_patched(model: GridModel) -> bool:
    """Say whether a grid was added since the last rebuild, or a column has fallen out of use."""
    if any(basis.kind == NUMBER for basis in model.bases[model.n_planned :]):
        return True
    return common_columns(model, _rows_to_replay(model)) != model.schema.columns


def _is_lost(model: GridModel, n_strays: Ints) -> bool:
    """Say whether most errors dwarf the target's spread, or a constant stream has come alive."""
    woken = model.flat and (model.latest_rows(RECENT)[:, TARGET] != model.centre).any()
    lacks_bases = not model.bases and n_strays.any()
    return bool(woken or lacks_bases or not model.trains[0].scalars[WILD_SHARE] < 0.5)


def _silence_stuck_rows(model: GridModel, recent: Floats) -> None:
    """If the latest rows begin with a run of copies, the source was stuck, and they say nothing."""
    is_same = (recent[1:] == recent[0]) | (np.isnan(recent[1:]) & np.isnan(recent[0]))
    n_copies = int(np.argmin(is_same[:, INPUTS].all(axis=1) & is_same[:, TARGET]))
    if n_copies >= len(recent) // 2:
        slots = latest(model.window, model.age, len(recent))[: n_copies + 1]
        model.window.rows[slots, WEIGHT] *= _SILENT
        model.window.near.weights[slots] *= _SILENT


def _additions(model: GridModel, n_present: Ints, n_strays: Ints) -> list[Basis]:
    """Return bases for what is new in the latest rows. Any grid sees a stray now and then."""
    columns, additions = model.schema.columns, []
    candidates = n_strays.nonzero()[0].tolist()
    if model.age <= _YOUNG or model.age % _WORDS_EVERY == 0:
        candidates += model.effects.word_columns.tolist()
    if not candidates:
        return []
    gridded = {basis.column for basis in model.bases if basis.kind == NUMBER}
    wanting = [
        j for j in candidates if j not in gridded or n_strays[j] >= strays_to_extend(n_present[j])
    ]
    for column in sorted(wanting, key=lambda j: name_order(columns[j])):
        if columns[column].holds_words:
            values = _latest_values(model, column, _WORDS_EVERY)
            additions += plan_words(model.bases, column, values)
        else:
            values = _latest_values(model, column, WINDOW)
            gain = float(np.median(np.abs(_targets(model, model.latest_rows(RECENT)))).clip(1, 1e6))
            additions += plan_numbers(model.bases, column, values, gain, model.settings)
    return additions


def _latest_values(model: GridModel, column: int, count: int) -> Floats:
    return np.asarray(model.window.rows[latest(model.window, model.age, count), column])


def _rows_to_replay(model: GridModel) -> Floats:
    """Return some of the memory's older rows in a random order, and then the window's."""
    rows = model.latest_rows(model.n_rows - model.running_since)
    if model.n_rows - model.running_since == len(rows) or not model.memory.parts:
        return rows
    older, numbers = model.memory.whole()
    picked = np.flatnonzero((model.running_since <= numbers) & (numbers < model.n_rows - len(rows)))
    picked = picked[np.argsort(scrambled(numbers[picked], model.settings.seed + 1))[:WINDOW]]
    return np.vstack([older[picked], rows])


def _rebuild(model: GridModel) -> None:
    """Start from the prior on fresh bases, and replay the rows that are at hand."""
    n_latest = min(model.n_rows - model.running_since, model.age, WINDOW)
    set_columns(model, common_columns(model, _rows_to_replay(model)))
    rows = _rows_to_replay(model)
    settings = model.settings
    usual_weight = usual_weight_of(model.tally)
    weighty = _telling_rows(rows, usual_weight)
    precise = not settings.classifies and _standardise(model, weighty[:, TARGET])
    columns, targets = model.schema.columns, _targets(model, weighty).clip(-8, 8)
    model.bases = plan_bases(columns, weighty[:, INPUTS], targets, settings)
    model.n_planned, model.limits = len(model.bases), find_limits(model.bases, rows[:, INPUTS])
    model.layout = extend(empty_layout(settings.rank), model.bases, 0, settings, precise=precise)
    before, model.trains = model.trains, [model.prior() for _ in model.trains]
    rows, residuals = rows[-n_latest:], _replay(model, rows)[-n_latest:]
    model.rebuilt_log_noise = float(model.trains[0].scalars[LOG_NOISE])
    for train, old in zip(model.trains, before, strict=True):
        train.scalars[FADED] = old.scalars[FADED]  # The sparse effects are dated by it.
    model.trains = [with_copies(train, len(before[0].past)) for train in model.trains]
    model.effects.evidence[:, :, PULL] *= np.array([old.scalars[SIGN] for old in before])[:, None]
    weights = model.window.near.weights[latest(model.window, model.age, n_latest)]
    capacity, model.age = max(GROUP, 1 << (len(rows) - 1).bit_length()), len(rows)
    kept = rows, rows[:, TARGET], weights, residuals, positions_of(pack(model.bases), rows)
    rows, targets, weights, residuals, positions = (padded(each, capacity) for each in kept)
    near = Neighbourhood(targets, weights, residuals, grouped(positions), _metric(model))
    model.window = new_window(rows, near, model.n_classes)


def _telling_rows(rows: Floats, usual_weight: float) -> Floats:
    """Return the rows to choose bases by: not the weightless, nor those that bagging repeated."""
    weighed = weigh_rows(tally_of(usual_weight), np.full(rows.shape[1], np.inf), rows)
    is_weighty = weighed[:, RELATIVE] >= min(1e-2, weighed[:, RELATIVE].max())
    is_new = is_weighty & (weighed[:, REPEATED] == 0)
    return rows.compress(is_new if is_new.sum() > len(rows) // 16 + 32 else is_weighty, axis=0)


def _standardise(model: GridModel, targets: Floats) -> bool:
    """Set the target's centre and scale, and say whether the stream has next to no noise."""
    left = model.window.near.residuals[latest(model.window, model.age, 256)]
    error = float(np.median(np.abs(left))) * model.scale
    before = model.scale
    found = measure(targets)
    model.centre, model.flat = found.centre, not found.spread
    model.scale = found.spread or abs(found.centre) or 1.0
    ratio = max(1e-6, min(model.scale / before, 1e6))
    rescale(model.effects, ratio)
    rescale_bands(model.bands, ratio)
    model.recent.means[:] = (model.recent.means / ratio).clip(-1e6, 1e6)
    return error < _PRECISE * found.spread


def _add_bases(model: GridModel, additions: list[Basis]) -> None:
    bases, (rows, near, errors) = model.bases + additions, model.window
    model.layout = extend(model.layout, bases, len(model.bases), model.settings)
    model.trains = [grown(train, model.layout, first_values(bases)[-1]) for train in model.trains]
    model.bases, model.limits = bases, find_limits(bases, rows[: model.age, INPUTS])
    added = padded(positions_of(pack(additions), rows[: model.age]), len(rows))
    positions = grouped(np.hstack([ungrouped(near.positions), added]))
    model.window = Window(rows, near._replace(positions=positions, metric=_metric(model)), errors)


def _targets(model: GridModel, rows: Floats) -> Floats:
    """Return what the first few trains are asked to predict, with shape (rows, trains)."""
    if model.settings.classifies:
        return np.asarray(2.0 * (rows[:, [TARGET]] == np.arange(min(len(model.trains), 16))) - 1)
    with np.errstate(over="ignore"):
        return np.asarray((rows[:, [TARGET]].clip(-LARGEST, LARGEST) - model.centre) / model.scale)


def _replay(model: GridModel, rows: Floats, first: int = 0) -> Singles:
    """Filter `rows` and return their residuals, with shape (rows, trains)."""
    fits = model.running.learn(model.context, rows, usual_weight_of(model.tally), first)
    return fits[:, :, RESIDUAL].astype(np.float32)


def _metric(model: GridModel) -> Singles:
    influence = np.mean([train.influence[EFFECT] for train in model.trains], axis=0)
    cores = cores_of(model.bases)
    return metric_of(influence)[[cores[basis.column] - 1 for basis in model.bases]].astype(
        np.float32
    )


def _weigh_features(model: GridModel) -> None:
    model.window.near.metric[:] = _metric(model)
