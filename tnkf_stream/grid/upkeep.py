"""Keeps the model's structure in step with the stream.

During warm-up the bases are chosen afresh each time the rows have doubled, and the rows are
replayed. After it, bases are only added, so nothing that was learned is disturbed.
"""

from collections import Counter
from copy import deepcopy

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.grid.bases.basis import NUMBER, Basis
from tnkf_stream.grid.bases.lookup import evaluate, pack
from tnkf_stream.grid.bases.planning import (
    RECENT,
    SETTLED,
    find_limits,
    plan_additions,
    plan_bases,
    strays_to_extend,
)
from tnkf_stream.grid.bases.scale import LARGEST, measure
from tnkf_stream.grid.bases.schema import Schema
from tnkf_stream.grid.filter.layout import cores_of, empty_layout, extend, first_values
from tnkf_stream.grid.filter.state import EFFECT, LOST, SIGN, grown
from tnkf_stream.grid.filter.step import RESIDUAL
from tnkf_stream.grid.model import PART, GridModel
from tnkf_stream.grid.readout.mixer import new_mixer
from tnkf_stream.grid.readout.window import GROUP, held_positions, latest, new_window
from tnkf_stream.grid.settings import TARGET, GridSettings

REVIEW_EVERY = 32
WINDOW = 4096
# Up to this age, a rebuild costs less than an addition.
_YOUNG = 64
_WARM_UP = (1, 2, 4, 8, 16, 128, SETTLED)
# Each extension doubles a grid, so only exponential growth gets this far.
MAX_EXTENSIONS = 24
# A median residual under this share of the target's spread marks a stream with next to no noise.
_PRECISE = 0.02


def new_model(settings: GridSettings) -> GridModel:
    """Return a model that has seen no row."""
    none = np.empty((0, 0), np.float32)
    model = GridModel(
        settings,
        Schema(),
        bases=[],
        limits=np.empty((2, 0)),
        layout=extend(empty_layout(settings.rank), [], 0, settings),
        trains=[],
        mixer=new_mixer(classifies=settings.classifies),
        window=new_window(np.empty((0, 2)), none.reshape(0, 1), none, GROUP),
    )
    model.trains.append(model.prior())
    return model


def rows_until_review(age: int) -> int:
    """Reviews come at rows 1, 2, 4, 8, 16, 32, and every 32 after that."""
    if age < REVIEW_EVERY:
        return (1 << age.bit_length()) - age
    return REVIEW_EVERY - age % REVIEW_EVERY


def add_columns(model: GridModel) -> None:
    """Make room for the columns that the schema has gained."""
    known, count = model.limits.shape[1], len(model.schema.names)
    if count > known:
        model.limits = np.hstack([model.limits, np.tile([[np.inf], [-np.inf]], count - known)])
        rows = np.insert(model.window.rows, [known] * (count - known), np.nan, axis=1)
        model.window = model.window._replace(rows=np.ascontiguousarray(rows))


def add_class(model: GridModel) -> None:
    """Give one more class a train. Two classes share one, since each is the other's negative."""
    model.n_classes += 1
    if model.n_classes < 3:
        return
    residuals = model.window.residuals
    if model.n_classes == 3:
        model.trains.append(deepcopy(model.trains[0]))
        model.trains[1].scalars[SIGN] = -1.0
        residuals = np.hstack([residuals, -residuals])
    model.window = model.window._replace(residuals=np.pad(residuals, ((0, 0), (0, 1))))
    model.trains.append(model.prior())
    # Without the rows that are not of this class, its first row would claim the whole space.
    _replay(model, _latest_rows(model, PART), first_train=model.n_classes - 1)


def review(model: GridModel) -> None:
    """Rebuild, extend or restart the model, as the latest rows call for."""
    recent = _latest_rows(model, RECENT)
    strays = (recent[:, :TARGET] < model.limits[0]) | (recent[:, :TARGET] > model.limits[1])
    blind = not model.bases and strays.any()
    woken = model.flat and (recent[:, TARGET] != model.centre).any()
    if model.age in _WARM_UP or _patched_in_reach(model) or _outgrown(model):
        _rebuild(model, _latest_rows(model, model.age))
    elif blind or woken or not model.trains[0].scalars[LOST] < 0.5:
        _rebuild(model, recent)
    elif model.age >= REVIEW_EVERY and (columns := _straying(model, recent, strays)):
        if model.age > _YOUNG:
            _add_bases(model, columns)
        else:
            _rebuild(model, _latest_rows(model, model.age))
    if model.age == len(model.window.rows) < WINDOW:
        window = model.window
        model.window = new_window(
            window.rows, window.residuals, held_positions(window), 2 * model.age
        )
    if model.age % 256 == 0:
        _weigh_features(model)


def _straying(model: GridModel, recent: Floats, strays: NDArray[np.bool_]) -> list[int]:
    """Return the columns that may need a basis. Every grid sees a stray value now and then."""
    counts, missing = strays.sum(axis=0).tolist(), np.isnan(recent).sum(axis=0).tolist()
    gridded = {basis.column for basis in model.bases if basis.kind == NUMBER}
    return [
        column
        for column, count in enumerate(counts)
        if count
        and (column not in gridded or count >= strays_to_extend(len(recent) - missing[column]))
    ]


