"""Keyed streams for the tests, and ways to look at what a run stored."""

import numpy as np
import pyarrow as pa

from tests.support import regression_table
from tnkf_stream import TNKFRegressor
from tnkf_stream.store.codec import encode
from tnkf_stream.store.reader import ModelReader


def keyed_table(rows=600, keys=5, seed=0):
    """The columns sensor, x0, x1, x2 and y. Each sensor adds ten times its number to y."""
    table = regression_table(rows, seed)
    sensors = np.random.default_rng(seed + 1).integers(keys, size=rows)
    table = table.set_column(3, "y", pa.array(table["y"].to_numpy() + 10 * sensors))
    return table.add_column(0, "sensor", pa.array(sensors))


def stored_keys(db, snapshot=None):
    """Return each key's estimator state as bytes, to compare models bit for bit."""
    with ModelReader(db) as reader:
        keys = reader.keys(reader.load(snapshot))
        return {info.key: encode(keys.read(info.key).estimator) for info in keys.describe()}


def separate_models(table, kind=TNKFRegressor, **settings):
    """Train an estimator on each key's rows, with none of the keyed machinery."""
    key, target = table.column_names[0], table.column_names[-1]
    models = {}
    for value in table[key].unique().to_pylist():
        rows = table.filter(np.array(table[key].to_pylist()) == value)
        models[str(value)] = model = kind(**settings)
        model.learn_many(rows.drop_columns([key, target]), rows[target])
    return models


def states_of(models):
    return {key: encode(model.__getstate__()) for key, model in models.items()}
