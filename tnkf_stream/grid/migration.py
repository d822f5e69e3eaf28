"""Turns the state of release 0.1.0 into today's.

That model becomes the running one, and gives the same answers until it learns more. Its window
starts the memory, from which a lasting model is soon fitted.
"""

import math

import numpy as np

from tnkf_stream.arrays import Floats, State
from tnkf_stream.features.moments import OWN_CLOCK
from tnkf_stream.features.values import column_of
from tnkf_stream.grid.bases.basis import WORD, Basis
from tnkf_stream.grid.bases.schema import Column, hashed
from tnkf_stream.grid.columns import set_columns
from tnkf_stream.grid.filter.layout import Layout
from tnkf_stream.grid.filter.outliers import new_tails
from tnkf_stream.grid.filter.simd import aligned
from tnkf_stream.grid.filter.sparse_upkeep import with_train
from tnkf_stream.grid.filter.state import Train
from tnkf_stream.grid.filter.weights import tally_of
from tnkf_stream.grid.horizon.bands import LOWEST, SOFTENING
from tnkf_stream.grid.horizon.recent import new_recent
from tnkf_stream.grid.horizon.spread import gaussian_summary
from tnkf_stream.grid.model import GridModel, new_model
from tnkf_stream.grid.readout.mixer import NOVEL
from tnkf_stream.grid.readout.window import Neighbourhood, Window, new_window
from tnkf_stream.grid.refitting import keep_latest
from tnkf_stream.grid.settings import TARGET, WEIGHT, GridSettings

# Two counts of large errors, which `Train.tails` replaces.
_DROPPED_SCALARS = [3, 4]


def from_first_release(settings: GridSettings, state: State) -> GridModel:
    model, names = new_model(settings), state["names"]
    set_columns(
        model,
        [
            Column(name, words is not None)
            for name, words in zip(names, state["vocabularies"], strict=True)
        ],
    )
    for name in ("n_rows", "n_classes", "n_planned", "age", "centre", "scale", "flat"):
        setattr(model, name, state[name])
    model.schema.zones = {column_of(name): OWN_CLOCK for name in names if column_of(name) != name}
    model.bases = [Basis(**_copied(basis)) for basis in state["bases"]]
    model.limits, model.layout = state["limits"].copy(), Layout(**_copied(state["layout"]))
    model.trains = [_train(_copied(train)) for train in state["trains"]]
    for _ in model.trains[1:]:
        model.effects = with_train(model.effects, mirrors_first=False)
    model.recent = new_recent(-1, np.empty(0), max(model.n_classes, 1))
    model.window = _window(_copied(state["window"]), state["mixer"]["metric"], model.n_classes)
    _hash_words(model, state["vocabularies"])
    _take_over_mixer(model, state["mixer"])
    if len(rows := model.latest_rows(model.age)):
        model.tally = tally_of(float(rows[:, WEIGHT].mean()))
        model.running_since = model.n_rows - model.age
        model.last_refit = model.lasting_since = model.memory.n_offered = model.n_rows - len(rows)
        keep_latest(model)
        model.bands.scalars[LOWEST] = -math.inf if (rows[:, TARGET] < 0).any() else math.inf
    return model


def _copied(fields: State) -> State:
    return {
        name: value.copy() if isinstance(value, np.ndarray) else value
        for name, value in fields.items()
    }


def _train(old: State) -> Train:
    scalars = np.append(np.delete(old["scalars"], _DROPPED_SCALARS), [0.0, 0.0, 1.0, 0.0, 0.0])
    past = np.empty((0, old["vectors"].shape[1]))
    return Train(
        old["vectors"],
        aligned(old["upper"]),
        old["noise"],
        old["influence"],
        scalars,
        new_tails(),
        past,
    )


def _window(old: State, metric: Floats, n_classes: int) -> Window:
    rows = np.ascontiguousarray(np.insert(old["rows"], [TARGET, TARGET], np.nan, axis=1))
    weights = np.ones(len(rows), np.float32)
    near = Neighbourhood(
        rows[:, TARGET].copy(),
        weights,
        old["residuals"],
        aligned(old["positions"]),
        metric.astype(np.float32),
    )
    return new_window(rows, near, n_classes)


def _hash_words(model: GridModel, vocabularies: list[list[str] | None]) -> None:
    """Put each word's hash in place of its number in the vocabulary."""
    for column, words in enumerate(vocabularies):
        if words is not None:
            name, codes = model.schema.columns[column].name, model.window.rows[:, column]
            keys = np.array([*(hashed(name, word) for word in words), np.nan])
            codes[:] = keys[np.nan_to_num(codes, nan=-1).astype(np.int64)]
            for basis in model.bases:
                if basis.column == column and basis.kind == WORD:
                    basis.knots = keys[basis.knots.astype(np.int64)]
            model.schema.note_words(name, words)


def _take_over_mixer(model: GridModel, old: State) -> None:
    (weights, _, curvature, seen), size = model.corrector.mixers, len(old["mix"])
    weights[:, :size], curvature[NOVEL, :size, :size] = old["mix"], np.tril(old["curvature"])
    seen[NOVEL], usual_distance, log_spread = old["scalars"]
    model.corrector.distances[:] = seen[NOVEL], usual_distance
    model.bands.summaries[:] = gaussian_summary(math.exp(log_spread))
    model.bands.scalars[SOFTENING] = 0.0
