"""Compiling ahead of time leaves nothing to compile or to load."""

import subprocess
import sys

import pytest

from tests.support import DEADLINE, cli, cli_error

UNITS = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from tnkf_stream.compile_cache import CompileCache

def counts():
    gc.unfreeze()  # A server freezes its objects, which hides them from this search.
    units = [each for each in gc.get_objects() if isinstance(each, Dispatcher)]
    units = [each for each in units if isinstance(each._cache, CompileCache)]
    return {f"{each.py_func.__module__}.{each.__name__}": len(each.signatures) for each in units}
"""
PRECOMPILED = """
import tnkf_stream
from tests.grid.streams import messy_rows

tnkf_stream.precompile()
ready = counts()
assert len(ready) > 40 and all(ready.values()), ready
rows, targets = map(list, zip(*messy_rows(1500)))
for kind, labels in (("Regressor", targets), ("Classifier", [int(y) % 3 for y in targets])):
    model = getattr(tnkf_stream, f"TNKF{kind}")()
    model.learn_many(rows[:1400], labels[:1400])
    for row, label in zip(rows[1400:], labels[1400:]):
        model.predict_one(row)
        model.learn_one(row, label)
    model.predict_many(rows)
    model.debug_one(rows[0])
assert counts() == ready, counts().items() - ready.items()
"""
LIVE = """
from tests.service.support import training

with training(sys.argv[1], target="y"):
    ready = {name: count for name, count in counts().items() if ".grid." in name}
assert len(ready) > 20 and all(ready.values()), ready
"""


@pytest.mark.slow
@pytest.mark.parametrize("script", [PRECOMPILED, LIVE], ids=["precompile", "a live run"])
def test_all_code_is_ready_before_the_first_row(script, tmp_path, pytestconfig):
    command = [sys.executable, "-c", UNITS + script, str(tmp_path / "live.db")]
    subprocess.run(command, check=True, timeout=DEADLINE, cwd=pytestconfig.rootpath)


def test_the_command_says_where_the_code_is_or_why_it_cannot_be_kept(tmp_path, monkeypatch):
    assert "The compiled code is in " in cli("compile").err
    (tmp_path / "file").touch()
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "file"))
    assert "set NUMBA_CACHE_DIR to a writable folder" in cli_error("compile")
