import random
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from tests.store.support import count, fill, flip_a_bit, loaded_step, running, save
from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.store import tables
from tnkf_stream.store.journal import Entry
from tnkf_stream.store.keys import KeyWriter
from tnkf_stream.store.reader import ModelReader, list_snapshots
from tnkf_stream.store.records import KeyState
from tnkf_stream.store.writer import ModelWriter

ENDLESS_WRITER = """
import sys
from tests.store.support import ModelWriter, save
writer = ModelWriter(sys.argv[1], mode="resume")
step = writer.load().info.rows
while True:
    step += 1
    save(writer, step, size=100_000)
    print(step)
"""


def ids(db, model="default"):
    return [info.id for info in list_snapshots(db, model)]


def test_the_last_few_are_kept_and_load_by_id(db):
    with ModelWriter(db, mode="new", keep=2) as writer:
        assert writer.newest_id() is None
        saved = [save(writer, step, summary={"rmse": step / 2}) for step in (10, 20, 30)]
        assert writer.newest_id() == 3
    assert list_snapshots(db) == saved[1:]
    assert (saved[2].kind, saved[2].rows, saved[2].summary) == ("Stub", 30, {"rmse": 15})
    assert abs(saved[2].created - datetime.now(UTC)) < timedelta(minutes=10)
    assert (loaded_step(db), loaded_step(db, snapshot=2)) == (30, 20)
    assert count(db, tables.snapshot_parts) == 2
    with pytest.raises(StoreError, match="no snapshot 1; it has 2, 3"):
        loaded_step(db, snapshot=1)


def test_models_are_apart_and_names_stay_text(db):
    odd = "x'; DROP TABLE tnkf_models; -- %s :é"
    with ModelWriter(db, "a", mode="new") as first, ModelWriter(db, odd, mode="new") as second:
        save(second, 2)
        save(first, 1)
    assert (loaded_step(db, "a"), loaded_step(db, odd)) == (1, 2)
    assert [info.model for info in list_snapshots(db)] == ["a", odd]
    with pytest.raises(StoreError, match="no model 'b'; it has 'a', "):
        loaded_step(db, "b")
    with pytest.raises(StoreError, match="no model 'b'"):
        ModelWriter(db, "b", mode="resume")


@pytest.mark.parametrize(
    "bad", [{"model": ""}, {"model": "a\nb"}, {"model": "x" * 201}, {"model": 3}, {"keep": 0}]
)
def test_bad_arguments_create_nothing(path, bad):
    with pytest.raises(InputError):
        ModelWriter(path, mode="new", **bad)
    assert not path.exists()


def test_a_state_that_cannot_be_stored_changes_nothing(db):
    with ModelWriter(db, mode="new", keep=1) as writer:
        save(writer, 1)
        with pytest.raises(InputError):
            writer.save({"label": object()}, None, rows=2)
    assert loaded_step(db) == 1


def test_an_overwritten_model_lasts_until_the_first_new_snapshot(db):
    with ModelWriter(db, mode="new") as writer:
        save(writer, 1)
        writer.journal.append([Entry(b"old", 1, "producer", 5)])
    with pytest.raises(StoreError, match="--overwrite"):
        ModelWriter(db, mode="new")
    with ModelWriter(db, mode="overwrite"):
        assert loaded_step(db) == 1
    assert (loaded_step(db), count(db, tables.models), count(db, tables.journal)) == (1, 1, 1)

    with ModelWriter(db, mode="overwrite") as writer:
        save(writer, 7)
        assert writer.journal.rows_received("producer") is None
    assert (loaded_step(db), ids(db)) == (7, [2])
    assert (count(db, tables.snapshot_parts), count(db, tables.journal)) == (1, 0)


def test_a_damaged_newest_snapshot_gives_way_to_the_one_before(db, caplog):
    fill(db, [1, 2, 3])
    flip_a_bit(db, tables.snapshot_parts, snapshot=3)
    assert loaded_step(db) == 2
    assert "snapshot 3 of model 'default'" in caplog.text
    with pytest.raises(StoreError, match=r"snapshot 3 .* is damaged"):
        loaded_step(db, snapshot=3)

    with ModelWriter(db, mode="resume", keep=2) as writer:
        assert writer.load().info.id == 2
        save(writer, 4)
    assert ids(db) == [2, 4]

    flip_a_bit(db, tables.snapshot_parts, snapshot=2)
    flip_a_bit(db, tables.snapshot_parts, snapshot=4)
    with pytest.raises(StoreError, match="every snapshot"):
        loaded_step(db)


def test_a_second_writer_is_refused_until_the_first_closes(db):
    with ModelWriter(db, mode="new") as writer:
        with pytest.raises(StoreError, match="already has a writer"):
            ModelWriter(db, mode="overwrite")
        save(writer, 1)
    fill(db, [2])
    assert loaded_step(db) == 2


def test_writers_that_race_for_a_new_store_take_turns(db):
    def write(step):
        try:
            fill(db, [step], model=f"model{step % 2}")
        except StoreError as error:
            return str(error)
        return None

    with ThreadPoolExecutor(6) as pool:
        refusals = list(filter(None, pool.map(write, range(6))))
    assert all("already has a writer" in refusal for refusal in refusals)
    assert len(ids(db, "model0")) + len(ids(db, "model1")) == 6 - len(refusals) >= 2


def test_a_writer_that_lost_its_lock_is_fenced_out(db, monkeypatch):
    with ModelWriter(db, mode="new") as stale:
        save(stale, 1)
        worker = KeyWriter(stale.lease)
        monkeypatch.setattr("tnkf_stream.store.locks._digest", lambda _: b"another!")
        fill(db, [2])
        for write in (
            lambda: save(stale, 3),
            lambda: stale.journal.append([Entry(b"", 1)]),
            lambda: worker.write([KeyState("a", 1, {})]),
        ):
            with pytest.raises(StoreError, match="another writer has taken over"):
                write()
        worker.close()
    assert loaded_step(db) == 2


def test_readers_see_whole_snapshots_and_kill_9_frees_the_model(db):
    fill(db, [1])
    pauses = random.Random(0)
    for attempt in range(3):
        with running(ENDLESS_WRITER, db) as writer, ModelReader(db) as reader:
            committed = int(writer.stdout.readline())
            if attempt == 0:
                with pytest.raises(StoreError, match="already has a writer"):
                    ModelWriter(db, mode="resume")
            for _ in range(3):
                assert reader.newest_id() >= committed
                assert loaded_step(db) >= committed
                committed = int(writer.stdout.readline())
            time.sleep(pauses.random() / 50)
            writer.kill()
            committed = max([committed, *map(int, writer.stdout.read().split())])
        assert loaded_step(db) in (committed, committed + 1)
