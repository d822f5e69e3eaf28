import pickle
import random
from contextlib import ExitStack, closing

import pytest

from tests.store.support import count, flip_a_bit, running
from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.store import tables
from tnkf_stream.store.keys import KeyWriter
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.records import KeyInfo, KeyState
from tnkf_stream.store.writer import ModelWriter


@pytest.fixture
def writer(db):
    with ModelWriter(db, mode="new") as writer:
        yield writer


@pytest.fixture
def keys(writer):
    with closing(KeyWriter(writer.lease)) as keys:
        yield keys


def write(keys, **steps):
    keys.write(KeyState(key, step, {"step": step}) for key, step in steps.items())


def commit(writer, keys, **steps):
    write(keys, **steps)
    return writer.save(None, {}, rows=0, kind="Stub", keys=keys.hand_over()).id


def contents(db, snapshot=None):
    with ModelReader(db) as reader:
        keys = reader.keys(reader.load(snapshot))
        listed = {info.key: info.rows for info in keys.describe()}
        assert {key: keys.read(key).estimator["step"] for key in listed} == listed
        assert all(keys.read(key) is None for key in set("abcde") - listed.keys())
    return listed


def test_a_state_counts_only_once_its_snapshot_commits(db, writer, keys):
    commit(writer, keys, a=1, b=1)
    write(keys, a=2, c=2)
    write(keys, a=3)
    assert (keys.read("a").rows, keys.read("b").rows, keys.read("d")) == (3, 1, None)
    assert contents(db) == {"a": 1, "b": 1}
    commit(writer, keys)
    assert contents(db) == {"a": 3, "b": 1, "c": 2}
    assert contents(db, 1) == {"a": 1, "b": 1}
    assert count(db, tables.key_states) == 4
    assert writer.keys(writer.load()).changed_since(1) == {"a", "c"}


def test_keys_are_any_text_up_to_a_length(writer, keys):
    names = ["", "\0", "A", "a", "a ", "x';--", "é" * 512]
    keys.write(KeyState(name, 1, {"name": name}) for name in names)
    commit(writer, keys)
    stored = writer.keys(writer.load())
    assert stored.describe() == [KeyInfo(name, 1) for name in names]
    assert [stored.read(name).estimator["name"] for name in names] == names
    with pytest.raises(InputError, match="1,024 bytes"):
        keys.write([KeyState("é" * 513, 1, {})])


def test_a_state_past_the_limit_is_refused(keys, monkeypatch):
    monkeypatch.setattr("tnkf_stream.store.keys.MAX_KEY_STATE_BYTES", 10**6)
    with pytest.raises(StoreError, match="key 'a' has 2 MB"):
        keys.write([KeyState("a", 1, {"weights": bytes(2 * 10**6)})])


def test_a_killed_worker_leaves_nothing_behind(db, writer, keys):
    commit(writer, keys, a=1)
    script = """
import pickle, sys
from tnkf_stream.store.keys import KeyState, KeyWriter
keys = KeyWriter(pickle.loads(bytes.fromhex(sys.stdin.readline())))
keys.write([KeyState("a", 2, {"step": 2})])
handed_over = keys.hand_over()
keys.write([KeyState("a", 3, {"step": 3})])
print(handed_over["a"])
"""
    with running(script) as worker:
        print(pickle.dumps(writer.lease).hex(), file=worker.stdin, flush=True)
        handed_over = {"a": int(worker.stdout.readline())}
    with closing(KeyWriter(writer.lease, handed_over)) as successor:
        assert successor.read("a").rows == 2
        commit(writer, successor, a=4)
    assert contents(db) == {"a": 4}
    assert count(db, tables.key_states) == 2


def test_a_damaged_key_makes_resume_go_back_a_whole_snapshot(db, writer, keys, caplog):
    commit(writer, keys, a=1, b=1)
    commit(writer, keys, a=2, b=2, c=2)
    flip_a_bit(db, tables.key_states, name="a", n_rows=2)
    with ModelReader(db) as reader:
        assert reader.keys(reader.load()).read("a").rows == 1
    assert "key 'a' is damaged" in caplog.text

    writer.close()
    with ModelWriter(db, mode="resume") as again, closing(KeyWriter(again.lease)) as keys:
        assert again.load().info.id == 1
        commit(again, keys, d=3)
    assert contents(db) == {"a": 1, "b": 1, "d": 3}


def test_a_slow_reader_is_moved_to_the_oldest_snapshot_left(db, writer, keys):
    commit(writer, keys, a=1)
    with ModelReader(db) as reader:
        slow = reader.keys(reader.load())
        for step in range(2, 6):
            commit(writer, keys, a=step)
        assert slow.read("a").rows == 3


@pytest.mark.parametrize("keep", [1, 3])
def test_random_histories_match_plain_dictionaries(db, keep):
    """Writes, snapshots, crashes and returns to older snapshots, in a seeded order."""
    draw = random.Random(keep)
    expected, step = {}, 0
    for _ in range(8):
        with ExitStack() as run:
            writer = run.enter_context(ModelWriter(db, mode="append", keep=keep))
            keys = run.enter_context(closing(KeyWriter(writer.lease)))
            now = {}
            if expected:
                now = dict(expected[writer.load(draw.choice(list(expected))).info.id])
            for _ in range(4):
                step += 1
                changes = dict.fromkeys(draw.sample("abcde", draw.randrange(3)), step)
                write(keys, **changes)
                now |= changes
                assert {key: found.rows for key in "abcde" if (found := keys.read(key))} == now
                if draw.random() < 0.6:
                    expected[commit(writer, keys)] = dict(now)
                    expected = dict(list(expected.items())[-keep:])
        assert {number: contents(db, number) for number in expected} == expected
    ModelWriter(db, mode="resume").close()
    needed = {pair for snapshot in expected.values() for pair in snapshot.items()}
    assert count(db, tables.key_states) == len(needed)
