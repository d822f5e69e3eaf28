import json

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from tests.support import classification_table, cli, cli_error, write_parquet
from tests.training.models.keyed.support import keyed_table, separate_models, states_of, stored_keys
from tnkf_stream import SnapshotStore, TNKFClassifier
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.training.models.keyed import model as keyed

TABLE = keyed_table(300, keys=4)


@pytest.fixture(scope="module")
def models():
    return separate_models(TABLE)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keyed")
    data = write_parquet(folder / "data.parquet", TABLE)
    report = cli("train", data, "--key", "sensor", "--db", folder / "m.db", "--json").json
    return folder / "m.db", report


def test_each_key_gets_the_model_that_its_rows_alone_would_give(trained, models):
    db, report = trained
    assert stored_keys(db) == states_of(models)
    assert (report["rows"], report["key"], report["learner"]["keys"]) == (300, "sensor", 4)


@pytest.mark.usefixtures("large_learners")
def test_eviction_snapshots_and_resuming_change_nothing(trained, tmp_path):
    data, db = write_parquet(tmp_path / "data.parquet", TABLE), tmp_path / "m.db"
    tight = "--db", db, "--memory-mb", 1, "--snapshot-every", 37
    cli("train", data, "--key", "sensor", "--limit", 130, *tight)
    report = cli("resume", *tight, "--json").json
    assert stored_keys(db) == stored_keys(trained[0])
    assert report["metrics"] == trained[1]["metrics"]
    assert report["learner"] == trained[1]["learner"]


def test_resuming_an_older_snapshot_takes_every_key_back(trained, tmp_path):
    data, db = write_parquet(tmp_path / "data.parquet", TABLE), tmp_path / "m.db"
    cli("train", data, "--key", "sensor", "--db", db, "--snapshot-every", 100, "--keep", 9)
    with ModelReader(db) as reader:
        older = next(info.id for info in reader.snapshots() if info.rows == 100)
    cli("resume", "--db", db, "--snapshot", older)
    assert stored_keys(db) == stored_keys(trained[0])


def test_a_key_is_the_same_in_every_format(trained, tmp_path):
    db = tmp_path / "m.db"
    cli("train", write_parquet(tmp_path / "a.parquet", TABLE[:100]), "--key", "sensor", "--db", db)
    floats = [row | {"sensor": float(row["sensor"])} for row in TABLE[100:200].to_pylist()]
    (tmp_path / "b.jsonl").write_text("".join(json.dumps(row) + "\n" for row in floats))
    cli("resume", tmp_path / "b.jsonl", "--db", db)
    pa.csv.write_csv(TABLE[200:], tmp_path / "c.csv")
    cli("resume", tmp_path / "c.csv", "--db", db)
    assert stored_keys(db) == stored_keys(trained[0])


def test_csv_keys_keep_their_digits(tmp_path):
    keys = ["007", "7", "9007199254740992", "9007199254740993"]
    lines = [f"{key},{row},{row / 3}" for row in range(3) for key in keys]
    (tmp_path / "a.csv").write_text("\n".join(["shop,x,y", *lines]))
    cli("train", tmp_path / "a.csv", "--key", "shop", "--db", tmp_path / "m.db")
    assert sorted(stored_keys(tmp_path / "m.db")) == keys


def test_rows_without_a_key_are_skipped_and_counted(tmp_path):
    table = TABLE[:6].set_column(0, "sensor", pa.array(["a", None, "a", "", "b", "a"]))
    data = write_parquet(tmp_path / "data.parquet", table)
    report = cli("train", data, "--key", "sensor", "--db", tmp_path / "m.db", "--json").json
    assert (report["rows"], report["skipped"], report["learner"]["keys"]) == (4, 2, 2)
    assert report["first_skipped"][0]["where"].endswith("row 2")
    assert "key is missing" in report["first_skipped"][0]["reason"]


def test_predict_picks_the_model_and_marks_unseen_keys(trained, models, tmp_path):
    queries = TABLE[:4].drop_columns("y").set_column(0, "sensor", pa.array(["3", "9", None, "0.0"]))
    data = write_parquet(tmp_path / "q.parquet", queries)
    cli("predict", data, "--db", trained[0], "-o", tmp_path / "out.parquet")
    out = pq.read_table(tmp_path / "out.parquet").to_pydict()
    rows = queries.drop_columns("sensor").to_pylist()
    expected = [models["3"].predict_one(rows[0]), None, None, models["0"].predict_one(rows[3])]
    assert out["prediction"] == expected
    assert out["known_key"] == [True, False, False, True]
    assert out["sensor"] == ["3", "9", None, "0.0"]


