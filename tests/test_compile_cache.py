"""The cache of compiled code, tried on a copy of its modules beside one tiny function."""

import os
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
    for name in ("compile_cache.py", "compiling.py", "linking.py", "notices.py"):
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
