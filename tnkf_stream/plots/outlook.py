"""Each series' recent past and its forecast, against real times."""

import math

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from tnkf_stream.estimators.outlook import Outlook, Series
from tnkf_stream.plots.style import BAND, DOT, LINE, plain

MOST_SERIES = 6
_WIDTH, _PANEL_HEIGHT = 10.0, 2.9  # Inches.
# The past that is drawn is this many times as long as the forecast, and at least so many steps.
_PAST_SHARE, _LEAST_PAST = 3, 36


def draw_outlook(series: Series, outlook: Outlook, target: str, level: float) -> Figure:
    """Return a panel for each of the first few series."""
    count = min(len(series.names()), MOST_SERIES)
    n_columns = 1 + (count > 3)
    n_rows = math.ceil(count / n_columns)
    figure = Figure(
        figsize=(_WIDTH + 2 * (n_columns - 1), _PANEL_HEIGHT * n_rows + 0.5 * (count == 1))
    )
    for number in range(count):
        axes = figure.add_subplot(n_rows, n_columns, number + 1)
        panel(axes, series, outlook, plain(target), level, number)
    return figure


def panel(
    axes: Axes, series: Series, outlook: Outlook, target: str, level: float = 0.95, number: int = 0
) -> None:
    """Draw the series of this `number`."""
    names, (time, coming) = series.names(), list(outlook.labels.items())[-1]
    steps = len(coming) // len(names)
    earlier, values = series.recent(max(_PAST_SHARE * steps, _LEAST_PAST))
    own, zone = slice(number * steps, (number + 1) * steps), getattr(coming.type, "tz", None)
    past = _as_numpy(earlier).reshape(values.shape)[number]
    is_known = ~np.isnan(values[number])
    axes.plot(past[is_known], values[number][is_known], color=DOT, linewidth=1, label="learned")
    lower, upper = outlook.forecast.interval(level)
    times, label = _as_numpy(coming)[own], f"{100 * level:g}% interval"
    axes.plot(
        times, outlook.forecast.mean[own], "." if steps == 1 else "-", color=LINE, label="forecast"
    )
    axes.fill_between(times, lower[own], upper[own], color=BAND, label=label, zorder=1)
    title = f"Forecast of {plain(names[number], 40)}" if names[number] else "Forecast"
    axes.set(title=title, xlabel=plain(time) + (f" ({plain(zone)})" if zone else ""), ylabel=target)
    axes.margins(x=0.01)
    if pa.types.is_timestamp(coming.type):
        axes.xaxis.axis_date(zone)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator(), zone))  # type: ignore[no-untyped-call]
    if not number:
        axes.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)


def _as_numpy(times: pa.Array) -> np.ndarray:
    return np.asarray(times.to_numpy(zero_copy_only=False))
