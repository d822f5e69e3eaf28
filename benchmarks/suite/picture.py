"""The plot of error against time."""

from pathlib import Path
from statistics import median

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from benchmarks.suite.lineup import LINEUP, OURS, in_groups
from benchmarks.suite.results import Results, ratios, typical

_GROUPS = {
    "ours": ("This package", "tab:blue"),
    "moa": ("MOA", "tab:green"),
    "river": ("River", "tab:orange"),
    "other": ("Other peers", "0.4"),
}


def draw(results: Results, path: Path) -> None:
    """Draw each learner's error and time. The error is a median, since a peer may diverge."""
    figure = Figure(figsize=(8, 4.8), dpi=120, layout="constrained")
    axes = figure.subplots()
    points: dict[str, tuple[float, float]] = {}
    for group, (title, colour) in _GROUPS.items():
        # The last value takes no time to speak of, and would squeeze all others into a corner.
        found = {name: _point(results, name) for name in in_groups(group) if name != "last"}
        axes.scatter(*zip(*found.values(), strict=True), color=colour, label=title, zorder=3)
        points |= found
    crowd = 0.08 * max(abs(error - 1) for _, error in points.values())
    for name, (time, error) in points.items():
        # Of two points at one height, the slower has its label below.
        covered = any(
            (e, -t) > (error, -time) and e - error < crowd and 0.6 < t / time < 1.7
            for t, e in points.values()
        )
        offset = (0, -14 if covered else 7)
        title = LINEUP[name].title
        axes.annotate(title, (time, error), offset, textcoords="offset points", ha="center")
    axes.set(xscale="log", xlabel="CPU time to predict and learn a row, in µs")
    axes.set(ylabel="Error ÷ TNKF's, median over the sets", title="Lower left is better")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.margins(0.12)
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=len(_GROUPS), frameon=False)
    figure.savefig(path)


def _point(results: Results, learner: str) -> tuple[float, float]:
    errors = ratios(results.column(learner), results.column(OURS))
    return 1e6 * typical(results.column(learner, "seconds").values()), median(errors.values())
