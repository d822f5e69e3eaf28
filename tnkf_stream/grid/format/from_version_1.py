"""Turns the state of release 0.1.0 into today's.

That model becomes the running one, and gives the same answers until it learns more. Its window
starts the reservoir, from which a lasting model is soon fitted.
"""

import math
from copy import deepcopy

import numpy as np

from tnkf_stream.arrays import Floats, State
from tnkf_stream.features.moments import OWN_CLOCK
from tnkf_stream.features.values import column_of
from tnkf_stream.grid.filter.layout import Layout
from tnkf_stream.grid.filter.sparse_upkeep import new_effects, with_columns
from tnkf_stream.grid.filter.state import PRESENCE, Train, empty_train
from tnkf_stream.grid.filter.weights import tally_of
from tnkf_stream.grid.history.model import History
from tnkf_stream.grid.inputs.basis import WORD, Basis
from tnkf_stream.grid.inputs.clock import Clock
from tnkf_stream.grid.inputs.schema import Column, Schema, hashed
from tnkf_stream.grid.kernels.records import new_records
from tnkf_stream.grid.kernels.regression import NOVEL
from tnkf_stream.grid.kernels.simd import aligned
from tnkf_stream.grid.lasting.model import LastingModel
from tnkf_stream.grid.lasting.reservoir import Reservoir
from tnkf_stream.grid.model import GridModel
from tnkf_stream.grid.running.model import RunningModel
from tnkf_stream.grid.running.window import Neighbourhood, Spacing, Window
from tnkf_stream.grid.settings import TARGET, WEIGHT, GridSettings
from tnkf_stream.grid.stack.model import Stack

_TRAIN = (
    "steps log_noise recent_error - - log_level_rate last_surprise log_slow_fade momentum_square "
    "recent_surprise fade faded_since_prior cursor wild_share sign"
)
_KEPT = ("limits", "n_rows", "n_classes", "n_planned", "age", "centre", "scale", "flat")


def from_version_1(settings: GridSettings, state: State) -> GridModel:
    old, names = deepcopy(state), state["names"]
    holds_words = [words is not None for words in old["vocabularies"]]
    zones = {column_of(name): OWN_CLOCK for name in names if column_of(name) != name}
    schema = Schema(list(map(Column, names, holds_words)), zones=zones)
    trains = [_train(train, classifies=settings.classifies) for train in old["trains"]]
    effects = new_effects(len(trains))
    _hash_words(schema, old)
    running = RunningModel(
        settings,
        Layout(**old["layout"]),
        trains,
        [Basis(**basis) for basis in old["bases"]],
        effects=with_columns(effects, np.full(len(names), -1), np.flatnonzero(holds_words)),
        window=_window(old["window"], old["mixer"]),
        since=old["n_rows"] - old["age"],
        **{name: old[name] for name in _KEPT},
    )
    if len(rows := running.latest_rows(running.age)):
        running.tally = tally_of(float(rows[:, WEIGHT].mean()))
    first = running.n_rows - len(rows)
    lasting = LastingModel(settings, Reservoir(n_offered=first), since=first, last_refit=first)
    lasting.keep(running.latest_rows, running.n_rows, len(trains))
    stack = _stack(running, old["mixer"], rows[:, TARGET])
    return GridModel(settings, schema, Clock(), running, lasting, stack, History(settings))


def _train(old: State, *, classifies: bool) -> Train:
    train, past = empty_train(), np.empty((0, old["vectors"].shape[1]))
    for name, value in zip(_TRAIN.split(), old["scalars"], strict=True):
        if name in train.status.dtype.names:
            train.status[name] = value
    if classifies:  # Missing features did not soften probabilities then.
        old["influence"][PRESENCE] = 0
    arrays = {name: old[name] for name in ("vectors", "noise", "influence")}
    return train._replace(upper=aligned(old["upper"]), past=past, **arrays)


def _window(old: State, mixer: State) -> Window:
    rows = np.ascontiguousarray(np.insert(old["rows"], [TARGET, TARGET], np.nan, axis=1))
    known = rows[:, TARGET].copy(), np.ones(len(rows), np.float32), old["residuals"]
    near = Neighbourhood(*known, aligned(old["positions"]), mixer["metric"].astype(np.float32))
    spacing = new_records(Spacing)
    spacing["seen"], spacing["usual"], _ = mixer["scalars"]
    return Window(rows, near, spacing)


def _hash_words(schema: Schema, old: State) -> None:
    """Put each word's hash in place of its number in the vocabulary."""
    for column, words in enumerate(old["vocabularies"]):
        if words is not None:
            name, codes = schema.columns[column].name, old["window"]["rows"][:, column]
            keys = np.array([*(hashed(name, word) for word in words), np.nan])
            codes[:] = keys[np.nan_to_num(codes, nan=-1).astype(np.int64)]
            for basis in old["bases"]:
                if basis["column"] == column and basis["kind"] == WORD:
                    basis["knots"] = keys[basis["knots"].astype(np.int64)]
            schema.note_words(name, words)


def _stack(running: RunningModel, old: State, targets: Floats) -> Stack:
    stack = Stack.new(classifies=running.settings.classifies)
    stack.on_class_added(max(running.n_classes, 1))
    stack.on_grown(len(running.window.rows), 0)
    (weights, _, curvature, seen), size = stack.running_weights, len(old["mix"])
    weights[:, :size], curvature[NOVEL, :size, :size] = old["mix"], np.tril(old["curvature"])
    seen[NOVEL], _, log_spread = old["scalars"]
    summaries = stack.bands.calibration.summaries
    summaries["gaussian_factor"] = math.exp(log_spread)
    summaries["quantiles"] *= math.exp(log_spread / 2)
    status = stack.bands.status
    status["lowest"], status["highest"] = targets.min(initial=np.inf), targets.max(initial=-np.inf)
    status["n_nonnegative"] = -np.inf if (targets < 0).any() else 0
    return stack
