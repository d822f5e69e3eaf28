"""`resume` on a file that has more rows at its end than it had."""

import pytest

from tests.support import cli, cli_error, regression_table, stored

LINES = ["x0,x1,x2,y\n"]
LINES += [",".join(map(repr, row.values())) + "\n" for row in regression_table(90).to_pylist()]


@pytest.fixture
def log(tmp_path, monkeypatch, text_file):
    monkeypatch.chdir(tmp_path)
    return text_file("".join(LINES[:61]))


@pytest.mark.parametrize("flags", [(), ("--follow", "--limit", 30)])
def test_the_new_rows_are_learned(log, flags):
    cli("train", log)
    log.write_text("".join(LINES))
    cli("resume", *flags)
    cli("train", log, "--db", "whole.db")
    assert stored("tnkf.db") == stored("whole.db")


def test_a_file_that_grew_elsewhere_is_refused(log):
    cli("train", log)
    log.write_text("".join([LINES[0], *LINES[61:], *LINES[1:61]]))
    assert "content differs" in cli_error("resume")


def test_a_shuffled_file_may_not_grow(log):
    cli("train", log, "--shuffle", "--limit", 20)
    log.write_text("".join(LINES))
    assert "has changed" in cli_error("resume")
