"""The thinning history, pins, and how far the journal goes back."""

import itertools
import random
from contextlib import closing

import pytest

from tests.store.support import count, fill, loaded_step, save, state
from tests.support import cli, cli_error
from tnkf_stream import SnapshotStore
from tnkf_stream.store import retention, tables
from tnkf_stream.store.journal import Entry
from tnkf_stream.store.keys import KeyWriter
from tnkf_stream.store.pins import set_pinned
from tnkf_stream.store.reader import ModelReader, list_snapshots
from tnkf_stream.store.records import KeyState
from tnkf_stream.store.writer import ModelWriter

HOUR, DAY = 3600, 86_400


@pytest.fixture
def hourly(monkeypatch):
    """Each snapshot is taken an hour after the one before."""
    clock = itertools.count(1000 * DAY * 10**9, HOUR * 10**9)
    fake = type("Clock", (), {"time_ns": lambda: next(clock)})
    monkeypatch.setattr("tnkf_stream.store.writer.time", fake)


def ids(db):
    return [info.id for info in list_snapshots(db)]


def ages_after(days, size):
    """Take a snapshot every half minute, and return the ages of those that are left."""
    times = {}
    for number in range(days * DAY // 30):
        times[number] = 30 * number
        recent = set(list(times)[-3:])
        kept = recent | retention.thin(times, recent, lambda ids: dict.fromkeys(ids, size), 800)
        times = {each: time for each, time in times.items() if each in kept}
    return sorted(30 * number - time for time in times.values())


def test_the_history_thins_with_age():
    ages = ages_after(9, 1)
    assert ages[:3] == [0, 30, 60]
    assert {120, 240, 600, 3000, *range(HOUR, 24 * HOUR, HOUR), 6 * DAY} <= set(ages)
    assert ages[-1] == 6 * DAY
    assert len(ages) <= 3 + sum(retention.PERIODS.values())


def test_large_snapshots_leave_fewer_that_still_reach_far_back():
    history = ages_after(3, 100)[3:]
    assert len(history) == 8
    assert history[0] <= 600
    assert history[-1] >= DAY
    assert max(older / younger for younger, older in itertools.pairwise(history)) < 10
    assert ages_after(1, 801) == [0, 30, 60]


@pytest.mark.parametrize(("keep", "left"), [(None, [*range(7, 31)]), (2, [29, 30])])
def test_only_a_writer_without_a_count_keeps_a_history(db, hourly, keep, left):
    with ModelWriter(db, mode="new", keep=keep) as writer:
        for step in range(1, 31):
            save(writer, step)
    assert ids(db) == left
    assert loaded_step(db, snapshot=left[0]) == left[0]
    assert count(db, tables.snapshot_parts) == len(left)


def test_the_history_of_keys_is_bounded_in_bytes(db, hourly, monkeypatch):
    monkeypatch.setattr(retention, "HISTORY_BYTES", 200_000)
    with ModelWriter(db, mode="new", keep=None) as writer, closing(KeyWriter(writer.lease)) as keys:
        for step in range(1, 21):
            keys.write(KeyState(key, step, state(step, 4000)) for key in "ab")  # 64 kB in all.
            writer.save(None, None, rows=step, keys=keys.hand_over())
    assert len(ids(db)) == 3 + 3
    assert count(db, tables.key_states) == 2 * 6


def test_every_kept_snapshot_has_its_keys_and_no_other_state_stays(db):
    draw, models = random.Random(0), {0: {}}
    with ModelWriter(db, mode="new", keep=2) as writer, closing(KeyWriter(writer.lease)) as keys:
        for step in range(1, 21):
            changed = draw.sample("abcdef", 2)
            keys.write(KeyState(key, step, state(step)) for key in changed)
            writer.save(None, None, rows=step, keys=keys.hand_over())
            models[step] = models[step - 1] | dict.fromkeys(changed, step)
            kept = writer.snapshots()
            for info in kept:
                found = writer.keys(load(db, info.id)).describe()
                assert {each.key: each.rows for each in found} == models[info.id]
            needed = {pair for info in kept for pair in models[info.id].items()}
            assert count(db, tables.key_states) == len(needed)
            set_pinned(db, "default", draw.choice(kept).id, draw.random() < 0.6)
    assert len(kept) > 3


def load(db, snapshot):
    with ModelReader(db) as reader:
        return reader.load(snapshot)


@pytest.mark.parametrize(("keep", "entries"), [(None, 4), (3, 1), (1, 0)])
def test_the_journal_goes_back_as_far_as_its_size_allows(db, hourly, monkeypatch, keep, entries):
    monkeypatch.setattr(retention, "MAX_JOURNAL_BYTES", 45_000)
    with ModelWriter(db, mode="new", keep=keep) as writer:
        save(writer, 0)
        set_pinned(db, "default", 1, True)
        for step in range(1, 11):
            writer.journal.append([Entry(bytes(10_000), 1)])
            save(writer, step, journal_position=step)
    assert count(db, tables.journal) == entries


def test_a_pin_holds_until_it_is_removed(db):
    with ModelWriter(db, mode="new", keep=1) as writer:
        save(writer, 1)
        assert "Pinned snapshot 1" in cli("pin", "--db", db).err
        for step in (2, 3):
            save(writer, step)
    listed = cli("snapshots", "--db", db, "--json").json["snapshots"]
    assert [(each["id"], each["pinned"]) for each in listed] == [(1, True), (3, False)]
    assert cli("snapshots", "--db", db).out.splitlines()[1].endswith("pinned")
    assert "no snapshot 2; it has 1, 3" in cli_error("pin", "--db", db, "--snapshot", 2)
    assert SnapshotStore(db).pin() == 3
    cli("pin", "--db", db, "--snapshot", 1, "--remove")
    fill(db, [4, 5, 6])
    assert ids(db) == [3, 4, 5, 6]
    SnapshotStore(db).unpin(snapshot=3)
    fill(db, [7])
    assert ids(db) == [5, 6, 7]


def test_the_history_is_charged_only_for_what_it_does_not_share(db, hourly, monkeypatch):
    monkeypatch.setattr(retention, "HISTORY_BYTES", 0)  # It may then take as much as the model.
    with ModelWriter(db, mode="new", keep=None) as writer:
        for step in range(1, 13):
            writer.save({"same": state(0, 14_000), "own": state(step, 4000)}, None, rows=step)
    assert len(ids(db)) == 3 + 4
