"""What becomes of keys that have few rows."""

import numpy as np
import pyarrow as pa

from tests.support import cli, write_parquet
from tnkf_stream.store.keys import KeyWriter


def test_two_close_targets_give_no_narrow_interval(tmp_path, text_file):
    db = ("--db", tmp_path / "a.db")
    cli("train", text_file("k,x,y\na,1,100.0\na,2,100.001\n"), "--key", "k", *db)
    new = text_file("k,x\na,3\n", "new.csv")
    answer = cli("predict", new, "--output-format", "jsonl", *db).json
    assert answer["upper"] - answer["lower"] > 1


def test_one_shared_model_beats_a_model_for_each_small_key(tmp_path):
    random = np.random.default_rng(0)
    shop, x = np.tile(np.arange(100), 12), random.normal(size=1200)
    y = random.normal(size=100)[shop] + 2 * np.sin(2 * x) + random.normal(0, 0.2, 1200)
    table = pa.table({"shop": [f"s{each}" for each in shop], "x": x, "y": y})
    old = write_parquet(tmp_path / "old.parquet", table[:1000])
    new = write_parquet(tmp_path / "new.parquet", table[1000:])
    errors = []
    for name, flags in (("shared", ()), ("keyed", ("--key", "shop"))):
        cli("train", old, "--db", tmp_path / name, *flags)
        errors.append(cli("score", new, "--db", tmp_path / name, "--json").json["metrics"]["rmse"])
    assert errors[0] < 0.6 * errors[1]


def test_a_file_of_many_keys_loads_each_of_them_once_at_most(tmp_path, monkeypatch):
    keys = np.random.default_rng(0).integers(300, size=14_000)
    x = np.random.default_rng(1).normal(size=len(keys))
    rows = write_parquet(tmp_path / "keys.parquet", pa.table({"key": keys, "x": x, "y": x + keys}))
    loaded, read = [], KeyWriter.read

    def counting(writer, key):
        state = read(writer, key)
        loaded.extend([key] if state else [])
        return state

    monkeypatch.setattr(KeyWriter, "read", counting)
    cli("train", rows, "--key", "key", "--memory-mb", 1, "--db", tmp_path / "m.db")
    assert 250 < len(loaded) == len(set(loaded))
