"""Write this release's models of streams: `python -m tests.golden.streams`.

Each is left in a state that a plain table never reaches, and is stored with its answers.
"""

import json
import math
import pickle
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import tnkf_stream
from tnkf_stream.features.table import GIVEN_MEAN, Table

START = datetime(2023, 1, 2)
SMALL = {"rank": 3, "n_basis": 4}
N_LATER = 600


def wandering(rng, shape):
    return lfilter([0.25], [1, -0.97], rng.normal(size=shape), axis=0)


def series(rng, count):
    load = rng.uniform(-2, 2, count).round(3)
    y = 20 + np.sin(2 * load) + np.sin(np.arange(count) * math.tau / 24) + wandering(rng, count)
    times = (START + timedelta(hours=step) for step in range(count))
    return [{"at": at, "load": x} for at, x in zip(times, load.tolist(), strict=True)], y


def panel(rng, count):
    days = count // 20
    y = rng.uniform(10, 20, 20) + wandering(rng, (days, 20)) + (np.arange(days) % 7 > 4)[:, None]
    rows = [{"day": START + timedelta(days=n // 20), "shop": f"s{n % 20}"} for n in range(count)]
    return rows, y.ravel()


def untimed(rng, count):
    rows, y = series(rng, count)
    return [{"load": row["load"]} for row in rows], y


def patched(rng, count):
    """One feature leaves its grid, and another comes late."""
    a, b = rng.uniform(-2, 2, (2, count)).round(3)
    a[600:] += 5
    rows = [{"a": a[n].item()} | ({"b": b[n].item()} if n > 700 else {}) for n in range(count)]
    return rows, np.sin(a) + b * (np.arange(count) > 700) + rng.normal(0, 0.1, count)


def table(rng, count):
    a, b = rng.uniform(-2, 2, (2, count)).round(3)
    rows = [{"a": one, "b": other} for one, other in zip(a.tolist(), b.tolist(), strict=True)]
    return rows, a * b + (a > 1) + rng.normal(0, 0.1, count)


# The stream, and how many of its rows are learned. The last stops while a refit is under way.
CASES = {
    "series": (series, 1500),
    "panel": (panel, 2000),
    "late_labels": (untimed, 1000),
    "patched": (patched, 1000),
    "mid_refit": (table, 1380),
}


def rows_of(name):
    """Return the rows and targets that the model has learned, and then the later ones."""
    stream, count = CASES[name]
    rows, targets = stream(np.random.default_rng(0), count + N_LATER)
    return rows[:count], targets[:count], rows[count:], targets[count:]


def answers(model, rows):
    found = model.predict_dist_many(rows[:8] + rows[8::40])
    return {name: column.tolist() for name, column in found.items()}


def trained(name):
    rows, targets, _, _ = rows_of(name)
    model = tnkf_stream.TNKFRegressor(**SMALL)
    for start in range(0, len(rows), 20):
        block = Table.from_rows(rows[start : start + 20])
        if name == "late_labels":
            block = block.with_extra(GIVEN_MEAN, model._predict_table(block).mean)
        model._learn_table(block, targets[start : start + 20])
    return model


def main():
    folder = Path(__file__).resolve().parent / tnkf_stream.__version__ / "streams"
    folder.mkdir(parents=True)
    recorded = {}
    for name in CASES:
        model = trained(name)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=5))
        tnkf_stream.SnapshotStore(folder / f"{name}.db").save(model)
        recorded[name] = answers(model, rows_of(name)[2])
    (folder / "answers.json").write_text(json.dumps(recorded, indent=1) + "\n")


if __name__ == "__main__":
    main()
