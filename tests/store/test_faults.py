"""Files and servers that are not as they should be."""

import os
import random
import shutil
import sqlite3
from contextlib import closing, suppress

import pytest
import sqlalchemy as sa

from tests.store.support import (
    WITHOUT_PRIVILEGE,
    behind_its_back,
    fill,
    loaded_step,
    run_under,
    running,
    save,
    state,
)
from tnkf_stream.errors import StoreError
from tnkf_stream.store.journal import Entry
from tnkf_stream.store.reader import ModelReader, list_snapshots
from tnkf_stream.store.writer import ModelWriter

PAGE = 2048


def files(folder):
    return {each.name: each.read_bytes() for each in folder.iterdir()}


def assert_refused_untouched(path, message):
    before = files(path.parent)
    with pytest.raises(StoreError, match=message):
        ModelReader(path)
    with pytest.raises(StoreError, match=message):
        ModelWriter(path, mode="overwrite")
    assert files(path.parent) == before


@pytest.mark.parametrize("content", [b"\n", b"x,y\n1,2\n", b"PAR1" * 5000], ids=len)
def test_a_file_that_is_no_database_is_refused(path, content):
    path.write_bytes(content)
    assert_refused_untouched(path, "not a tnkf-stream store")


@pytest.mark.parametrize("journal", ["DELETE", "WAL"])
def test_another_programs_database_is_refused_even_after_that_crashed(path, journal):
    script = """
import sqlite3, sys
other = sqlite3.connect(sys.argv[1])
other.executescript(f"PRAGMA journal_mode = {sys.argv[2]}; CREATE TABLE models (name)")
other.execute("PRAGMA cache_size = 1")
other.execute("INSERT INTO models VALUES (zeroblob(100000))")
print("writing")
sys.stdin.read()
"""
    with running(script, path, journal) as other:
        assert other.stdout.readline() == "writing\n"
    assert len(files(path.parent)) > 1
    assert_refused_untouched(path, "another program's database")


def test_a_server_database_may_hold_other_tables(postgres_url):
    import psycopg

    with psycopg.connect(postgres_url, autocommit=True) as other:
        other.execute("CREATE TABLE models AS SELECT 5 AS number")
        with pytest.raises(StoreError, match="holds no models"):
            ModelReader(postgres_url)
        fill(postgres_url, [1])
        assert other.execute("SELECT * FROM models").fetchall() == [(5,)]


def test_a_newer_format_is_refused(db, path):
    fill(db, [1])
    with behind_its_back(db) as connection:
        connection.exec_driver_sql("UPDATE tnkf_format SET version = 99")
    before = files(path.parent)
    for opening in (lambda: ModelReader(db), lambda: ModelWriter(db, mode="overwrite")):
        with pytest.raises(StoreError, match=r"format 99, .* upgrade tnkf-stream"):
            opening()
    assert files(path.parent) == before


def test_a_wrong_path_creates_nothing(path):
    for opening in (lambda: list_snapshots(path), lambda: ModelWriter(path, mode="resume")):
        with pytest.raises(StoreError, match="there is no store at"):
            opening()
    with pytest.raises(StoreError, match="folder does not exist"):
        fill(path / "deeper.db", [1])
    with pytest.raises(StoreError, match="is a folder"):
        fill(path.parent, [1])
    with pytest.raises(StoreError, match="too long"):
        fill(path.with_name("x" * 300), [1])
    assert not files(path.parent)


def test_an_empty_file_becomes_a_store_and_stays_one_file(tmp_path):
    path = tmp_path / "a b?mode=ro#%41é.db"
    path.touch()
    fill(path, [1])
    assert loaded_step(path) == 1
    assert list(files(tmp_path)) == [path.name]


def test_a_link_shares_the_writers_lock(path):
    link = path.with_name("link.db")
    link.symlink_to(path)
    with ModelWriter(path, mode="new"), pytest.raises(StoreError, match="already has a writer"):
        ModelWriter(link, mode="new")


def test_a_store_that_is_deleted_in_use_says_so(path):
    with ModelWriter(path, mode="new") as writer:
        path.unlink()
        with pytest.raises(StoreError, match="moved or deleted"):
            save(writer, 1)


def test_a_file_that_is_cut_short_is_refused(path):
    fill(path, [1, 2], size=10_000)
    os.truncate(path, path.stat().st_size - 3 * PAGE)
    assert_refused_untouched(path, "is damaged")


