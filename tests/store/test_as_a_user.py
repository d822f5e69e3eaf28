"""The store through `SnapshotStore` and the commands, with real models."""

import os
import pickle
import shutil
from datetime import date
from pathlib import Path

import pytest
import sqlalchemy as sa
from river.preprocessing import StandardScaler

import tnkf_stream
import tnkf_stream_cli
from tests.store.support import WITHOUT_PRIVILEGE, flip_a_bit, run_under
from tests.support import (
    cli,
    cli_error,
    cli_process,
    regression_table,
    stored,
    wait_until,
    write_parquet,
)
from tnkf_stream import SnapshotStore, TNKFClassifier, TNKFError, TNKFRegressor
from tnkf_stream.compile_cache import cache_folder
from tnkf_stream.store import tables
from tnkf_stream.store.codec import encode

QUERY = {"x0": 0.3, "x1": -1.0, "x2": 0.0}


@pytest.fixture
def data(tmp_path):
    return write_parquet(tmp_path / "data.parquet", regression_table(60))


def learned(rows=60):
    table, model = regression_table(rows), TNKFRegressor()
    model.learn_many(table.drop_columns("y"), table["y"])
    return model


def test_python_saves_loads_and_lists(db):
    store = SnapshotStore(db, keep=2)
    assert store.list() == []
    model = learned()
    for number in (1, 2, 3):
        assert store.save(model, "a") == number
        before = model.predict_one(QUERY)
        model.learn_one(QUERY, 5.0)
    assert [(each.model, each.id, each.rows) for each in store.list()] == [
        ("a", 2, 61),
        ("a", 3, 62),
    ]
    assert store.list("b") == []
    assert store.load("a", snapshot=2).n_rows == 61
    loaded = store.load("a")
    assert loaded.predict_one(QUERY) == before
    loaded.learn_one(QUERY, 5.0)
    pickled = pickle.loads(pickle.dumps(model))
    assert encode(loaded.__getstate__()) == encode(pickled.__getstate__())


def test_labels_keep_their_types(path):
    labels = [True, 2, "2", b"2", (1, "a"), date(2024, 1, 1)]
    model, store = TNKFClassifier(), SnapshotStore(path)
    for step, label in enumerate(labels):
        model.learn_one({"x": step}, label)
    store.save(model)
    assert repr(store.load().predict_proba_one({"x": 1})) == repr(model.predict_proba_one({"x": 1}))
    model.learn_one({"x": 9}, range(3))
    with pytest.raises(TNKFError, match="type range"):
        store.save(model)
    with pytest.raises(TNKFError, match="cannot save a str"):
        store.save("name", model)
    assert store.load().n_rows == len(labels)


def test_a_pipeline_is_refused_with_the_way_out(path):
    with pytest.raises(TNKFError, match=r"cannot save a Pipeline.*last step"):
        SnapshotStore(path).save(StandardScaler() | learned())


def test_no_statement_needs_a_sqlite_that_has_returning(path, tmp_path):
    statements = []

    def note(connection, cursor, statement, *details):
        statements.append(statement)

    table = regression_table(20).add_column(0, "shop", [[7, 8] * 10])
    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    try:
        cli("train", write_parquet(tmp_path / "s.parquet", table), "--db", path, "--key", "shop")
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", note)
    assert [each for each in statements if each.startswith("INSERT INTO tnkf_key_states")]
    assert not [each for each in statements if "RETURNING" in each]


def test_python_and_the_commands_share_models(db, data):
    store = SnapshotStore(db)
    store.save(learned(), "python")
    cli("train", data, "--db", db)
    assert store.load().predict_one(QUERY) == store.load("python").predict_one(QUERY)
    scores = [
        cli("score", data, "--db", db, "--model", name, "--json").json["metrics"]
        for name in ("default", "python")
    ]
    assert scores[0] == scores[1]
    assert cli("resume", data, "--db", db, "--model", "python", "--json").json["rows"] == 120


def test_a_model_saved_back_keeps_its_target_and_source(path, data):
    cli("train", data, "--db", path, "--target", "x0", "--ignore", "x2", "--limit", 20)
    model = SnapshotStore(path).load()
    model.learn_one({"x1": 0.0, "y": 1.0}, 0.5)
    SnapshotStore(path).save(model)
    result = cli("resume", "--db", path, "--json").json
    assert (result["rows"], result["target"]) == (61, "x0")

    SnapshotStore(path).save(learned())
    assert "saved from Python" in cli_error("resume", "--db", path)


