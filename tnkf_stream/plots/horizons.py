"""Panels that show how a model does against how far ahead a row lies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tnkf_stream.plots.style import GUIDE, LINE, percent_axis
from tnkf_stream.training.loop.metrics import COVERAGE_LEVEL

Horizons = Sequence[Mapping[str, Any]]

_TITLES = {
    "rmse": ("Error by distance", "RMSE"),
    "coverage": ("Coverage by distance", "targets inside"),
    "accuracy": ("Accuracy by distance", "labels right"),
    "brier": ("Brier score by distance", "Brier score"),
}


def differ(horizons: Horizons) -> bool:
    return any(each["metrics"] != horizons[0]["metrics"] for each in horizons)


def by_distance(axes: Axes, horizons: Horizons, metric: str) -> None:
    values = np.array([each["metrics"][metric] for each in horizons], dtype=np.float64)
    axes.plot(values, color=LINE, marker="o", markersize=4)
    names = ["far" if each["ahead"] is None else f"{each['ahead']:,.0f}" for each in horizons]
    axes.set_xticks(range(len(names)), names)
    title, unit = _TITLES[metric]
    axes.set(title=title, xlabel="rows ahead", ylabel=unit)
    if metric == "coverage":
        axes.axhline(COVERAGE_LEVEL, color=GUIDE, linestyle="--", linewidth=1)
        axes.update_datalim([(0, 0.9), (0, 1)])
        axes.autoscale_view()
    if metric in ("coverage", "accuracy"):
        percent_axis(axes.yaxis)
    else:
        axes.update_datalim([(0, 0)])
        axes.set_ylim(bottom=0)
