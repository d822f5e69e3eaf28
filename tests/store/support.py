"""Stand-ins for models, and ways to get behind the store's back."""

import os
import shutil
import sys
from contextlib import closing, contextmanager
from pathlib import Path
from subprocess import PIPE, Popen, run

import numpy as np
import pytest
import sqlalchemy as sa

from tnkf_stream.store.backends.database import Database
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.writer import ModelWriter

ROOT = Path(__file__).parents[2]


def state(step, size=100):
    return {"kind": "Stub", "step": step, "weights": np.random.default_rng(step).random(size)}


def save(writer, step, size=100, **options):
    return writer.save(state(step, size), {"position": step}, rows=step, **options)


def fill(db, steps, model="default", size=100):
    with ModelWriter(db, model, mode="append") as writer:
        for step in steps:
            save(writer, step, size)


def loaded_step(db, model="default", snapshot=None):
    """Load a snapshot, check that all its parts belong together, and say which it is."""
    with ModelReader(db, model) as reader:
        loaded = reader.load(snapshot)
    step, weights = loaded.estimator["step"], loaded.estimator["weights"]
    assert loaded.run == {"position": step}
    assert loaded.info.rows == step
    assert np.array_equal(weights, state(step, len(weights))["weights"])
    return step


@contextmanager
def behind_its_back(db):
    with closing(Database(db)) as database, database.writing() as connection:
        yield connection


def count(db, table):
    with behind_its_back(db) as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(table))


def flip_a_bit(db, table, **where):
    with behind_its_back(db) as connection:
        sound = max(connection.scalars(sa.select(table.c.data).filter_by(**where)), key=len)
        data = bytearray(sound)
        data[len(data) // 2] ^= 1
        connection.execute(table.update().filter_by(**where, data=sound).values(data=bytes(data)))


@contextmanager
def running(script, *arguments):
    """Run a script that may import this module, and kill -9 it at the end of the block."""
    command = [sys.executable, "-u", "-c", script, *map(str, arguments)]
    with Popen(command, cwd=ROOT, stdin=PIPE, stdout=PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def run_under(prefix, script, *arguments, **options):
    """Run a script behind a wrapper command and return its lines, or skip if that cannot work."""
    if prefix and (not shutil.which(prefix[0]) or run([*prefix, "true"], stderr=PIPE).returncode):
        pytest.skip(f"{prefix[0]} does not work here")
    command = [*prefix, sys.executable, "-c", script, *map(str, arguments)]
    done = run(command, capture_output=True, text=True, timeout=600, **{"cwd": ROOT, **options})
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


# File permissions bind root only once it has given up these powers.
WITHOUT_PRIVILEGE = (
    ["setpriv", "--inh-caps=-all", "--bounding-set=-all"] if os.geteuid() == 0 else []
)
