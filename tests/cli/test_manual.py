import re
import shlex
import shutil
from pathlib import Path

import typer

from tests.support import cli
from tnkf_stream_cli.main import app
from tnkf_stream_cli.reference import render, updated

ROOT = Path(__file__).resolve().parents[2]
MANUAL = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
FLAGS = {
    name
    for command in typer.main.get_command(app).commands.values()
    for each in command.params
    for name in (*each.opts, *each.secondary_opts)
    if name.startswith("--")
}


def flags_in(text):
    return set(re.findall(r"--[a-z][a-z0-9-]*", text))


def test_the_reference_is_current():
    assert updated(MANUAL) == MANUAL, "run `python -m tnkf_stream_cli.reference` in the checkout"


def test_the_reference_has_a_row_for_each_flag_and_none_twice():
    rows = re.findall(r"^\| (`-.*?) \| (.*?) \|", render(), re.MULTILINE)
    assert flags_in(" ".join(spelling for spelling, _ in rows)) == FLAGS
    assert len(set(rows)) == len(rows)
    assert all(meaning for _, meaning in rows)


def test_the_manual_names_no_flag_that_is_gone():
    assert flags_in(MANUAL) - FLAGS <= {"--help", "--version"}


def test_the_first_example_runs():
    shutil.copytree(ROOT / "examples", "examples")
    commands = [shlex.split(line) for line in MANUAL.split("```")[1].splitlines()[1:]]
    for command in commands:
        cli(*command[1:])
    assert Path(commands[-1][-1]).stat().st_size
