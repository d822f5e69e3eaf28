"""Snapshots share the large arrays that have not changed."""

import numpy as np
import sqlalchemy as sa

from tests.store.support import behind_its_back, count, flip_a_bit
from tnkf_stream.store import parts, tables
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.writer import ModelWriter

FLOATS_A_CHUNK = parts.CHUNK_BYTES // 8
LARGE = np.random.default_rng(0).random(20 * FLOATS_A_CHUNK + 5)


def loaded(db, snapshot=None, model="default"):
    with ModelReader(db, model) as reader:
        return reader.load(snapshot).estimator


def test_only_changed_chunks_are_added_whatever_their_name_or_place(db):
    changed = LARGE.copy()
    changed[3 * FLOATS_A_CHUNK] = -1
    with ModelWriter(db, mode="new", keep=2) as writer:
        writer.save({"a": LARGE}, None, rows=1)
        assert count(db, tables.chunks) == 21
        writer.save({"before": np.ones(7), "b": changed, "twin": changed}, None, rows=2)
        assert count(db, tables.chunks) == 22
        assert np.array_equal(loaded(db, 1)["a"], LARGE)
        writer.save({}, None, rows=3)
        assert count(db, tables.chunks) == 21
        assert np.array_equal(loaded(db, 2)["twin"], changed)
        writer.save({}, None, rows=4)
    assert count(db, tables.chunks) == 0


def test_replacing_one_model_leaves_the_chunks_of_another(db):
    for model, state in (("a", {"x": LARGE}), ("b", {"x": LARGE}), ("a", {})):
        with ModelWriter(db, model, mode="overwrite") as writer:
            writer.save(state, None, rows=1)
    assert count(db, tables.chunks) == 21
    assert np.array_equal(loaded(db, model="b")["x"], LARGE)


def test_a_damaged_chunk_does_not_spoil_the_next_snapshot(db):
    with ModelWriter(db, mode="new") as writer:
        writer.save({"a": LARGE}, None, rows=1)
        with behind_its_back(db) as connection:
            digest = connection.scalar(sa.select(tables.chunks.c.digest).limit(1))
        flip_a_bit(db, tables.chunks, digest=digest)
        writer.save({"a": LARGE}, None, rows=2)
    assert np.array_equal(loaded(db, 2)["a"], LARGE)


def test_many_small_arrays_fill_several_parts(db, monkeypatch):
    monkeypatch.setattr(parts, "PART_BYTES", 4100)
    small = list(LARGE[:2000].reshape(20, 100))
    with ModelWriter(db, mode="new") as writer:
        writer.save({"small": small}, None, rows=1)
    assert (count(db, tables.snapshot_parts), count(db, tables.chunks)) == (5, 0)
    assert np.array_equal(loaded(db)["small"], small)