def test_keyed_models_load_by_key_and_cannot_be_saved_over(path, tmp_path):
    table = regression_table(20).add_column(0, "shop", [[7, 8] * 10])
    cli("train", write_parquet(tmp_path / "shops.parquet", table), "--db", path, "--key", "shop")
    store = SnapshotStore(path)
    assert [store.load(key=key).n_rows for key in ("7", " 7.0", 7.0)] == [10] * 3
    for mistake, message in [
        (store.load, "pass key="),
        (lambda: store.load(key="9"), "no key '9'"),
        (lambda: store.save(learned()), "another name"),
    ]:
        with pytest.raises(TNKFError, match=message):
            mistake()


def test_resume_after_damage_gives_the_unbroken_model(db, data):
    cli("train", data, "--db", db, "--snapshot-every", 20)
    unbroken = stored(db)
    flip_a_bit(db, tables.snapshot_parts, snapshot=SnapshotStore(db).list()[-1].id)
    result = cli("resume", "--db", db)
    assert "is damaged" in result.err
    assert stored(db) == unbroken


def test_an_exported_model_resumes_where_it_is_imported(db, data, tmp_path):
    home, exported = tmp_path / "home.db", tmp_path / "exported.db"
    cli("train", data, "--db", home, "--model", "a", "--limit", 30)
    cli("train", data, "--db", home, "--model", "whole")
    cli("export", exported, "--db", home, "--model", "a")
    cli("import", exported, "--db", db, "--as", "b")
    cli("resume", "--db", db, "--model", "b")
    assert stored(db, "b") == stored(home, "whole")

    assert "--model ('a', 'whole')" in cli_error("import", home, "--db", db)
    assert "or --as" in cli_error("import", exported, "--db", db, "--as", "b")
    assert "not a tnkf-stream store" in cli_error("import", data, "--db", db)
    assert "not a tnkf-stream store" in cli_error("export", data, "--db", db, "--model", "b")
    cli("import", home, "--db", db, "--model", "a", "--as", "b", "--overwrite")
    assert SnapshotStore(db).load("b").n_rows == 30


def test_queries_work_while_training_writes(path, data, tmp_path):
    long = write_parquet(tmp_path / "long.parquet", regression_table(200_000))
    with cli_process("train", long, "--db", path, "--snapshot-every", 10, "--quiet") as training:
        wait_until(lambda: any(each.rows for each in SnapshotStore(path).list()))
        first = cli("info", "--db", path, "--json").json["rows"]
        assert cli("score", data, "--db", path, "--json").json["rows"] == 60
        cli("predict", data, "--db", path, "-o", tmp_path / "predictions.csv")
        cli("export", tmp_path / "exported.db", "--db", path)
        wait_until(lambda: cli("info", "--db", path, "--json").json["rows"] > first)
        assert training.poll() is None


@pytest.mark.slow
def test_a_read_only_install_with_no_home_answers_from_a_read_only_store(data, tmp_path):
    frozen = tmp_path / "frozen"
    for package in (tnkf_stream, tnkf_stream_cli):
        source, caches = Path(package.__file__).parent, shutil.ignore_patterns("__pycache__")
        shutil.copytree(source, frozen / package.__name__, ignore=caches)
    db = frozen / "store.db"
    cli("train", data, "--db", db)
    expected = cli("predict", data, "--db", db).out.splitlines()
    shutil.copytree(
        cache_folder(), frozen / "cache" / "tnkf-stream", ignore=shutil.ignore_patterns("draft-*")
    )
    before = sorted(frozen.rglob("*"))
    for each in [frozen, *before]:
        each.chmod(0o555)
    script = """
import sys
from tnkf_stream import compile_cache
from tnkf_stream_cli import main
data, db = sys.argv[1:]
print(main.__file__)
for command in (["predict", data], ["score", data], ["info"], ["snapshots"]):
    assert main.execute([*command, "--db", db]) == 0
assert main.execute(["resume", "--db", db]) == 1
assert not compile_cache.announce_compiling.cache_info().currsize, "the warm cache was missed"
"""
    environment = {"PATH": os.environ["PATH"], "HOME": str(frozen / "no-home")}
    environment["NUMBA_CACHE_DIR"] = str(frozen / "cache")
    lines = run_under(WITHOUT_PRIVILEGE, script, data, db, cwd=frozen, env=environment)
    assert lines[0] == str(frozen / "tnkf_stream_cli" / "main.py")
    assert lines[1 : 1 + len(expected)] == expected
    assert sorted(frozen.rglob("*")) == before