def zero_a_page_of(path, step, size):
    middle = state(step, size)["weights"][size // 2 :][:2].tobytes()
    content = bytearray(path.read_bytes())
    start = content.index(middle) // PAGE * PAGE
    content[start : start + PAGE] = bytes(PAGE)
    path.write_bytes(content)


@pytest.mark.parametrize(("lost", "loaded", "warning"), [(3, 2, "one before"), (1, 3, "export")])
def test_training_goes_on_after_a_page_of_the_file_is_lost(path, caplog, lost, loaded, warning):
    fill(path, [1, 2, 3], size=10_000)
    with closing(sqlite3.connect(path)) as older:  # Only such a file reads what it deletes.
        older.executescript("PRAGMA auto_vacuum = NONE; VACUUM")
    zero_a_page_of(path, lost, 10_000)
    with ModelWriter(path, mode="resume") as writer:
        assert writer.load().info.rows == loaded
        for step in range(4, 9):
            save(writer, step, size=10_000)
    assert warning in caplog.text
    assert [loaded_step(path, snapshot=info.id) for info in list_snapshots(path)] == [6, 7, 8]


def test_random_damage_gives_a_true_snapshot_or_a_store_error(path):
    with ModelWriter(path, mode="new") as writer:
        for step in (1, 2):
            save(writer, step, summary={"rmse": 1.0})
        writer.journal.append([Entry(b"rows", 1, "p", 1)])
    sound = path.read_bytes()
    used = [place for place, byte in enumerate(sound) if byte]
    rows = [place for place in used if place % PAGE > PAGE - 120 or place % PAGE < 12]
    draw = random.Random(0)
    attempts, read, written = int(os.environ.get("TNKF_TEST_FUZZ", 100)), 0, 0
    for attempt in range(attempts):
        damaged = bytearray(sound)
        for place in draw.sample(rows if attempt % 2 else used, 3):
            damaged[place] = draw.randrange(256)
        path.write_bytes(damaged)
        with suppress(StoreError), ModelReader(path) as reader:
            reader.snapshots()
            estimator = reader.load().estimator
            assert (estimator["weights"] == state(estimator["step"])["weights"]).all()
            read += 1
        with suppress(StoreError), ModelWriter(path, mode="resume") as writer:
            replayed = writer.journal.replay(writer.load().journal_position)
            assert [entry.payload for _, entry in replayed] in ([], [b"rows"])
            writer.journal.append([Entry(b"more", 1, "p", 2)])
            save(writer, 3)
            written += 1
    # Refusing everything would pass the checks above, and so would damage that never hits.
    assert 0 < min(read, written) <= max(read, written) < attempts


def test_a_locked_database_is_named_and_usable_afterwards(db):
    fill(db, [1])
    impatient = f"{db}&timeout=0.05" if "://" in db else f"sqlite:///{db}?timeout=0.05"
    with ModelWriter(impatient, mode="resume") as writer:
        with behind_its_back(db) as other:
            if "://" in db:
                other.exec_driver_sql("LOCK TABLE tnkf_snapshots")
            with pytest.raises(StoreError, match="locked by another program"):
                save(writer, 2)
        assert loaded_step(db) == 1
        save(writer, 3)
    assert loaded_step(db) == 3


def test_a_commit_that_a_reader_blocks_is_undone(path):
    fill(path, [1])
    with ModelWriter(f"sqlite:///{path}?timeout=0.05", mode="resume") as writer:
        with closing(sqlite3.connect(path)) as other:
            other.executescript("BEGIN; SELECT * FROM tnkf_models")
            with pytest.raises(StoreError, match="locked by another program"):
                save(writer, 2)
        assert loaded_step(path) == 1
        assert save(writer, 3).id == 2


FILL_THE_DISK = """
import sys
from tests.store.support import ModelWriter, loaded_step, save
from tnkf_stream.errors import StoreError
from tnkf_stream.store.journal import Entry
path = sys.argv[1] + "/store.db"
with ModelWriter(path, mode="new", keep=1) as writer:
    save(writer, 1, size=30_000)
    big = [Entry(bytes(2**21), 1, "p", 1)]
    for write in (lambda: save(writer, 2, size=500_000), lambda: writer.journal.append(big)):
        try:
            write()
        except StoreError as error:
            print(str(error).removeprefix(path))
    print(loaded_step(path), writer.journal.rows_received("p"))
    save(writer, 3)
print(loaded_step(path))
"""


def test_a_full_disk_leaves_the_last_snapshot(tmp_path):
    small_disk = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=1m tmpfs "$0" && "$@"']
    lines = run_under([*small_disk, str(tmp_path)], FILL_THE_DISK, tmp_path)
    assert lines == [" cannot be written: the disk is full"] * 2 + ["1 None", "3"]


def test_a_file_size_limit_leaves_the_last_snapshot(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))"
    lines = run_under([], limit + FILL_THE_DISK, tmp_path)
    assert ["quota" in line for line in lines[:2]] == [True, True]
    assert lines[2:] == ["1 None", "3"]


def test_a_read_only_file_or_folder_can_be_read_but_not_written(tmp_path):
    paths = [tmp_path / name / "store.db" for name in ("file", "folder")]
    for path in paths:
        path.parent.mkdir()
    fill(paths[0], [1])
    shutil.copy(*paths)
    paths[0].chmod(0o444)
    paths[1].parent.chmod(0o555)
    before = [files(path.parent) for path in paths]
    script = """
import sys
from tests.store.support import fill, loaded_step
from tnkf_stream.errors import StoreError
for path in sys.argv[1:]:
    try:
        fill(path, [2])
    except StoreError as error:
        print(loaded_step(path), str(error).removeprefix(path + " "))
"""
    lines = run_under(WITHOUT_PRIVILEGE, script, *paths)
    assert lines == ["1 cannot be written: the file or its folder is read-only"] * 2
    assert [files(path.parent) for path in paths] == before


def test_a_read_only_server_can_be_read_but_not_written(postgres_url):
    fill(postgres_url, [1])
    url = sa.make_url(postgres_url)
    options = url.query["options"] + " -cdefault_transaction_read_only=on"
    read_only = url.update_query_dict({"options": options}).render_as_string(hide_password=False)
    assert loaded_step(read_only) == 1
    with pytest.raises(StoreError, match="read-only"):
        fill(read_only, [2])


def test_a_long_run_keeps_the_files_size(path):
    sizes = []
    with ModelWriter(path, mode="new") as writer:
        for step in range(60):
            save(writer, step, size=10_000, journal_position=step)
            writer.journal.append([Entry(bytes(50_000), 1, "p", step)])
            writer.predictions.remember({f"{step} {n}": {} for n in range(50)}, limit=100)
            sizes.append(path.stat().st_size)
    assert max(sizes) <= sizes[9] + 2 * PAGE
