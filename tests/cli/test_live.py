"""The commands as processes: crashes, signals, stdin, and a server that follows a store."""

import json
import shutil
import subprocess
import threading
from contextlib import closing

import pytest

from benchmarks.live_kills import survive_kills
from tests.service.support import ANY_PORT, arrow, command, examples, lines, training
from tests.support import (
    DEADLINE,
    cli,
    cli_error,
    cli_process,
    regression_table,
    stored,
    wait_until,
    write_parquet,
)
from tnkf_stream import StreamClient
from tnkf_stream.service.backends import SnapshotBackend
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.live import run as live
from tnkf_stream.training.loop.run import Run

TABLE = regression_table(300)
SERVE = ("--serve", "127.0.0.1:0")


@pytest.fixture
def data(tmp_path):
    return write_parquet(tmp_path / "rows.parquet", TABLE)


@pytest.fixture
def expected(tmp_path, data):
    cli("train", data, "--db", tmp_path / "file.db")
    return stored(tmp_path / "file.db")


@pytest.mark.slow
def test_kills_lose_no_row_and_repeat_none(tmp_path, unix_path):
    outcome = survive_kills(tmp_path, f"unix://{unix_path}", kills=3, seed=1)
    assert outcome.learned == outcome.acknowledged > 1000
    assert outcome.identical


def test_rows_and_remembered_predictions_survive_a_kill(tmp_path, db):
    one, other = examples(TABLE.slice(298))

    def begin(server):
        with StreamClient(server.address) as client:
            client.send(TABLE.slice(0, 100))
        server.post("/learn", examples(TABLE.slice(100, 198)))
        server.post("/predict", [{"features": one["features"], "id": "one"}])
        server.post("/predict", [{"features": other["features"], "id": "other"}])
        server.post("/learn", {"id": "one", "target": one["target"]})

    # A late label teaches more than a row of a file does.
    with training(tmp_path / "unbroken.db", target="y") as unbroken:
        begin(unbroken)
        unbroken.post("/learn", {"id": "other", "target": other["target"]})
    with command(tmp_path / "log", "train", ANY_PORT, "--target", "y", "--db", db, *SERVE) as first:
        begin(first)
        metrics = first.status()["metrics"]
    with command(tmp_path / "log", "resume", "--db", db, "--json", *SERVE) as second:
        assert second.address == first.address
        assert second.wait_for(rows=299)["metrics"] == metrics
        second.refusal("/learn", {"id": "one", "target": 0}, 404)
        second.post("/learn", {"id": "other", "target": other["target"]})
        second.process.terminate()
        assert json.loads(second.process.communicate(timeout=DEADLINE)[0])["rows"] == 300
        assert second.process.returncode == 0
    assert stored(db) == stored(tmp_path / "unbroken.db")


@pytest.mark.parametrize("encoded", [arrow(TABLE, 70), lines(*TABLE.to_pylist())], ids=["a", "j"])
def test_stdin_gives_the_model_of_the_file(db, expected, encoded):
    with cli_process("train", "-", "--db", db, stdin=subprocess.PIPE, text=False) as process:
        _, said = process.communicate(encoded, timeout=DEADLINE)
    assert process.returncode == 0, said
    assert stored(db) == expected


def test_a_lone_row_on_stdin_is_learned_and_journalled(tmp_path, db):
    arguments = ("train", "-", "--db", db, *SERVE)
    with command(tmp_path / "log", *arguments, ready="Serving", stdin=subprocess.PIPE) as server:
        for count, row in enumerate(TABLE.to_pylist()[:3], 1):
            print(json.dumps(row), file=server.process.stdin, flush=True)
            server.wait_for(rows=count)
    more = write_parquet(tmp_path / "more.parquet", TABLE.slice(3, 4))
    assert cli("resume", more, "--db", db, "--json").json["rows"] == 7


def test_rows_taught_beside_a_file_are_kept_across_a_kill(tmp_path, db):
    path = write_parquet(tmp_path / "long.parquet", regression_table(1_000_000))
    arguments = ("train", path, "--db", db, "--snapshot-seconds", 3600, *SERVE)
    with command(tmp_path / "log", *arguments, ready="Serving") as server:
        server.post("/learn", {"features": {"only_taught": 1}, "target": 1})
    assert "Replaying 1 batch" in cli("resume", "--db", db, "--limit", 50).err
    assert "only_taught" in cli("info", "--db", db, "--json").out


