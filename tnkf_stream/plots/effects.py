"""Panels that show what each feature does to the prediction."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from tnkf_stream.estimators.forecast import NumberForecast
from tnkf_stream.estimators.streaming import StreamingLearner
from tnkf_stream.features.table import Table
from tnkf_stream.plots.style import BAND, GUIDE, LINE, MARGIN, ROUND_STEPS, plain

_MAX_FEATURES = 12
_MAX_CATEGORIES = 10
_UPRIGHT_CHARACTERS = 32
_FEW_VALUES = 8  # A number with no more values than this is drawn as points.


class Effects:
    """The effects of a learner's leading features, most important first."""

    def __init__(self, learner: StreamingLearner[Any], target: str) -> None:
        self._shares: dict[str, float] = learner._importance()["features"]
        found = [effect for effect in learner._effects() if len(effect.values)]
        self._n_features = len(found)
        self._shown = sorted(found, key=lambda e: -self._shares.get(e.name, 0))[:_MAX_FEATURES]
        self._n_columns = 3 if len(self._shown) in (5, 6, 9) else min(4, max(2, len(self._shown)))
        self.n_rows = -(-len(self._shown) // self._n_columns)
        labels = getattr(learner._predict_table(Table(1)), "labels", None)
        self._subject = f"the log odds of “{plain(labels[0])}”" if labels else target

    def draw(self, figure: SubFigure) -> None:
        title = f"Each feature's effect on {self._subject}, with its 95% band"
        if len(self._shown) < self._n_features:
            title += f": the leading {len(self._shown)} of {self._n_features:,}"
        figure.suptitle(title, x=MARGIN, ha="left", fontsize=11)
        grid = figure.subplots(self.n_rows, self._n_columns, sharey=True, squeeze=False).ravel()
        for axes, effect in zip(grid, self._shown, strict=False):
            share = self._shares.get(effect.name, 0)
            axes.set_title(f"{plain(effect.name, 22)} ({share:.0%} of variance)", fontsize=9)
            _draw_effect(axes, effect.values, NumberForecast(effect.mean, effect.deviation**2))
        for axes in grid[len(self._shown) :]:
            axes.remove()


def _draw_effect(axes: Axes, values: Any, effect: NumberForecast) -> None:
    lower, upper = effect.interval()
    axes.axhline(0, color=GUIDE, linewidth=0.8)
    if isinstance(values, list):
        order = np.argsort(effect.mean)
        if len(order) > _MAX_CATEGORIES:
            order = np.delete(order, slice(_MAX_CATEGORIES // 2, -_MAX_CATEGORIES // 2))
            axes.set_xlabel(f"the lowest and highest of {len(values):,} categories")
        names = [plain(values[index], 14) for index in order]
        values = np.arange(len(order))
        axes.set_xticks(values, names, fontsize=8)
        if len(names) * max(map(len, names)) > _UPRIGHT_CHARACTERS:
            for label in axes.get_xticklabels():
                label.set(rotation=35, ha="right", rotation_mode="anchor")
    else:
        whole = bool(np.all(values % 1 == 0))
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=ROUND_STEPS, integer=whole))
        if len(values) > _FEW_VALUES:
            axes.fill_between(values, lower, upper, color=BAND, linewidth=0)
            axes.plot(values, effect.mean, color=LINE)
            return
        order = np.arange(len(values))
    axes.vlines(values, lower[order], upper[order], color=BAND, linewidth=6)
    axes.plot(values, effect.mean[order], "o", color=LINE, markersize=4)
    axes.margins(x=0.1)
