"""The command as a process: pipes, terminals and start-up."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pyarrow.csv
import pytest
import typer

import tnkf_stream
from tests.support import (
    DEADLINE,
    cli,
    cli_process,
    regression_table,
    stored,
    wait_until,
    write_parquet,
)
from tnkf_stream_cli.main import COMMANDS, app


def test_version():
    assert cli("--version").out == f"tnkf-stream {tnkf_stream.__version__}\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(command):
    text = cli(command, "--help").out
    assert re.search(rf"tnkf-stream {command}\s", text.partition("Example")[2])
    assert "\b" not in text


def test_help_states_the_estimators_defaults():
    options = {each.name: each for each in typer.main.get_command(app).commands["train"].params}
    defaults = tnkf_stream.TNKFRegressor()._arguments()
    for name in ("rank", "n_basis", "n_neighbors", "width", "forgetting", "seed"):
        assert options[name].help.endswith(f"Default: {defaults[name]}."), "see options/learner.py"
    assert options["kernel"].help.startswith(defaults["kernel"])


def test_help_loads_nothing_heavy():
    script = (
        "import sys; from tnkf_stream_cli.main import execute;"
        "execute(['--help']); execute(['train', '--help']); print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    heavy = {"numpy", "pyarrow", "numba", "sqlalchemy", "pydantic", "rich", "river", "fastapi"}
    assert "typer" in done.stderr.split()
    assert not heavy & set(done.stderr.split())


def test_a_reader_that_leaves_causes_no_complaint(trained):
    many = write_parquet("many.parquet", regression_table(20_000))
    with cli_process("predict", many, "--db", trained, "-q") as process:
        assert process.stdout.readline().startswith("prediction,")
        process.stdout.close()
        assert process.stderr.read() == ""
        assert process.wait(DEADLINE) == 141


def test_sigterm_leaves_no_half_written_output(trained):
    arguments = "predict", "-", "--db", trained, "-o", "out.csv"
    with cli_process(*arguments, stdin=subprocess.PIPE) as process:
        wait_until(lambda: list(Path().iterdir()))
        process.terminate()
        assert process.wait(DEADLINE) == 143
    assert not list(Path().iterdir())


def test_stdin_gives_the_model_of_the_file(trained):
    pyarrow.csv.write_csv(regression_table(), "data.csv")
    with cli_process("train", "-", stdin=subprocess.PIPE) as process:
        _, err = process.communicate(Path("data.csv").read_text(), timeout=DEADLINE)
    assert process.returncode == 0, err
    assert "\x1b" not in err
    assert stored("tnkf.db") == stored(trained)


def test_a_narrow_terminal_shows_the_running_error(data):
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    environment = os.environ | {"COLUMNS": "40", "TERM": "xterm"}
    shown = b""
    with cli_process("train", data, "--json", stderr=terminal, env=environment) as process:
        os.close(terminal)
        with contextlib.suppress(OSError):  # Linux ends a terminal's output with EIO.
            while piece := os.read(screen, 4096):
                shown += piece
        assert process.stdout.read().startswith('{"rows": 400')
    os.close(screen)
    assert b"400/400 rows  rmse 0." in shown