@pytest.mark.slow
def test_a_row_that_cannot_be_learned_does_not_wedge_resume(db, tmp_path):
    with training(db, target="y") as server, StreamClient(server.address) as client:
        client.send(TABLE.slice(0, 20))
        client.flush()
        server.post("/snapshot")
        client.send({f"wide {index}": index for index in range(5000)} | {"y": 1})
        client.send([{"x0": 1e308, "y": "text"}, {"x0": "1", "y": [1]}, {}])
        client.send(TABLE.slice(20, 5))
        client.flush()
        crashed = shutil.copy(db, tmp_path / "crashed.db")
    with training(crashed, resume=True) as server:
        assert server.post("/snapshot")["rows"] == 26  # The wide row is a sparse one.
        assert server.status()["skipped"] == 3


def test_the_journal_is_trimmed_even_without_a_schedule(db, monkeypatch):
    monkeypatch.setattr(live, "MAX_JOURNAL_BYTES", 1)
    with training(db, target="y") as server:
        for rows, example in enumerate(examples(TABLE.slice(0, 12)), 1):
            server.post("/learn", example)
            wait_until(lambda rows=rows: server.status()["snapshots"][-1]["rows"] == rows)
    with ModelWriter(db, mode="resume") as writer:
        # Only the snapshot before the newest still needs its tail.
        assert [position for position, _ in writer.journal.replay(0)] == [12]


def test_serve_follows_snapshots_and_remembers_for_the_trainer(tmp_path, db):
    query = {"features": {"x0": 0.3}}
    with (
        training(db, target="y") as trainer,
        command(tmp_path / "log", "serve", "0", "--db", db, ready="Serving") as follower,
    ):
        follower.refusal("/predict", query, 503)
        for rows in (40, 80):
            trainer.post("/learn", examples(TABLE.slice(rows - 40, 40)))
            trainer.post("/snapshot")
            assert not follower.wait_for(rows=rows)["training"]
            assert follower.post("/predict", query) == trainer.post("/predict", query)
        assert "resume --serve" in follower.refusal("/learn", query | {"target": 1}, 409)
        follower.refusal("/snapshot", None, 409)
        follower.post("/predict", query | {"id": "a"})
        assert trainer.post("/learn", {"id": "a", "target": 1})["rows"] == 81
        follower.process.terminate()
        assert follower.process.wait(DEADLINE) == 0


def test_a_snapshot_that_cannot_be_loaded_leaves_the_old_one_answering(taught, db, monkeypatch):
    stop = threading.Event()

    def fail(*arguments, **keywords):
        stop.set()
        raise MemoryError

    with ModelReader(db) as store, closing(SnapshotBackend(store)) as follower:
        taught.post("/learn", examples(TABLE.slice(0, 1)))
        taught.post("/snapshot")
        monkeypatch.setattr(Run, "load", fail)
        follower.follow(stop)
        assert follower.published.status["rows"] == 200


def test_the_dual_solver_answers_while_it_trains_but_takes_no_new_rows(tmp_path, db):
    path = write_parquet(tmp_path / "long.parquet", regression_table(2**14))
    settings = ("--solver", "dual", "--gamma", 1, "--sigma2", 1, "--noise-variance", 0.1)
    arguments = ("train", path, "--db", db, *settings, *SERVE)
    with command(tmp_path / "log", *arguments, ready="Serving") as server:
        wait_until(lambda: server.status()["rows"])
        assert server.post("/predict", {"features": {"x0": 0, "x1": 0, "x2": 0}})["variance"] > 0
        assert "dual" in server.refusal("/learn", {"features": {"x0": 0}, "target": 1}, 409)


def test_a_port_in_use_or_a_missing_store_gets_one_line(server, tmp_path):
    other = tmp_path / "other.db"
    assert "already in use" in cli_error("train", server.address, "--db", other)
    assert "other.db" in cli_error("serve", "0", "--db", other)
    assert not other.exists()
