"""One stream gives one model, bit for bit, however it is delivered."""

import copy
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from tests.grid.streams import messy_rows
from tnkf_stream import TNKFClassifier, TNKFRegressor
from tnkf_stream.features.table import Table
from tnkf_stream.grid.filter.step import run_train
from tnkf_stream.grid.inputs.lookup import evaluate
from tnkf_stream.grid.lasting import lookahead
from tnkf_stream.grid.stack.rows import read_rows
from tnkf_stream.grid.stages import run_row, run_rows

ROWS, NUMBERS = map(list, zip(*messy_rows(1100), strict=True))
LABELS = [("late", 3) if i > 800 and y > 4 else bool(y > 2.8) for i, y in enumerate(NUMBERS)]
CASES = [(TNKFRegressor, NUMBERS), (TNKFClassifier, LABELS)]


def assert_same(first, second):
    np.testing.assert_equal(first.__getstate__(), second.__getstate__())


@pytest.mark.parametrize(("kind", "targets"), CASES)
@pytest.mark.parametrize("size", [7, 333])
def test_batches_queries_and_copies_change_nothing(kind, targets, size):
    whole, parted = kind(), kind()
    expected = whole._learn_table(Table.from_rows(ROWS), targets)
    variances = []
    for start in range(0, len(ROWS), size):
        table = Table.from_rows(ROWS[start : start + size])
        parted._predict_table(table)
        forecast = parted._learn_table(table, targets[start : start + size])
        variances += forecast.variance.reshape(table.n_rows, -1)[:, 0].tolist()
        parted = pickle.loads(pickle.dumps(parted))
    assert_same(whole, parted)
    assert variances == expected.variance.reshape(len(ROWS), -1)[:, 0].tolist()


@pytest.mark.parametrize(("kind", "targets"), CASES)
def test_one_row_at_a_time_in_any_key_order_is_the_same(kind, targets):
    whole, single = kind(), kind()
    forecast = whole._learn_table(Table.from_rows(ROWS), targets)
    predictions = []
    for x, y in zip(ROWS, targets, strict=True):
        turned = dict(reversed(x.items()))
        predictions.append(single.predict_one(turned))
        single.learn_one(turned, y)
    assert_same(whole, single)
    assert predictions == (forecast.predicted() if kind is TNKFClassifier else list(forecast.mean))


@pytest.mark.parametrize(("kind", "targets"), CASES)
def test_consulting_ahead_on_another_core_changes_nothing(kind, targets, monkeypatch):
    models, started, in_background = [kind(), kind()], [], lookahead.in_background
    monkeypatch.setattr(
        lookahead, "in_background", lambda work: started.append(work) or in_background(work)
    )
    for has_core, model in enumerate(models):
        monkeypatch.setattr(lookahead, "has_spare_core", lambda has_core=has_core: has_core)
        for rows in (slice(401), slice(401, None), slice(None)):
            model.learn_many(ROWS[rows], targets[rows])
        assert bool(started) == has_core
    assert_same(*models)


def test_a_large_query_equals_single_ones():
    model = TNKFRegressor()
    model.learn_many(ROWS, NUMBERS)
    many = model._predict_table(Table.from_rows(ROWS))
    for row in range(0, len(ROWS), 37):
        assert model._moments_one(ROWS[row]) == (many.mean[row], many.variance[row])


def test_a_copy_shares_nothing_and_a_seed_matters():
    model, other = TNKFRegressor(), TNKFRegressor(seed=1)
    for each in (model, other):
        each.learn_many(ROWS[:200], NUMBERS[:200])
    assert model.predict_one(ROWS[0]) != other.predict_one(ROWS[0])
    before = model.__getstate__()
    copy.deepcopy(model).learn_many(ROWS[200:300], NUMBERS[200:300])
    np.testing.assert_equal(model.__getstate__(), before)


def test_no_stream_makes_the_filter_compile_again():
    for kind, targets in CASES:
        model = kind()
        model.learn_many(ROWS, targets)
        for each in (model, copy.deepcopy(model)):
            each.learn_one({"a": 1}, targets[0])
            each._predict_table(Table.from_rows(ROWS))
    units = run_row, run_rows, run_train, evaluate, read_rows
    assert [len(unit.signatures) for unit in units] == [1] * len(units)


def test_the_number_of_blas_threads_changes_no_bit():
    # A rough effect and a trend make for the largest matrices that choosing bases involves.
    script = """
import hashlib, pickle, numpy as np
from tnkf_stream import TNKFRegressor
x = np.random.default_rng(0).uniform(size=(2100, 2))
x[:, 1] += np.arange(2100) / 300
model = TNKFRegressor()
model.learn_many(x, np.sin(40 * x[:, 0]) + x[:, 1])
print(hashlib.sha256(pickle.dumps(model)).hexdigest())
"""
    digests = {
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"OPENBLAS_NUM_THREADS": threads}
        )
        for threads in ("1", "2")
    }
    assert len(digests) == 1
