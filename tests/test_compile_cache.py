"""The cache of compiled code, tried on a copy of its modules beside one tiny function."""

import os
import pty
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tnkf_stream
from tnkf_stream.compile_cache import UNUSED_SECONDS

OUTER = """
from tnkf_stream.compiling import compiled
from tnkf_stream.helper import (
    helper,
)

@compiled
def outer():
    return helper()
"""
HELPER = """
from tnkf_stream import constants
from tnkf_stream.compiling import inner

@inner
def helper():
    return constants.ANSWER
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "site" / "tnkf_stream"
    folder.mkdir(parents=True)
    for name in (
        "compile_cache.py",
        "compiling.py",
        "linking.py",
        "parallel.py",
        "precompiling.py",
        "notices.py",
    ):
        shutil.copy(Path(tnkf_stream.__file__).with_name(name), folder)
    files = {"__init__": "", "outer": OUTER, "helper": HELPER, "constants": "ANSWER = 1"}
    for name, text in files.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def run(package, **variables):
    """Return the function's answer, and what was said about compiling it."""
    environment = {"HOME": str(package.parents[1] / "home"), "PATH": os.environ["PATH"]}
    script = [sys.executable, "-B", "-c", "from tnkf_stream.outer import outer; print(outer())"]
    options = {"cwd": package.parent, "env": environment | variables, "text": True}
    done = subprocess.run(script, capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    return int(done.stdout), done.stderr.partition("; ")[2].strip()


def test_the_cache_follows_the_sources_and_not_their_place(package, tmp_path):
    before = sorted(package.iterdir())
    assert run(package) == (1, "later runs start at once.")
    assert sorted(package.iterdir()) == before
    (old,) = (tmp_path / "home").rglob("*.compiled")

    package = package.parent.rename(tmp_path / "moved") / package.name
    (package / "unrelated.py").write_text("")
    os.utime(old, (0, 0))
    assert run(package) == (1, "")
    assert old.stat().st_mtime > UNUSED_SECONDS

    os.utime(old, (0, 0))
    (package / "constants.py").write_text("ANSWER = 2")
    assert run(package) == (2, "later runs start at once.")
    assert not old.exists()


@pytest.mark.slow
def test_a_damaged_or_unwritable_cache_is_a_miss(package, tmp_path):
    run(package, NUMBA_CACHE_DIR=str(tmp_path / "own"))
    (entry,) = (tmp_path / "own").rglob("*.compiled")
    flipped = bytearray(entry.read_bytes())
    flipped[len(flipped) // 4] ^= 1
    for damaged in (b"", flipped):
        entry.write_bytes(damaged)
        assert run(package, NUMBA_CACHE_DIR=str(tmp_path / "own"))[0] == 1
        assert entry.read_bytes() != damaged
    answer, advice = run(package, NUMBA_CACHE_DIR=str(entry))
    assert (answer, advice.split()[:2]) == (1, ["set", "NUMBA_CACHE_DIR"])


UNITS = """
from tnkf_stream.compiling import compiled, stage

@stage
def callee(x):
    return x + 1

@compiled
def outer():
    return callee(int(1.5))

@compiled
def padding():
    return 0

@compiled
def other():
    return callee(int(1.5)) + 1
"""


def test_a_cached_unit_finds_a_callee_that_another_process_compiled(package, tmp_path):
    (package / "outer.py").write_text(UNITS)
    assert run(package)[0] == 2
    (entry,) = (tmp_path / "home").rglob("callee-*")
    before = entry.read_bytes()
    entry.unlink()
    # Compiling something else first gives the callee another symbol.
    in_process(package, "from tnkf_stream import outer; outer.padding(); outer.other()")
    assert entry.read_bytes() != before
    assert run(package) == (2, "")


REHEARSAL = """
import pathlib
from tnkf_stream.outer import other, outer
from tnkf_stream.precompiling import Job, Rehearsal

def share():
    other()
    pathlib.Path(f"shared-by-{__name__}").touch()

own, shared, last = [Job("first", 2, outer)], [Job("second", 2, share)], [Job("end", 2, outer)]
JOBS = Rehearsal(__name__, own, shared, last)
if __name__ == "__main__":
    JOBS.run_shared()
"""
ONCE = """
from tnkf_stream import outer, precompiling, rehearsal
precompiling.thread_count = lambda: {cores}
rehearsal.JOBS.compile_once()
print(len(outer.other.signatures))
"""


def in_process(package, script, **options):
    environment = {"HOME": str(package.parents[1] / "home"), "PATH": os.environ["PATH"]}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    command = [sys.executable, "-B", "-c", script]
    return subprocess.run(command, cwd=package.parent, env=environment, check=True, **options)


@pytest.mark.parametrize("cores", [1, 2])
def test_an_empty_cache_is_filled_at_once_with_progress_on_a_terminal(package, cores):
    (package / "outer.py").write_text(UNITS)
    (package / "rehearsal.py").write_text(REHEARSAL)
    screen, terminal = pty.openpty()
    try:
        assert in_process(package, ONCE.format(cores=cores), stderr=terminal).stdout == "1\n"
        shown = os.read(screen, 4096).decode()
    finally:
        os.close(screen)
        os.close(terminal)
    assert re.findall(r"\d+%, about \d+ s left: (\w+)", shown) == (
        ["first", "second", "end"] if cores == 1 else ["first", "end"]
    )
    assert (package.parent / "shared-by-__main__").exists() == (cores == 2)
    again = in_process(package, ONCE.format(cores=cores))
    assert (again.stdout, again.stderr) == ("0\n", "")
