"""Panels that follow a run over its rows. Each takes the points of its `History`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from tnkf_stream.arrays import Floats
from tnkf_stream.plots.style import BAND, GUIDE, LINE, log_if_wide, percent_axis, rows_axis
from tnkf_stream.training.loop.metrics import COVERAGE_LEVEL

Points = Sequence[Mapping[str, Any]]

# A window may hold as few as 16 rows, so the curve pools this share of all windows.
_POOLED_SHARE = 1 / 25


def rmse(axes: Axes, points: Points) -> None:
    rows, values = series(points, "rmse")
    unit = values.max(initial=0.0) or 1.0  # The square of a huge error would overflow.
    _curve(axes, rows, values, unit * np.sqrt(_pooled(points, "rmse", (values / unit) ** 2)))
    log_if_wide(axes, values)
    axes.set(title="Learning curve", ylabel="RMSE")


def error_rate(axes: Axes, points: Points) -> None:
    rows, accuracy = series(points, "accuracy")
    _curve(axes, rows, 1 - accuracy, _pooled(points, "accuracy", 1 - accuracy))
    percent_axis(axes.yaxis)
    axes.set(title="Learning curve", ylabel="wrong labels")


def coverage(axes: Axes, points: Points) -> None:
    rows, values = series(points, "coverage")
    _curve(axes, rows, values, _pooled(points, "coverage", values))
    axes.axhline(COVERAGE_LEVEL, color=GUIDE, linestyle="--", linewidth=1)
    percent_axis(axes.yaxis)
    axes.set(title=f"Coverage of the {COVERAGE_LEVEL:.0%} interval", ylabel="targets inside")


def log_loss(axes: Axes, points: Points) -> None:
    rows, values = series(points, "log_loss")
    _curve(axes, rows, values, _pooled(points, "log_loss", values))
    log_if_wide(axes, values)
    axes.set(title="Log loss", ylabel="nats a row")


def forgetting(axes: Axes, points: Points) -> None:
    rows, values = series(points, "forgetting")
    axes.plot(rows, values, color=LINE, marker=_marker(rows))
    reach = max(1 - values.min(), 1e-3)
    axes.set(
        title="Forgetting in effect", ylabel="lowest λ", ylim=(1 - 1.1 * reach, 1 + 0.1 * reach)
    )
    rows_axis(axes)


def ranks(axes: Axes, points: Points) -> None:
    # Dashes of different lengths keep equal ranks apart.
    for number, name in enumerate(rank_names(points)):
        rows, values = series(points, name)
        dashes = (6 - number, 1 + number) if number else (1, 0)
        label = name.removeprefix("ranks.")
        axes.step(rows, values, where="pre", dashes=dashes, marker=_marker(rows), label=label)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title="TT ranks", ylabel="largest rank", ylim=(0, axes.get_ylim()[1] + 1))
    axes.legend(ncols=4)
    rows_axis(axes)


def covariance_norm(axes: Axes, points: Points) -> None:
    rows, values = series(points, "covariance_norm")
    axes.plot(rows, values, color=LINE, marker=_marker(rows))
    log_if_wide(axes, values)
    axes.set(title="Norm of the covariance P", ylabel="Frobenius norm")
    rows_axis(axes)


def rank_names(points: Points) -> list[str]:
    return sorted({name for point in points for name in point if name.startswith("ranks.")})


def series(points: Points, name: str) -> tuple[Floats, Floats]:
    """Return the rows and the values of those points that have this measure."""
    pairs = [(point["rows"], point[name]) for point in points if point.get(name) is not None]
    rows, values = np.array(pairs, dtype=np.float64).reshape(-1, 2).T
    return rows, values


def _pooled(points: Points, name: str, values: Floats) -> Floats:
    """Average each window with its neighbours, by their rows."""
    weights = np.array([point["window"] for point in points if point.get(name) is not None])
    places = np.arange(len(values))
    near = np.abs(places[:, None] - places) <= round(len(values) * _POOLED_SHARE / 2)
    pooled: Floats = near @ (weights * values) / (near @ weights)
    return pooled


def _curve(axes: Axes, rows: Floats, values: Floats, pooled: Floats) -> None:
    axes.plot(rows, values, color=BAND, linewidth=0.8)
    axes.plot(rows, pooled, color=LINE, marker=_marker(rows))
    rows_axis(axes)


def _marker(rows: Floats) -> str:
    return "o" if len(rows) < 10 else ""
