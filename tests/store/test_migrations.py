import shutil
import sqlite3
import uuid
from contextlib import closing

import pytest
import sqlalchemy as sa

from tests.store.support import (
    ROOT,
    WITHOUT_PRIVILEGE,
    behind_its_back,
    fill,
    loaded_step,
    run_under,
)
from tests.support import cli
from tnkf_stream import SnapshotStore
from tnkf_stream.errors import StoreError
from tnkf_stream.store.backends import migrations
from tnkf_stream.store.codec import encode


def step(statement):
    return lambda connection: connection.exec_driver_sql(statement)


STEPS = [
    step("ALTER TABLE tnkf_models ADD COLUMN note TEXT"),
    step("UPDATE tnkf_models SET note = coalesce(note, '') || 'migrated'"),
]


def test_steps_run_in_order_and_once(db, monkeypatch):
    fill(db, [1])
    version = migrations.current_version()
    monkeypatch.setattr(migrations, "STEPS", migrations.STEPS + STEPS)
    assert loaded_step(db) == 1
    fill(db, [2])
    with behind_its_back(db) as connection:
        found = connection.exec_driver_sql("SELECT note, version FROM tnkf_models, tnkf_format")
        assert found.all() == [("migrated", version + 2)]


def test_a_step_that_fails_leaves_the_old_format(db, monkeypatch):
    fill(db, [1])
    with monkeypatch.context() as later_release:
        later_release.setattr(migrations, "STEPS", [*migrations.STEPS, STEPS[0], step("NONSENSE")])
        with pytest.raises(StoreError):
            loaded_step(db)
    assert loaded_step(db) == 1
    with behind_its_back(db) as connection:
        assert "note" not in list(connection.exec_driver_sql("SELECT * FROM tnkf_models").keys())


def test_an_old_read_only_file_is_read_through_a_migrated_copy(path):
    fill(path, [7])
    path.chmod(0o444)
    before = path.read_bytes()
    script = """
import sys
from tests.store.support import ModelReader
from tests.store.test_migrations import STEPS, migrations
migrations.STEPS += STEPS
with ModelReader(sys.argv[1]) as reader:
    print(reader.load().info.rows)
    with reader.database.reading() as connection:
        print(connection.exec_driver_sql("SELECT note FROM tnkf_models").scalar())
"""
    assert run_under(WITHOUT_PRIVILEGE, script, path) == ["7", "migrated"]
    assert path.read_bytes() == before


def copy_to_a_server(file, url, version):
    """Load a released store's rows into the tables as that release made them."""
    psycopg = pytest.importorskip("psycopg")
    with psycopg.connect(url) as server, closing(sqlite3.connect(file)) as source:
        server.execute((ROOT / f"tests/store/format_{version}.postgresql.sql").read_text())
        tables = "SELECT name FROM sqlite_master WHERE type = 'table' AND name LIKE 'tnkf%'"
        for (table,) in source.execute(tables).fetchall():
            with server.cursor().copy(f"COPY {table} FROM STDIN") as copy:
                for row in source.execute(f"SELECT * FROM {table}"):
                    copy.write_row(row)
        for table in ("tnkf_models", "tnkf_key_states"):
            server.execute(f"SELECT setval('{table}_id_seq', max(id)) FROM {table}")


def released_store(version, name):
    return ROOT / f"tests/golden/0.{version}.0/{name}.db"


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("name", "key"), [("regressor", None), ("keyed", "south")])
def test_a_released_store_is_migrated_whole(db, tmp_path, name, key, version):
    released = shutil.copyfile(released_store(version, name), tmp_path / "released.db")
    if "://" in db:
        copy_to_a_server(released, db, version)
    else:
        shutil.copyfile(released, db)
    states = [SnapshotStore(each).load(key=key).__getstate__() for each in (db, released)]
    assert encode(states[0]) == encode(states[1])
    (old,) = SnapshotStore(db).list()
    assert not old.pinned
    cli("pin", "--db", db)
    more = tmp_path / "more.jsonl"
    more.write_text('{"a": 1, "site": "south", "y": 10}\n')
    assert cli("resume", more, "--db", db, "--json").json["rows"] == old.rows + 12 + 1
    assert [info.id for info in SnapshotStore(db).list() if info.pinned] == [old.id]
    with behind_its_back(db) as connection:
        assert migrations.stored_version(connection, db) == 3
    assert SnapshotStore(db).load(key=key).n_rows > SnapshotStore(released).load(key=key).n_rows


def test_a_servers_readers_can_read_the_table_that_a_migration_adds(postgres_url):
    psycopg = pytest.importorskip("psycopg")
    copy_to_a_server(released_store(2, "regressor"), postgres_url, 2)
    role = f'"a %s :reader {uuid.uuid4().hex}"'
    with psycopg.connect(postgres_url, autocommit=True) as server:
        server.execute(f"CREATE ROLE {role}; GRANT SELECT ON tnkf_snapshot_parts TO {role}")
        SnapshotStore(postgres_url).list()
        may = "SELECT has_table_privilege(%s, 'tnkf_chunks', %s)"
        rights = [
            server.execute(may, (role[1:-1], what)).fetchone() for what in ("SELECT", "DELETE")
        ]
    assert rights == [(True,), (False,)]


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_server_can_be_read_without_the_right_to_migrate_it(postgres_url, path, version):
    shutil.copyfile(released_store(version, "keyed"), path)
    copy_to_a_server(path, postgres_url, version)
    rows = SnapshotStore(path).load(key="south").n_rows
    url = sa.make_url(postgres_url)
    options = url.query["options"] + " -cdefault_transaction_read_only=on"
    read_only = url.update_query_dict({"options": options}).render_as_string(hide_password=False)
    assert SnapshotStore(read_only).list() == SnapshotStore(path).list()
    assert SnapshotStore(read_only).load(key="south").n_rows == rows
    with pytest.raises(StoreError, match="read-only"):
        fill(read_only, [1])
