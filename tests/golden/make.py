"""Write this release's golden stores: `python -m tests.golden.make`.

Every later release must open them and give the recorded predictions, so the folder of a release
that is out is never written again. Run this for each release that changes what is stored.
"""

import argparse
import contextlib
import json
import pickle
import shutil
import subprocess
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa

import tnkf_stream
from tests.support import COMMAND, cli
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.sockets.inbox import PendingBatch
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.live.entries import to_entry

SMALL = ["--rank", "3", "--n-basis", "5"]
DUAL = ["--solver", "dual", "--limit", "48"]
# Name: rows, target, flags. The first two have a lasting model, and the dual ones are unfinished.
CASES = {
    "regressor": (2200, "y", SMALL),
    "classifier": (520, "band", SMALL),
    "keyed": (90, "y", [*SMALL, "--key", "site"]),
    "dual_regressor": (64, "y", DUAL),
    "dual_classifier": (64, "band", DUAL),
}


def draw_rows(count, target, seed):
    """Numbers, a gap, a category, a boolean and a time, with a number or a label as the target."""
    draws = np.random.default_rng(seed)
    rows = []
    for step in range(count):
        a, b, noise = draws.normal(size=3).round(3).tolist()
        site, wet = ("north", "south")[step % 2], bool(draws.integers(2))
        y = round(10 + 2 * float(np.sin(a)) + a * b + (site == "north") + wet / 2 + noise / 10, 3)
        answers = {"y": y, "band": "low" if y < 10 else "middle" if y < 11.5 else "high"}
        when = datetime(2024, 1, 1) + timedelta(hours=7 * step)
        features = {"a": a, "b": None if step % 9 == 4 else b, "site": site, "wet": wet}
        rows.append({**features, "when": when.isoformat(), target: answers[target]})
    return rows


def write_rows(path, rows):
    Path(path).write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    return path


def predict_with_command(db, queries, scratch):
    output = scratch / "predictions.jsonl"
    output.unlink(missing_ok=True)
    cli("predict", write_rows(scratch / "queries.jsonl", queries), "--db", db, "-o", output)
    return [json.loads(line) for line in output.read_text().splitlines()]


def predict_in_python(estimator, queries, target):
    rows = [{name: cell for name, cell in row.items() if name != target} for row in queries]
    if hasattr(estimator, "predict_proba_one"):
        return [estimator.predict_proba_one(row) for row in rows]
    return [{"mu": d.mu, "sigma": d.sigma} for d in map(estimator.predict_dist_one, rows)]


def make(name, folder):
    count, target, flags = CASES[name]
    db = folder / f"{name}.db"
    data = Path(write_rows("rows.jsonl", draw_rows(count, target, seed=0)))
    source = str(data) if "dual" in flags else "-"
    train = ["train", source, "--db", str(db), "--target", target, "--keep", "1", *flags]
    subprocess.run([*COMMAND, *train], input=data.read_bytes(), check=True)

    # What a crash leaves behind: rows that were acknowledged after the last snapshot.
    tail = draw_rows(12, target, seed=1)
    with ModelWriter(db, mode="resume") as writer:
        for end in (6, 12):
            batch = Batch(pa.RecordBatch.from_pylist(tail[end - 6 : end]))
            writer.journal.append([to_entry(PendingBatch(batch, "producer", end))])
    with ModelReader(db) as reader:
        info = reader.snapshots()[-1]
        with reader.database.engine.connect() as connection:
            connection.exec_driver_sql("VACUUM")

    queries = draw_rows(8, target, seed=2)
    record = {
        "kind": info.kind,
        "rows": info.rows,
        "target": target,
        "key": "south" if "--key" in flags else None,
        "anchors": count if "dual" in flags else None,
        "tail": tail,
        "queries": queries,
        "command": predict_with_command(db, queries, Path.cwd()),
    }
    estimator = tnkf_stream.SnapshotStore(db).load(key=record["key"])
    record["python"] = predict_in_python(estimator, queries, target)
    if record["key"] is None:
        db.with_suffix(".pickle").write_bytes(pickle.dumps(estimator, protocol=5))
    db.with_suffix(".json").write_text(json.dumps(record, indent=1) + "\n")


def make_adapters(folder):
    """Pickle the scikit-learn adapters, beside what they predict."""
    inputs = np.random.default_rng(0).normal(size=(48, 2)).round(3)
    numbers, settings = inputs[:40].prod(axis=1), {"rank": 2, "n_basis": 2}
    regressor = tnkf_stream.SklearnTNKFRegressor(**settings).fit(inputs[:40], numbers)
    classifier = tnkf_stream.SklearnTNKFClassifier(**settings).fit(inputs[:40], numbers > 0)
    queries = inputs[40:]
    answers = regressor.predict(queries, return_std=True), classifier.predict_proba(queries)
    content = pickle.dumps((regressor, classifier, queries, *answers), protocol=5)
    (folder / "adapters.pickle").write_bytes(content)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unreleased", action="store_true", help="replace this version's folder")
    folder = Path(__file__).resolve().parent / tnkf_stream.__version__
    if not parser.parse_args().unreleased and folder.exists():
        parser.error(f"{folder} exists; pass --unreleased if that version is not out yet")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name in CASES:
            make(name, folder)
    make_adapters(folder)


if __name__ == "__main__":
    main()
