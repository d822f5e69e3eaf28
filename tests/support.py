"""Helpers for tests: small seeded data, and the command run in this process or as its own."""

import contextlib
import io
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

needs_ray = pytest.mark.skipif(find_spec("ray") is None, reason="it needs Ray")
COMMAND = [sys.executable, "-c", "from tnkf_stream_cli.main import main; main()"]
DEADLINE = 300  # Seconds. The first run on a machine compiles the filter.
_children = {}  # Each running `cli_process`, with where its stderr goes.


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def json(self):
        """Standard output as strict JSON, which has no NaN or Infinity."""
        return json.loads(self.out, parse_constant=_refuse)


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


def cli(*arguments, ok=True):
    """Run the command in this process. Unless `ok` is false, it must succeed."""
    from tnkf_stream_cli.main import execute

    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = execute([str(argument) for argument in arguments])
    result = Result(code, *(stream.buffer.getvalue().decode() for stream in (out, err)))
    assert not ok or code == 0, result.err
    return result


def cli_error(*arguments):
    """Run a command that must fail with one line of error, and return that line."""
    result = cli(*arguments, ok=False)
    assert result.code != 0, result.err
    last = result.err.splitlines()[-1]
    assert last.startswith("Error: "), result.err
    return last


@contextlib.contextmanager
def cli_process(*arguments, **options):
    """Start the command as a process with piped text output, and kill it on leaving."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **options) as process:
        _children[process] = options["stderr"]
        try:
            yield process
        finally:
            del _children[process]
            process.kill()


def wait_until(condition, seconds=DEADLINE):
    """Poll until `condition()` is true, and return its value. Fail if a `cli_process` ends first.

    One whose end the test has already seen does not count.
    """
    end = time.monotonic() + seconds
    watched = [child for child in _children if child.returncode is None]
    while True:
        ended = [child for child in watched if child.poll() is not None]
        if value := condition():
            return value
        for child in ended:
            raise AssertionError(f"a child ended with status {child.returncode}:\n{_said(child)}")
        assert time.monotonic() < end, "timed out"
        time.sleep(0.01)


def _said(child):
    if child.stderr is None:
        log = getattr(_children[child], "name", None)
        return Path(log).read_text() if isinstance(log, str) else "(its stderr went elsewhere)"
    os.set_blocking(child.stderr.fileno(), False)  # Its own children may hold the pipe open.
    with contextlib.suppress(BlockingIOError):
        return os.read(child.stderr.fileno(), 1 << 20).decode(errors="replace")
    return ""


def regression_table(rows=400, seed=0):
    """Columns x0, x1, x2 and y = 2·sin(x0) + x0·x1 + noise of deviation 0.1. x2 is irrelevant."""
    draws = np.random.default_rng(seed).normal(size=(rows, 4))
    x0, x1, x2, noise = draws.T
    return pa.table({"x0": x0, "x1": x1, "x2": x2, "y": 2 * np.sin(x0) + x0 * x1 + 0.1 * noise})


def classification_table(rows=400, seed=0, labels=("low", "high")):
    """The same features, with a column `label` that says in which band y lies."""
    table = regression_table(rows, seed)
    bands = np.digitize(table["y"].to_numpy(), np.linspace(-3, 3, len(labels) + 1)[1:-1])
    return table.drop_columns("y").append_column("label", pa.array([labels[b] for b in bands]))


def wandering_table(rows=1500):
    """Columns x and y = x + a random walk, so that the next row is easier than a far one."""
    random = np.random.default_rng(0)
    x = random.normal(size=rows)
    return pa.table({"x": x, "y": x + np.cumsum(random.normal(0, 0.2, rows))})


def write_parquet(path, table, **options):
    pq.write_table(table, path, **options)
    return path


def stored(db, model="default"):
    """Return the newest snapshot's estimator state as bytes, to compare models bit for bit."""
    from tnkf_stream.store.codec import encode
    from tnkf_stream.store.reader import ModelReader

    with ModelReader(db, model) as reader:
        return encode(reader.load().estimator)
