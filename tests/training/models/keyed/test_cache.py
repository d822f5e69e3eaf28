import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest

from tests.support import DEADLINE, wait_until
from tests.training.models.keyed.support import keyed_table, stored_keys
from tnkf_stream import TNKFRegressor
from tnkf_stream.errors import StoreError
from tnkf_stream.features.table import Table
from tnkf_stream.store.keys import KeyWriter
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.models.keyed.model import open_keyed
from tnkf_stream.training.models.keyed.placement import Placement

SMALL = {"rank": 2, "n_basis": 4}


@pytest.fixture
def writer(tmp_path):
    with ModelWriter(tmp_path / "m.db", mode="new") as opened:
        yield opened


@pytest.fixture
def model(writer):
    opened = open_keyed(TNKFRegressor(**SMALL), writer, None, None, Placement(memory_mb=1))
    yield opened
    opened.close()


def features(table):
    return Table.from_arrow(table.select(["x0", "x1", "x2"]))


def learn(model, table):
    return model.learn(features(table), table["y"].to_numpy(), table["sensor"].combine_chunks())


def save(model, writer):
    prepared = model.prepare()
    writer.save(None, prepared.state, rows=model.n_rows, kind=prepared.kind, keys=prepared.keys)
    return set(prepared.keys)


def test_memory_stays_within_the_budget_and_holds_the_recent_keys(model):
    cache = model._shard.cache
    table = keyed_table(5, keys=1)
    for key in range(60):
        learn(model, table.set_column(0, "sensor", pa.array([key] * 5)))
        model.predict(Table(1), pa.array([0]))
        assert sum(entry.learner._memory_bytes for entry in cache._entries.values()) <= 2**20
    assert ["0" in cache, "1" in cache, "59" in cache] == [True, False, True]
    assert model.predict(Table(1), pa.array([1])).rows.tolist() == [5]


def test_a_batch_with_more_keys_than_fit_loads_none_twice(model, monkeypatch):
    table = keyed_table(400, keys=80)
    learn(model, table)
    cached = set(model._shard.cache._entries)
    loaded, read = [], KeyWriter.read
    monkeypatch.setattr(KeyWriter, "read", lambda self, key: loaded.append(key) or read(self, key))
    model.predict(features(table), table["sensor"].combine_chunks())
    assert loaded
    assert sorted(loaded) == sorted(set(map(str, table["sensor"].to_pylist())) - cached)


def test_a_snapshot_writes_only_the_models_that_changed(model, writer):
    table = keyed_table(30, keys=3)
    learn(model, table)
    assert save(model, writer) == {"0", "1", "2"}
    model.predict(features(table), table["sensor"].combine_chunks())
    learn(model, table[:1])
    assert save(model, writer) == {str(table["sensor"][0])}
    assert save(model, writer) == set()


def test_evicted_models_are_not_seen_before_their_snapshot(model, writer, tmp_path):
    learn(model, keyed_table(10, keys=2))
    save(model, writer)
    before = stored_keys(tmp_path / "m.db")
    learn(model, keyed_table(400, keys=80))
    assert "0" not in model._shard.cache
    assert stored_keys(tmp_path / "m.db") == before


def test_a_refused_row_harms_no_other_and_makes_no_key(model, writer):
    table = Table.from_rows([{"x": float(row)} for row in range(4)])
    answer = model.learn(table, np.array([0, np.inf, 2, np.inf]), pa.array(["a", "a", "a", "b"]))
    assert sorted(answer.refused) == [1, 3]
    assert (model.n_rows, model.n_keys, save(model, writer)) == (2, 1, {"a"})


def test_keys_in_memory_are_answered_while_training_waits_for_the_store(model, monkeypatch):
    learn(model, keyed_table(400, keys=80))
    cache, write = model._shard.cache, KeyWriter.write
    inside, outside = (next(k for k in range(80) if (str(k) in cache) == is_in) for is_in in (1, 0))
    expected = model.predict(Table(1), pa.array([inside])).forecast.mean
    stuck, back = threading.Event(), threading.Event()
    monkeypatch.setattr("tnkf_stream.training.models.keyed.cache.PATIENCE_SECONDS", 0.01)

    def stuck_write(writer, states):
        stuck.set()
        back.wait()
        write(writer, states)

    monkeypatch.setattr(KeyWriter, "write", stuck_write)
    with ThreadPoolExecutor(2) as pool:
        snapshot = pool.submit(model.prepare)
        try:
            assert stuck.wait(DEADLINE)
            answer = pool.submit(model.predict, Table(1), pa.array([inside])).result(DEADLINE)
            assert answer.forecast.mean == expected
            with pytest.raises(StoreError, match="does not answer"):
                pool.submit(model.predict, Table(1), pa.array([outside])).result(DEADLINE)
        finally:
            back.set()
    assert str(inside) in snapshot.result().keys


@pytest.mark.usefixtures("large_learners")
def test_queries_during_training_come_from_whole_states(model):
    table = keyed_table(900, keys=6)
    probe, keys = {"x0": 0.3, "x1": -0.2, "x2": 0.1}, pa.array(range(6))
    seen, done = set(), threading.Event()

    def ask():
        while not done.is_set():
            answer = model.view().predict(Table.from_rows([probe] * 6), keys)
            for key in np.flatnonzero(answer.known).tolist():
                seen.add((key, int(answer.rows[key]), float(answer.forecast.mean[key])))
            done.wait(0.002)

    learn(model, table[:60])
    asker = threading.Thread(target=ask, daemon=True)
    asker.start()
    for start in range(60, 900, 60):
        before = len(seen)
        learn(model, table[start : start + 60])
        wait_until(lambda before=before: len(seen) > before)
    done.set()
    asker.join()

    truths, alone = set(), [TNKFRegressor(**SMALL) for _ in range(6)]
    for row in table.to_pylist():
        key, target = row.pop("sensor"), row.pop("y")
        alone[key].learn_one(row, target)
        truths.add((key, alone[key].n_rows, alone[key].predict_one(probe)))
    assert len(seen) >= 14
    assert seen <= truths
