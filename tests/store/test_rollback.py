"""Undoing bad data, and exporting the model as it was before."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.service.support import exchange, lines, training
from tests.store.support import behind_its_back, flip_a_bit
from tests.support import cli, cli_error, regression_table, stored, write_parquet
from tnkf_stream import SnapshotStore, StreamClient
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.sockets.inbox import PendingBatch
from tnkf_stream.store import tables
from tnkf_stream.store.codec import encode
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.rollback import Tail, replay_notice, tail_after
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.live.entries import to_entry

GOOD, BAD, LATER = (regression_table(n, seed).to_pylist() for seed, n in enumerate((60, 25, 10)))
BAD = [row | {"y": 100 * row["y"]} for row in BAD]


def send(server, rows, producer="meter"):
    with StreamClient(server.address, producer=producer) as client:
        client.send(rows)
    return server.post("/snapshot")


def newest(db):
    return SnapshotStore(db).list()[-1]


@pytest.fixture
def spoiled(db):
    """The id of a good snapshot. After it, 20 bad rows were learned and 5 only journalled."""
    with training(db, target="y") as server:
        send(server, GOOD)
        good = SnapshotStore(db).pin()
        send(server, BAD[:20])
    with ModelWriter(db, mode="resume") as writer:
        batch = Batch(pa.RecordBatch.from_pylist(BAD[20:]))
        writer.journal.append([to_entry(PendingBatch(batch, "meter", 85))])
    return good


def assert_goes_on_as_if_unspoiled(db, tmp_path):
    with training(db, resume=True) as server:
        path = write_parquet(tmp_path / "all.parquet", pa.Table.from_pylist(GOOD + BAD + LATER))
        assert cli("send", path, server.address, "--producer", "meter", "--json").json["rows"] == 10
    with training(tmp_path / "clean.db", target="y") as server:
        send(server, GOOD)
        send(server, LATER)
    assert stored(db) == stored(tmp_path / "clean.db")


def test_a_rollback_drops_saves_and_does_not_take_the_rows_again(db, spoiled, tmp_path, caplog):
    last, saved = newest(db).id, tmp_path / "dropped.parquet"
    result = cli("rollback", "--db", db, "--snapshot", spoiled, "--save-rows", saved, "--json")
    assert result.json == {
        "model": "default",
        "snapshot": last + 1,
        "rows": 60,
        "dropped_rows": 25,
        "dropped_snapshots": [*range(spoiled + 1, last + 1)],
        "saved_rows": 25,
    }
    assert pq.read_table(saved).to_pylist() == BAD
    assert [info.id for info in SnapshotStore(db).list()][-2:] == [spoiled, last + 1]
    assert_goes_on_as_if_unspoiled(db, tmp_path)
    assert "gone" not in caplog.text
    assert not result.err


def test_an_exported_snapshot_brings_none_of_the_later_rows(db, spoiled, tmp_path):
    cli("export", tmp_path / "copy.db", "--db", db, "--snapshot", spoiled)
    assert newest(db).rows == 80
    assert_goes_on_as_if_unspoiled(tmp_path / "copy.db", tmp_path)


def test_what_resume_would_replay_is_known_beforehand(db, spoiled):
    with ModelReader(db) as reader:
        assert tail_after(reader, reader.load()) == Tail(rows=5, gone=0)
        assert "the 25 rows" in replay_notice(reader, reader.load(spoiled))
        cli("rollback", "--db", db, "--snapshot", spoiled)
        assert replay_notice(reader, reader.load()) is None
        assert tail_after(reader, reader.load(spoiled)) == Tail(rows=0, gone=2)


def test_a_rollback_that_cannot_be_done_changes_nothing(db, spoiled, tmp_path):
    before, command = SnapshotStore(db).list(), ("rollback", "--db", db, "--snapshot")
    assert "would drop 25 rows (5 not yet" in cli(*command, spoiled, "--dry-run").err
    assert "has no snapshot 99" in cli_error(*command, 99)
    assert "cannot be written" in cli_error(*command, spoiled, "--save-rows", tmp_path / "a/b.csv")
    with ModelWriter(db, mode="resume"):
        assert "already has a writer" in cli_error(*command, spoiled)
    SnapshotStore(db).pin()
    assert "which is pinned" in cli_error(*command, spoiled)
    assert SnapshotStore(db).list() == before
    with training(db, resume=True) as server:
        assert server.post("/snapshot")["rows"] == 85


def test_rows_of_every_origin_are_saved_under_all_their_columns(path, tmp_path):
    with training(path, target="y") as server:
        send(server, GOOD)
        good = newest(path).id
        server.post("/learn", {"features": {"x0": 1.5}, "target": 7.5})
        exchange(server.address, b"broken\n" + lines({"new": "a", "y": 2.5}))
        # A stop before that row takes one more snapshot, and this writer keeps a short journal.
        server.wait_for(rows=len(GOOD) + 2)
    cli("rollback", "--db", path, "--snapshot", good, "--save-rows", tmp_path / "rows.jsonl")
    saved = [json.loads(line) for line in (tmp_path / "rows.jsonl").read_text().splitlines()]
    assert saved == [{"x0": 1.5, "y": 7.5, "new": None}, {"x0": None, "y": 2.5, "new": "a"}]


def test_a_snapshot_in_the_middle_of_a_batch_keeps_only_its_own_rows(db, spoiled, tmp_path):
    middle = cli("resume", "--db", db, "--limit", 2, "--json").json["snapshot"]
    cli("rollback", "--db", db, "--snapshot", middle, "--save-rows", tmp_path / "rows.parquet")
    assert pq.read_table(tmp_path / "rows.parquet").to_pylist() == BAD[22:]
    with training(db, resume=True) as server:
        assert send(server, LATER)["rows"] == 82 + 10


def test_a_keyed_model_goes_back_key_by_key(db):
    def keyed(rows, *sites):
        return [row | {"site": sites[n % len(sites)]} for n, row in enumerate(rows)]

    def state(site):
        return encode(SnapshotStore(db).load(key=site).__getstate__())

    with training(db, target="y", key="site") as server:
        send(server, keyed(GOOD, "7", "b"))
        good, before = newest(db).id, [state("7.0"), state("b")]
        send(server, keyed(BAD, "7", "new"))
    assert state(7) != before[0]
    assert "Dropped 25 rows" in cli("rollback", "--db", db, "--snapshot", good).err
    assert [state(7), state("b")] == before
    with training(db, resume=True) as server:
        send(server, keyed(LATER, "new"))
    assert SnapshotStore(db).load(key="new").n_rows == 10


def test_a_file_is_read_again_from_the_snapshots_place(path, tmp_path):
    data = write_parquet(tmp_path / "rows.parquet", regression_table(100))
    good = cli("train", data, "--db", path, "--limit", 40, "--json").json["snapshot"]
    cli("resume", "--db", path)
    whole = stored(path)
    command = "rollback", "--db", path, "--snapshot", good
    assert "lacks 60 rows" in cli_error(*command, "--save-rows", tmp_path / "x.csv")
    said = cli(*command).err
    assert "Dropped 60 rows" in said
    assert "place in its file" in said
    assert cli("resume", "--db", path, "--json").json["rows"] == 100
    assert stored(path) == whole


def test_saved_rows_are_never_replaced_by_others(db, spoiled, tmp_path):
    saved = tmp_path / "rows.parquet"
    command = "rollback", "--db", db, "--snapshot", spoiled, "--save-rows", saved
    cli(*command, "--dry-run")
    cli(*command)
    assert "only copy" in cli_error(*command)
    with training(db, resume=True) as server:
        send(server, LATER, "other")
    assert "only copy" in cli_error(*command)
    assert (pq.read_table(saved).to_pylist(), newest(db).rows) == (BAD, 70)
    # The gap that the first rollback left in the journal is no loss.
    assert cli(*command[:-1], tmp_path / "more.csv", "--json").json["saved_rows"] == 10


@pytest.mark.parametrize("fault", ["trimmed", "damaged"])
def test_nothing_is_dropped_unless_all_can_be_saved(db, spoiled, tmp_path, fault):
    with ModelReader(db) as reader:
        first = reader.load(spoiled).journal_position + 1
    if fault == "damaged":
        flip_a_bit(db, tables.journal, position=first)
    else:
        with behind_its_back(db) as connection:
            connection.execute(tables.journal.delete().filter_by(position=first))
    before, saved = SnapshotStore(db).list(), tmp_path / "rows.parquet"
    command = "rollback", "--db", db, "--snapshot", spoiled, "--save-rows", saved
    assert "lacks 20 rows" in cli_error(*command)
    assert (SnapshotStore(db).list(), saved.exists()) == (before, False)
    assert "lacks 20 rows" in cli(*command, "--dry-run").err
    assert pq.read_table(saved).to_pylist() == BAD[20:]


def test_a_dry_run_during_training_saves_rows_with_their_ids(db, tmp_path):
    saved = tmp_path / "rows.parquet"
    with training(db, target="y") as server:
        good = send(server, GOOD)["id"]
        server.post("/predict", {"id": "007", "features": {"x0": 0.5}})
        labels = [{"id": "007"}, {"id": 8, "features": {"x0": 1.5}}, {"features": {"id": "own"}}]
        server.post("/learn", [label | {"target": 2.5} for label in labels])
        cli("rollback", "--db", db, "--snapshot", good, "--dry-run", "--save-rows", saved)
        assert send(server, LATER, "other")["rows"] == 73
    assert pq.read_table(saved).to_pydict() == {
        "_id": ["007", "8", None],
        "x0": [0.5, 1.5, None],
        "y": [2.5] * 3,
        "id": [None, None, "own"],
    }


@pytest.mark.parametrize("command", ["rollback", "export"])
def test_a_dropped_models_predictions_are_not_scored(db, tmp_path, command):
    features = {"x0": 0.5, "x1": 0.5, "x2": 0.5}
    with training(db, target="y") as server:
        good = send(server, GOOD)["id"]
        SnapshotStore(db).pin()
        sound = server.post("/predict", {"id": "sound", "features": features})["prediction"]
        send(server, [row | {"y": 1000} for row in GOOD * 4])
        assert server.post("/predict", {"id": "spoiled", "features": features})["prediction"] > 100
    copy = [tmp_path / "copy.db"] if command == "export" else []
    cli(command, *copy, "--db", db, "--snapshot", good)
    restored = copy[0] if copy else db
    with ModelReader(restored) as reader:
        assert reader.predictions.recall(["sound"])["sound"]["forecast"]["mean"] == sound
    with training(restored, resume=True) as server:
        server.post("/learn", [{"id": name, "target": 1.2} for name in ("sound", "spoiled")])
        status = server.wait_for(rows=62)
        assert status["metrics"]["rmse"] < 3
        server.refusal("/learn", {"id": "spoiled", "target": 1.2}, 404)


def test_the_list_shows_where_the_recent_error_jumps(db, spoiled):
    listed = {each["id"]: each for each in cli("snapshots", "--db", db, "--json").json["snapshots"]}
    good, bad = (listed[each]["recent_metrics"]["rmse"] for each in (spoiled, max(listed)))
    assert good < 3 < 30 < bad
    assert cli("snapshots", "--db", db).out.splitlines()[-1].count("rmse") == 2