@pytest.mark.usefixtures("large_learners")
def test_score_skips_unseen_keys(trained, tmp_path):
    table = keyed_table(200, keys=5, seed=7)
    data = write_parquet(tmp_path / "test.parquet", table)
    report = cli("score", data, "--db", trained[0], "--memory-mb", 1, "--json").json
    unseen = table["sensor"].to_pylist().count(4)
    assert (report["rows"], report["skipped"]) == (200 - unseen, unseen)
    assert report["metrics"]["rmse"] < 2  # The keys' levels lie 10 apart.


@pytest.mark.parametrize("command", ["score", "predict"])
def test_a_file_without_the_key_column_is_refused(trained, tmp_path, command):
    data = write_parquet(tmp_path / "test.parquet", TABLE.drop_columns("sensor"))
    assert "sensor" in cli_error(command, data, "--db", trained[0])


def test_info_and_python_reach_one_key(trained, models):
    db = trained[0]
    assert cli("info", "--db", db, "--json").json["columns"] == dict.fromkeys(
        ["x0", "x1", "x2"], "number"
    )
    one = cli("info", "--db", db, "--key", "2.0", "--json").json
    assert one["learner"]["rows"] == models["2"].n_rows
    assert "never seen the key '9'" in cli_error("info", "--db", db, "--key", 9)
    assert states_of({"2": SnapshotStore(db).load(key="2")}) == states_of({"2": models["2"]})


def test_keys_with_different_classes_share_one_set_of_columns(tmp_path):
    first = classification_table(60, labels=("cold", "warm"))
    second = classification_table(60, seed=1, labels=("warm", "hot"))
    table = pa.concat_tables([first, second]).add_column(0, "room", [["a"] * 60 + ["b"] * 60])
    data, db = write_parquet(tmp_path / "data.parquet", table), tmp_path / "m.db"
    cli("train", data, "--key", "room", "--db", db)
    models = separate_models(table, TNKFClassifier)
    assert stored_keys(db) == states_of(models)

    only_b = write_parquet(tmp_path / "b.parquet", table[60:])
    cli("predict", only_b, "--db", db, "-o", tmp_path / "out.parquet")
    out = pq.read_table(tmp_path / "out.parquet")
    expected = models["b"].predict_proba_many(second.drop_columns("label"))
    assert out["probability_hot"].equals(expected["hot"])
    assert not np.any(out["probability_cold"])


def test_classes_are_capped_over_all_keys(tmp_path, monkeypatch):
    monkeypatch.setattr(keyed, "MAX_CLASSES", 2)
    table = pa.table({"k": list("abcab"), "x": [1.0, 2, 3, 4, 5], "y": list("pqrrp")})
    data, db = write_parquet(tmp_path / "data.parquet", table), tmp_path / "m.db"
    report = cli("train", data, "--key", "k", "--db", db, "--json").json
    assert (report["rows"], report["skipped"], report["learner"]["keys"]) == (3, 2, 2)
    assert sorted(stored_keys(db)) == ["a", "b"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--key", "censor"], "did you mean 'sensor'"),
        (["--key", "sensor", "--target", "sensor"], "different columns"),
        (["--key", "sensor", "--solver", "dual"], "--key applies only"),
        (["--memory-mb", 5], "--key"),
    ],
)
def test_wrong_options_are_explained(tmp_path, options, cause):
    data = write_parquet(tmp_path / "data.parquet", TABLE)
    assert cause in cli_error("train", data, "--db", tmp_path / "m.db", *options)


@pytest.mark.parametrize("rooms", [[2, "5+"], ["5+", 2]])
@pytest.mark.parametrize("first", [1, 2])
def test_a_column_of_numbers_and_words_is_a_number_in_any_order(tmp_path, rooms, first):
    rows = [{"k": "a", "rooms": value, "town": "x", "y": 0.5} for value in rooms]
    (tmp_path / "d.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    db = "--db", tmp_path / "m.db"
    cli("train", tmp_path / "d.jsonl", "--key", "k", "--target", "y", "--limit", first, *db)
    cli("resume", *db)
    assert cli("info", "--json", *db).json["columns"] == {"rooms": "number", "town": "category"}