def _patched_in_reach(model: GridModel) -> bool:
    """Say whether a grid was added late, while the window still holds every row to refit on."""
    if model.age not in (256, 1024, 2048, WINDOW):
        return False
    return any(basis.kind == NUMBER for basis in model.bases[model.n_planned :])


def _outgrown(model: GridModel) -> bool:
    """Say whether the stream swings far wider than it did, around the same place.

    The old grids are then a small corner of the space, and one new set serves better than patches.
    """
    if model.settings.classifies or model.age % 512 or model.n_planned == len(model.bases):
        return False
    rows = _latest_rows(model, 512)
    return measure(rows[:, TARGET]).spread > 1.4 * model.scale and not any(
        (rows[:, basis.column] < basis.usual[0]).all()
        or (rows[:, basis.column] > basis.usual[1]).all()
        for basis in model.bases[: model.n_planned]
    )


def _latest_rows(model: GridModel, count: int) -> Floats:
    return model.window.rows.take(latest(model.window, model.age, count), axis=0)


def _rebuild(model: GridModel, rows: Floats) -> None:
    """Start from the prior on fresh bases, as if `rows` were all there had been."""
    settings, precise = model.settings, False
    if not settings.classifies:
        left = model.window.residuals[latest(model.window, model.age, 256)]
        error = float(np.median(np.abs(left))) * model.scale
        scale = measure(rows[:, TARGET])
        model.centre, model.flat = scale.centre, not scale.spread
        model.scale = scale.spread or abs(scale.centre) or 1.0
        precise = error < _PRECISE * scale.spread
    model.bases = plan_bases(
        model.schema, rows[:, :TARGET], _targets(model, rows).clip(-8, 8), settings
    )
    model.lookup, model.n_planned = pack(model.bases), len(model.bases)
    model.limits = find_limits(model.schema, model.bases, rows[:, :TARGET])
    model.layout = extend(empty_layout(settings.rank), model.bases, 0, settings, precise=precise)
    model.trains = [model.prior() for _ in model.trains]
    model.age = len(rows)
    capacity = max(GROUP, 1 << (len(rows) - 1).bit_length())
    residuals = _replay(model, rows)
    model.window = new_window(rows, residuals, _positions(model.bases, rows), capacity)
    _weigh_features(model)


def _add_bases(model: GridModel, straying: list[int]) -> None:
    slots = latest(model.window, model.age, model.age)
    gain = float(np.median(np.abs(_targets(model, _latest_rows(model, RECENT)))).clip(1, 1e6))
    columns = {column: model.window.rows[slots, column] for column in straying}
    additions = plan_additions(model.schema, model.bases, columns, gain, model.settings)
    if not additions:
        return
    bases = model.bases + additions
    grids = Counter(basis.column for basis in bases if basis.kind == NUMBER)
    if max(grids.values(), default=0) > MAX_EXTENSIONS:
        _rebuild(model, _latest_rows(model, model.age))
        return
    window, held = model.window, model.window.rows[: model.age]
    model.layout = extend(model.layout, bases, len(model.bases), model.settings)
    model.trains = [grown(train, model.layout, first_values(bases)[-1]) for train in model.trains]
    model.bases, model.lookup = bases, pack(bases)
    model.limits = find_limits(model.schema, bases, held[:, :TARGET])
    positions = np.hstack([held_positions(window)[: len(held)], _positions(additions, held)])
    model.window = new_window(held, window.residuals[: len(held)], positions, len(window.rows))
    _weigh_features(model)


def _targets(model: GridModel, rows: Floats) -> Floats:
    """Return what the first few trains are asked to predict, with shape (rows, trains)."""
    if model.settings.classifies:
        return np.asarray(2.0 * (rows[:, [TARGET]] == np.arange(min(len(model.trains), 16))) - 1)
    with np.errstate(over="ignore"):
        return np.asarray((rows[:, [TARGET]].clip(-LARGEST, LARGEST) - model.centre) / model.scale)


def _replay(model: GridModel, rows: Floats, first_train: int = 0) -> Singles:
    """Filter `rows` and return their residuals, with shape (rows, trains)."""
    residuals = np.empty((len(rows), len(model.trains)), np.float32)
    for start in range(0, len(rows), PART):
        fits = model.replay(rows[start : start + PART], first_train)
        residuals[start : start + PART] = fits[:, RESIDUAL].T
    return residuals


def _positions(bases: list[Basis], rows: Floats) -> Singles:
    lookup = pack(bases)
    starts = range(0, len(rows), PART)
    return np.concatenate([evaluate(*lookup, rows[start : start + PART])[1] for start in starts])


def _weigh_features(model: GridModel) -> None:
    """Let the features that matter to the trains count more in the neighbour search."""
    influence = np.mean([train.influence[EFFECT] for train in model.trains], axis=0)
    shares = influence * len(influence) / (influence.sum() + 1e-30)
    shares = np.where(shares < 0.02, 0.0, shares + 0.05)
    cores = cores_of(model.bases)
    metric = np.sqrt(shares[[cores[basis.column] - 1 for basis in model.bases]])
    if len(metric) == len(model.mixer.metric):
        model.mixer.metric[:] = metric  # A new mixer would have to be bound again.
    else:
        model.mixer = model.mixer._replace(metric=metric.astype(np.float32))
