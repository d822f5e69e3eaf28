import pytest

from tests.support import cli_process, wait_until


def test_a_wait_ends_with_its_child_and_shows_what_that_said(tmp_path):
    died = pytest.raises(AssertionError, match=r"status 1:\nError: there is no store")
    with cli_process("snapshots", "--db", tmp_path / "none.db"), died:
        wait_until(lambda: False)
