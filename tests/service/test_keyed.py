import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pyarrow.compute as pc
import pytest

from tests.service.support import ANY_PORT, command, examples, training
from tests.support import DEADLINE, cli, needs_ray, wait_until, write_parquet
from tests.training.models.keyed.support import keyed_table, separate_models, states_of, stored_keys


def test_the_routes_pick_the_model_by_key(tmp_path):
    table, db = keyed_table(90, keys=3), str(tmp_path / "m.db")
    models, row = separate_models(table), {"x0": 0.5, "x1": -1.0, "x2": 0.0}
    with training(db, target="y", task="regression", key="sensor") as server:
        server.post("/learn", examples(table))
        assert server.wait_for(rows=90)["learner"]["keys"] == 3
        keys = [1, 1.0, "1", 2, "new", None]
        replies = server.post("/predict", [{"features": row | {"sensor": key}} for key in keys])
    assert stored_keys(db) == states_of(models)
    for reply, key in zip(replies, "1112", strict=False):
        assert reply["prediction"] == pytest.approx(models[key].predict_one(row))
        assert (reply["rows"], reply["known_key"]) == (models[key].n_rows, True)
    for reply in replies[4:]:
        assert (reply["prediction"], reply["rows"], reply["known_key"]) == (None, 0, False)


def test_a_late_label_goes_to_the_key_that_was_asked(tmp_path):
    db = str(tmp_path / "m.db")
    with training(db, target="y", task="regression", key="sensor") as server:
        server.post("/learn", examples(keyed_table(10, keys=1)))
        server.wait_for(rows=10)
        query = {"features": {"sensor": "007", "x0": 1.0}}
        assert not server.post("/predict", query | {"id": "first"})["known_key"]
        server.post("/learn", {"id": "first", "target": 4.0})
        server.wait_for(rows=11)
        assert server.post("/predict", query)["rows"] == 1
    assert sorted(stored_keys(db)) == ["0", "007"]


def test_serve_follows_each_key_to_a_new_snapshot(tmp_path):
    table, db = keyed_table(60, keys=3), tmp_path / "m.db"
    first = table.filter(pc.field("sensor") == 0)
    cli("train", write_parquet(tmp_path / "a.parquet", first), "--key", "sensor", "--db", db)
    with command(tmp_path / "log", "serve", "0", "--db", db, ready="Serving on") as server:

        def rows():
            queries = [{"features": {"sensor": key, "x0": 0.0}} for key in range(3)]
            return [reply["rows"] for reply in server.post("/predict", queries)]

        assert rows() == [len(first), 0, 0]
        cli("resume", write_parquet(tmp_path / "b.parquet", table), "--db", db)
        sensors = table["sensor"].to_pylist()
        wait_until(lambda: rows() == [2 * len(first), sensors.count(1), sensors.count(2)])


@needs_ray
def test_workers_answer_queries_while_they_learn(tmp_path):
    table, db = keyed_table(240, keys=4), tmp_path / "m.db"
    rows, row = examples(table), {"x0": 0.5, "x1": -1.0, "x2": 0.0}
    queries = [{"features": row | {"sensor": key}} for key in range(4)]
    arguments = "train", ANY_PORT, "--target", "y", "--key", "sensor", "--db", db, "--serve", 0
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,  # Short, for sockets.
        command(
            tmp_path / "log", *arguments, "--workers", 2, env=os.environ | {"RAY_TMPDIR": folder}
        ) as server,
        ThreadPoolExecutor(1) as pool,
    ):
        server.post("/learn", rows[:40])
        server.wait_for(rows=40)
        learning = pool.map(partial(server.post, "/learn"), [rows[40:140], rows[140:]])
        seen = [server.post("/predict", queries) for _ in range(5)]
        assert [reply["accepted"] for reply in learning] == [100, 100]
        server.wait_for(rows=240)
        seen.append(server.post("/predict", queries))
        server.process.terminate()
        assert server.process.wait(DEADLINE) == 0
    assert sum(reply["rows"] for reply in seen[-1]) == 240
    for replies in seen:
        for key, reply in enumerate(replies):
            learned = table.filter(pc.field("sensor") == key)[: reply["rows"]]
            expected = separate_models(learned)[str(key)].predict_one(row)
            assert reply["prediction"] == pytest.approx(expected)
    assert stored_keys(db) == states_of(separate_models(table))
