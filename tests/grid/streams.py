"""Seeded streams, and the shortest way to run a model over them."""

import numpy as np

from tnkf_stream.features.table import Table


def friedman(rows, seed=0, features=5):
    """Return inputs, the noiseless target, and the target with noise of deviation 1."""
    rng = np.random.default_rng(seed)
    inputs = rng.uniform(size=(rows, features))
    truth = friedman_of(inputs)
    return inputs, truth, truth + rng.normal(size=rows)


def friedman_of(inputs):
    a, b, c, d, e = inputs.T[:5]
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def table(inputs):
    return Table.from_matrix(np.reshape(inputs, (len(inputs), -1)))


def as_row(values):
    return {str(column): float(value) for column, value in enumerate(values)}


def run(model, inputs, targets):
    """Learn the rows, and return what was predicted for each just before."""
    return model._learn_table(table(inputs), targets)


def predict(model, inputs):
    return model._predict_table(table(inputs))


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def covered(forecast, targets):
    lower, upper = forecast.interval(0.95)
    return (lower <= targets) & (targets <= upper)


def messy_rows(count, seed=0):
    """Rows with every kind of cell, whose features arrive late, trend and vanish."""
    rng = np.random.default_rng(seed)
    for i in range(count):
        x = {"a": rng.normal(), "town": f"t{rng.integers(3 + i // 100)}", "on": bool(i % 3)}
        y = np.sin(x["a"]) + len(x["town"]) + x["on"] + 0.1 * rng.normal()
        x["when"] = np.datetime64("2024-01-01T00") + np.timedelta64(i, "h")
        if i > 600:
            x["late"] = int(rng.integers(100))
        if i < 700:
            x["gone"] = None if i % 5 == 0 else rng.uniform()
        yield x, float(y)
