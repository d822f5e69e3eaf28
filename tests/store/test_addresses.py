import logging
import socket
import sys
import traceback

import pytest
import sqlalchemy as sa

from tests.store.support import fill, loaded_step, save
from tnkf_stream.errors import InputError, StoreError, TNKFError
from tnkf_stream.store.address import parse_address
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.writer import ModelWriter


def failure(location):
    """All that a user could see of the failure to open a store."""
    with pytest.raises(TNKFError) as raised:
        ModelReader(location)
    assert "\n" not in str(raised.value)
    return "".join(traceback.format_exception(raised.value))


def test_paths_and_sqlite_urls_name_the_same_file(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    monkeypatch.setenv("HOME", str(path.parent))
    spellings = [path, path.name, f"~/{path.name}", f"sqlite:///{path}", f"sqlite:///{path.name}"]
    assert {parse_address(each).path for each in spellings} == {path.resolve()}


@pytest.mark.parametrize("text", ["", "-", ":memory:", "sqlite://", "sqlite://a.db", "a\0"])
def test_a_store_that_would_not_last_is_refused(text):
    with pytest.raises(InputError):
        parse_address(text)


@pytest.mark.parametrize(
    "template",
    [
        "postgresql://ann:hunter2@{closed}/db",
        "postgres://ann:a%40hunter2@{closed}/db",
        "postgresql://ann@{closed}/db?password=hunter2",
        "postgresql://ann:hunter2@{closed}/db?unknown=1",
        "postgresql://ann:hunter2@{closed}/db?timeout=soon",
        "postgresql://ann:a/hunter2@{closed}/db",
        "postgresql://ann:a@hunter2@{closed}/db",
        "postgresql://ann:a@hunter2?@{closed}/db",
        "postgresql://ann:hunter2",
        "postgresql:/ann:hunter2@{closed}/db",
        "postgresql//ann:hunter2@{closed}/db",
        "ann:hunter2@{closed}/db",
        "POSTGRESQL://ann:hunter2@{closed}/db",
        "mysql://ann:hunter2@{closed}/db",
        "host=127.0.0.1 password=hunter2",
    ],
)
def test_no_error_shows_the_password(template):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert "hunter2" not in failure(
            template.format(closed="{}:{}".format(*closed.getsockname()))
        )


def test_a_wrong_password_is_named_but_not_shown(postgres_url):
    url = sa.make_url(postgres_url)
    if url.password is None:
        pytest.skip("the server asks for no password")
    seen = failure(url.set(password="hunter2").render_as_string(hide_password=False))
    assert "password authentication failed" in seen
    assert "hunter2" not in seen


def test_no_log_or_repr_shows_the_password(postgres_url, caplog):
    password = sa.make_url(postgres_url).password
    if password is None:
        pytest.skip("the server asks for no password")
    with caplog.at_level(logging.DEBUG), caplog.at_level(logging.DEBUG, "sqlalchemy"):
        with ModelWriter(postgres_url, mode="new") as writer:
            save(writer, 1)
        shown = f"{writer} {writer.lease!r} {writer.database.address!r} {caplog.text}"
    assert "INSERT INTO tnkf_snapshots" in shown
    assert password not in shown


def test_a_writer_outlives_its_dropped_connections(postgres_url):
    fill(postgres_url, [1])
    with ModelWriter(
        f"{postgres_url}&application_name={id(postgres_url)}", mode="resume"
    ) as writer:
        with ModelReader(postgres_url) as other, other.database.reading() as connection:
            ended = connection.exec_driver_sql(
                "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity"
                f" WHERE application_name = '{id(postgres_url)}'"
            )
            assert ended.scalars().all() == [True] * 3  # The lock, the journal and the rest.
        save(writer, 2)
    assert loaded_step(postgres_url) == 2


def test_a_missing_driver_gets_a_hint(monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(StoreError, match=r'-m pip install "psycopg\[binary\]>='):
        ModelReader("postgresql://127.0.0.1:1/db")
