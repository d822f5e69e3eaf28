"""Panels that hold the latest predictions against what came. Each takes `History.recent()`."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from tnkf_stream.arrays import Floats
from tnkf_stream.plots.style import BAND, DOT, GUIDE, LINE, MISS, percent_axis, rows_axis
from tnkf_stream.training.loop.history import recent_forecast
from tnkf_stream.training.loop.metrics import COVERAGE_LEVEL

Recent = Mapping[str, Floats]

_BAND_ROWS = 80
_LEVELS = np.linspace(0.01, 0.99, 50)
_CONFIDENCE_EDGES = np.linspace(0, 1, 11)


def band(axes: Axes, recent: Recent, target: str) -> None:
    recent = {name: values[-_BAND_ROWS:] for name, values in recent.items()}
    rows, actual, mean = recent["rows"], recent["target"], recent["mean"]
    lower, upper = recent_forecast(recent).interval(COVERAGE_LEVEL)
    outside = (actual < lower) | (actual > upper)
    # Each row has a step of its own: on a shuffled stream, neighbours have nothing in common.
    edges = np.append(rows - 0.5, rows[-1] + 0.5)
    label = f"{COVERAGE_LEVEL:.0%} interval"
    axes.stairs(upper, edges, baseline=lower, fill=True, color=BAND, label=label)
    axes.hlines(mean, edges[:-1], edges[1:], color=LINE, label="prediction")
    axes.plot(rows[~outside], actual[~outside], ".", color=DOT, markersize=4, label="target")
    axes.plot(rows[outside], actual[outside], "x", color=MISS, label="target outside")
    axes.use_sticky_edges = False
    axes.margins(0.01, 0.05)
    axes.set(title=f"The last {len(rows)} predictions", ylabel=target)
    axes.legend(ncols=4, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    rows_axis(axes)


def calibration(axes: Axes, recent: Recent) -> None:
    forecast, actual = recent_forecast(recent), recent["target"]
    intervals = map(forecast.interval, _LEVELS)
    held = [np.mean((lower <= actual) & (actual <= upper)) for lower, upper in intervals]
    axes.plot(_LEVELS, held, color=LINE)
    axes.text(0.04, 0.93, "too wide", color=GUIDE)
    axes.text(0.96, 0.04, "too narrow", color=GUIDE, ha="right")
    axes.set(title=f"Interval calibration, last {len(actual):,} rows")
    _against_diagonal(axes, "interval's level", "targets inside")


def reliability(axes: Axes, recent: Recent) -> None:
    confidence, correct = recent["confidence"], recent["correct"]
    counts, claimed, right = (
        np.histogram(confidence.clip(0, 1), _CONFIDENCE_EDGES, weights=weights)[0]
        for weights in (None, confidence, correct)
    )
    counts, claimed, right = (sums[counts > 0] for sums in (counts, claimed, right))
    axes.plot(claimed / counts, right / counts, color=LINE, linewidth=1)
    areas = 8 + 150 * counts / counts.sum()
    axes.scatter(claimed / counts, right / counts, areas, color=LINE, clip_on=False, zorder=3)
    axes.text(0.04, 0.93, "too modest", color=GUIDE)
    axes.text(0.96, 0.04, "too sure", color=GUIDE, ha="right")
    axes.set(title=f"Reliability, last {len(correct):,} rows")
    _against_diagonal(axes, "probability of the predicted label", "labels right")


def confidence(axes: Axes, recent: Recent) -> None:
    right = recent["correct"] > 0
    groups = [recent["confidence"][rows].clip(0, 1) for rows in (~right, right)]
    axes.hist(groups, 20, range=(0, 1), stacked=True, color=[MISS, BAND], label=["wrong", "right"])
    percent_axis(axes.xaxis)
    axes.set(title=f"Confidence, last {len(right):,} rows", ylabel="rows")
    axes.set_xlabel("probability of the predicted label")
    axes.legend(loc="upper left")


def _against_diagonal(axes: Axes, across: str, up: str) -> None:
    axes.plot([0, 1], [0, 1], color=GUIDE, linestyle="--", linewidth=1, zorder=1)
    axes.set(xlabel=across, ylabel=up, xlim=(0, 1), ylim=(0, 1))
    percent_axis(axes.xaxis)
    percent_axis(axes.yaxis)
