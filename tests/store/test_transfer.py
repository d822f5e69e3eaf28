from contextlib import closing

import pytest

from tests.store.support import count, fill, flip_a_bit, loaded_step, save
from tnkf_stream.errors import StoreError
from tnkf_stream.store import tables, transfer
from tnkf_stream.store.journal import Entry
from tnkf_stream.store.keys import KeyWriter
from tnkf_stream.store.reader import list_snapshots
from tnkf_stream.store.records import KeyState
from tnkf_stream.store.transfer import copy_model
from tnkf_stream.store.writer import ModelWriter


def advance(writer, step):
    """Take a snapshot in which one key has changed, and journal one batch after it."""
    with closing(KeyWriter(writer.lease)) as keys:
        keys.write([KeyState(f"key{step % 2}", step, {"step": step})])
        save(writer, step, keys=keys.hand_over(), journal_position=step - 1, summary={"n": step})
    writer.journal.append([Entry(b"rows", 1, "p", step)])
    writer.predictions.remember({"id": {"step": step}})


def assert_whole(db, model, step):
    assert loaded_step(db, model) == step
    with ModelWriter(db, model, mode="resume") as writer:
        snapshot = writer.load()
        assert (snapshot.info.kind, snapshot.info.summary) == ("Stub", {"n": step})
        keys = writer.keys(snapshot)
        assert {keys.read(each.key).rows for each in keys.describe()} == {step - 1, step}
        tail = writer.journal.replay(snapshot.journal_position)
        assert list(tail) == [(step, Entry(b"rows", 1, "p", step))]
        repeat, fresh = Entry(b"", 1, "p", step), Entry(b"", 1, "p", step + 1)
        assert writer.journal.append([repeat, fresh]) == [None, step + 1]
        assert writer.predictions.recall(["id"]) == {"id": {"step": step}}


def test_a_model_goes_out_and_comes_back_whole(db, tmp_path):
    exported = tmp_path / "exported.db"
    fill(db, [9], model="other")
    with ModelWriter(db, "a", mode="new") as writer:
        for step in (1, 2, 3):
            advance(writer, step)
        copy_model(db, "a", exported, "a")
    assert [info.model for info in list_snapshots(exported)] == ["a"]
    copy_model(exported, "a", db, "b")
    copy_model(db, "b", db, "c")
    for model in "abc":
        assert_whole(db, model, 3)
    assert loaded_step(db, "other") == 9


def test_a_model_is_replaced_only_on_request(db, tmp_path):
    source = tmp_path / "source.db"
    fill(source, [1])
    fill(db, [2, 3])
    with pytest.raises(StoreError, match="--overwrite"):
        copy_model(source, "default", db, "default")
    assert loaded_step(db) == 3
    copy_model(source, "default", db, "default", overwrite=True)
    assert (loaded_step(db), len(list_snapshots(db))) == (1, 1)


def test_a_copy_that_fails_leaves_the_target_as_it_was(path, tmp_path):
    source = tmp_path / "source.db"
    with ModelWriter(source, mode="new") as writer:
        advance(writer, 1)
    with pytest.raises(StoreError, match="no model 'wrong'"):
        copy_model(source, "wrong", path, "default")
    assert not path.exists()

    fill(path, [5])
    flip_a_bit(source, tables.key_states)
    with pytest.raises(StoreError, match="damaged"):
        copy_model(source, "default", path, "default", overwrite=True)
    assert (loaded_step(path), count(path, tables.journal)) == (5, 0)


@pytest.mark.parametrize("moment", ["_read_journal", "KeyWriter"])
def test_a_copy_that_training_overtakes_starts_again(db, tmp_path, monkeypatch, moment):
    original, steps = getattr(transfer, moment), iter([3, 4])

    def after_more_training(*arguments, **options):
        for step in steps:
            advance(writer, step)
        return original(*arguments, **options)

    monkeypatch.setattr(transfer, moment, after_more_training)
    with ModelWriter(db, mode="new", keep=1) as writer:
        advance(writer, 1)
        advance(writer, 2)
        copy_model(db, "default", tmp_path / "copy.db", "default")
    assert_whole(tmp_path / "copy.db", "default", 4)
