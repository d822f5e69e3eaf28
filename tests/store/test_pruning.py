"""Freeing space, also where there is none."""

import shutil
import sqlite3
import threading
from contextlib import closing

import pytest
import sqlalchemy as sa

from tests.store.support import ROOT, count, flip_a_bit, loaded_step, run_under, save
from tests.support import cli, cli_error
from tnkf_stream.store import tables
from tnkf_stream.store.journal import Entry
from tnkf_stream.store.outages import outlasting_outages
from tnkf_stream.store.pins import set_pinned
from tnkf_stream.store.reader import list_snapshots
from tnkf_stream.store.writer import ModelWriter

SIZE = 50_000  # Floats, and so 0.4 MB.
SMALL_DISK = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=4m tmpfs "$0" && "$@"']
PRELUDE = """
import os, shutil, sys, threading
from contextlib import suppress
from tests.store.test_pruning import *
path = sys.argv[1] + "/store.db"
def use_up_the_disk():
    with suppress(OSError), open(sys.argv[1] + "/other", "ab", buffering=0) as other:
        while True:
            other.write(bytes(4096))
    assert shutil.disk_usage(path).free == 0
"""


def ids(db):
    return [info.id for info in list_snapshots(db)]


def five_snapshots(db):
    with ModelWriter(db, mode="new", keep=5) as writer:
        for step in range(1, 6):
            save(writer, step, SIZE, journal_position=step - 1)
            writer.journal.append([Entry(b"rows", 1)])


def on_a_small_disk(folder, script):
    return run_under([*SMALL_DISK, str(folder)], PRELUDE + script, folder)


def test_prune_keeps_the_newest_the_pinned_and_the_tail_during_training(db):
    five_snapshots(db)
    set_pinned(db, "default", 2, True)
    with ModelWriter(db, mode="resume") as writer:
        assert "Dropped 3 snapshots" in cli("prune", "--db", db, "--keep", 1).err
        assert [position for position, _ in writer.journal.replay(4)] == [5]
        save(writer, 6)
    assert [loaded_step(db, snapshot=each) for each in ids(db)] == [2, 5, 6]
    assert "has no model 'other'" in cli_error("prune", "--db", db, "--model", "other")


def test_prune_spares_the_snapshot_that_a_writer_went_back_to(db):
    five_snapshots(db)
    with ModelWriter(db, mode="resume") as writer:
        writer.load(4)
        cli("prune", "--db", db, "--keep", 1)
    assert (ids(db), count(db, tables.journal)) == ([4, 5], 2)


def test_prune_spares_the_last_sound_snapshot(db):
    five_snapshots(db)
    flip_a_bit(db, tables.snapshot_parts, snapshot=5, part=0)
    cli("prune", "--db", db, "--keep", 1)
    assert (loaded_step(db), count(db, tables.journal)) == (4, 2)


@pytest.mark.parametrize("is_older", [False, True])
def test_the_file_shrinks(path, is_older):
    five_snapshots(path)
    if is_older:
        with closing(sqlite3.connect(path)) as older:
            older.executescript("PRAGMA auto_vacuum = NONE; VACUUM")
    cli("prune", "--db", path, "--keep", 1)
    assert path.stat().st_size < 1.5 * 8 * SIZE
    assert loaded_step(path) == 5
    with closing(sqlite3.connect(path)) as pruned:  # The next time, it needs no room for a copy.
        assert pruned.execute("PRAGMA auto_vacuum").fetchone() == (2,)


def test_prune_works_on_a_disk_without_one_free_byte(tmp_path):
    script = """
five_snapshots(path)
use_up_the_disk()
cli("prune", "--db", path, "--keep", 2)
print(ids(path), loaded_step(path), shutil.disk_usage(path).free > 3 * 8 * SIZE)
"""
    assert on_a_small_disk(tmp_path, script) == ["[4, 5] 5 True"]


def test_an_older_store_on_a_full_disk_is_read_and_pruned_as_it_is(tmp_path, path):
    shutil.copyfile(ROOT / "tests/golden/0.2.0/regressor.db", path)
    with closing(sqlite3.connect(path)) as older, older:
        for table, column in (("tnkf_snapshots", "id"), ("tnkf_snapshot_parts", "snapshot")):
            older.executescript(
                f"CREATE TEMP TABLE copy AS SELECT * FROM {table}; UPDATE copy SET {column} = 0;"
                f"INSERT INTO {table} SELECT * FROM copy; DROP TABLE copy"
            )
    script = f"""
shutil.copyfile({str(path)!r}, path)
use_up_the_disk()
print(len(ids(path)), "free for new data" in cli("prune", "--db", path, "--keep", 1).err)
print(len(ids(path)))
"""
    (disk := tmp_path / "disk").mkdir()
    assert on_a_small_disk(disk, script) == ["2 True", "1"]


@pytest.mark.parametrize(
    "write", ["save(writer, 6, SIZE)", "writer.journal.append([Entry(bytes(100_000), 1)])"]
)
def test_a_writer_with_a_count_makes_room_for_itself(tmp_path, write):
    script = f"""
five_snapshots(path)
use_up_the_disk()
(stop := threading.Event()).set()
with ModelWriter(path, mode="resume", keep=1) as writer, outlasting_outages(stop):
    writer.load()
    {write}
print(len(ids(path)))
"""
    assert on_a_small_disk(tmp_path, script) == ["1"]


def test_a_writer_waits_out_each_quota_says_so_and_keeps_its_history(tmp_path):
    script = """
import resource
from concurrent.futures import ThreadPoolExecutor
from tests.support import wait_until
from tnkf_stream_cli.output.console import notices, set_quiet
sys.stderr = sys.stdout
five_snapshots(path)
def allow(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
with ModelWriter(path, mode="resume", keep=None) as writer, ThreadPoolExecutor() as pool:
    with notices(), outlasting_outages(threading.Event()):
        set_quiet(True)
        for _ in range(2):
            allow(4096)
            appending = pool.submit(writer.journal.append, [Entry(b"x", 1)])
            wait_until(lambda: writer.failure or appending.done())
            allow(resource.RLIM_INFINITY)
            appending.result()
    print(writer.journal.end(), ids(path))
"""
    *said, last = run_under([], PRELUDE + script, tmp_path)
    assert ["quota" in line for line in said] == [True, False] * 2
    assert ["is back after" in line for line in said] == [False, True] * 2
    assert last == "7 [1, 2, 3, 4, 5]"


def test_a_server_that_turned_read_only_is_pruned_and_waited_for(postgres_url, caplog):
    five_snapshots(postgres_url)
    url = sa.make_url(postgres_url)
    options = url.query["options"] + " -cdefault_transaction_read_only=on"
    read_only = url.update_query_dict({"options": options}).render_as_string(hide_password=False)
    cli("prune", "--db", read_only, "--keep", 1)
    assert ids(postgres_url) == [5]

    with ModelWriter(postgres_url, mode="resume", keep=None) as writer:
        with writer.database.engine.connect() as session:  # It would stay so for good.
            session.exec_driver_sql("SET default_transaction_read_only = on")
            session.commit()
        with outlasting_outages(threading.Event()):
            assert save(writer, 6).id == 6
    assert "read-only; trying again" in caplog.text
