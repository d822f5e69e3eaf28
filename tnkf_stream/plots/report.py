"""One page of panels for a stored run. A panel that the run has no record for is left out."""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from tnkf_stream.errors import InputError
from tnkf_stream.estimators.streaming import StreamingLearner
from tnkf_stream.plots import forecasts, horizons, outlook, progress
from tnkf_stream.plots.effects import Effects
from tnkf_stream.plots.style import MARGIN, plain, rendered
from tnkf_stream.training.loop.forecasting import outlook_of, series_of
from tnkf_stream.training.loop.learning import UNSCORED_ROWS
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.models.single import SingleModel

_WIDTH, _PANEL_HEIGHT, _EFFECT_HEIGHT, _LINE_HEIGHT = 12.0, 2.9, 2.2, 0.19  # Inches.

_SHOWN_SERIES = 2

# What to draw, and its share of the row's width.
Panel = tuple[Callable[[Axes], None], int]


def render(run: Run, name: str, key: str | None, file_format: str) -> bytes:
    """Return the page of the model called `name` as a "png", "svg" or "pdf" file."""
    return rendered(lambda: draw(run, name, key), file_format)


def draw(run: Run, name: str, key: str | None = None) -> Figure:
    """Return the page. `key` picks the learner whose effects are drawn."""
    run.require_rows()
    target = plain(run.plan.target or "the target")
    learner = None if run.plan.key is not None and key is None else run.model.learner(key)
    sections: list[tuple[Callable[[SubFigure], None], float]] = [
        (partial(_draw_panels, panels), _PANEL_HEIGHT) for panels in _history_panels(run, target)
    ]
    if learner is not None and (facts := learner._describe()).get("step"):
        series = series_of(learner, most=_SHOWN_SERIES)
        steps = min(max([2 * round(period) for period in facts["periods"][:1]] + [12]), 200)
        coming = partial(
            outlook.panel,
            series=series,
            outlook=outlook_of(series, steps, run.target_range),
            target=target,
        )
        shown: list[Panel] = [(partial(coming, number=n), 1) for n in range(len(series.names()))]
        sections.insert(0, (partial(_draw_panels, shown), _PANEL_HEIGHT))
    if learner is not None and horizons.differ(found := SingleModel(learner).horizons()):
        panels: list[Panel] = [
            (partial(horizons.by_distance, horizons=found, metric=metric), 1)
            for metric in found[0]["metrics"]
        ]
        sections.append((partial(_draw_panels, panels), _PANEL_HEIGHT))
    if isinstance(learner, StreamingLearner) and (effects := Effects(learner, target)).n_rows:
        sections.append((effects.draw, _EFFECT_HEIGHT * effects.n_rows + 0.3))
    if not sections:
        why = "it is a dual model saved from Python, so its training was not recorded"
        if run.n_rows <= UNSCORED_ROWS or isinstance(learner, StreamingLearner):
            why = "it has learned too little"
        raise InputError(f"model {name!r} has nothing to draw: {why}; `info` describes it")
    lines = [line for note in _notes(run, key) for line in textwrap.wrap(note, 170)]
    heading = partial(_draw_heading, _title(run, name), lines)
    sections.insert(0, (heading, 0.45 + _LINE_HEIGHT * len(lines)))

    heights = [height for _, height in sections]
    figure = Figure(figsize=(_WIDTH, sum(heights)))
    parts = figure.subfigures(len(sections), height_ratios=heights, squeeze=False)
    for part, (draw_section, _) in zip(parts.flat, sections, strict=True):
        draw_section(part)
    return figure


def _history_panels(run: Run, target: str) -> list[list[Panel]]:
    points, recent = run.history.points(), run.history.recent()
    if not points:
        return []
    latest: list[Panel]
    if run.plan.task == "regression":
        curves = [progress.rmse, progress.coverage]
        latest = [(partial(forecasts.band, recent=recent, target=target), 2)]
        latest += [(partial(forecasts.calibration, recent=recent), 1)]
    else:
        curves = [progress.error_rate, progress.log_loss]
        latest = [(partial(forecasts.confidence, recent=recent), 2)]
        latest += [(partial(forecasts.reliability, recent=recent), 1)]
    dual = [progress.ranks] if progress.rank_names(points) else []
    if any("covariance_norm" in point for point in points):
        dual.append(progress.covariance_norm)
    elif any("forgetting" in point for point in points):
        curves.append(progress.forgetting)

    def over_rows(drawers: Sequence[Callable[..., None]]) -> list[Panel]:
        return [(partial(drawer, points=points), 1) for drawer in drawers]

    return [panels for panels in (over_rows(curves), latest, over_rows(dual)) if panels]


def _title(run: Run, name: str) -> str:
    subject = f" of {plain(run.plan.target, 40)}" if run.plan.target else ""
    return f"Model “{plain(name)}”: {run.plan.task}{subject}, {run.n_rows:,} rows"


def _notes(run: Run, key: str | None) -> list[str]:
    facts = run.model.describe()
    if run.history.points():
        notes = ["Each row was predicted before it was learned."]
        notes += [f"Note: {facts['note']}."] if facts.get("note") else []
    else:
        notes = ["There is no learning curve: only `train` and `resume` record one."]
    if run.plan.key is not None:
        notes.append(
            f"The curves cover all {facts['keys']:,} keys of {plain(run.plan.key)}. "
            + (
                "--key adds one key's distances and effects."
                if key is None
                else f"The distances and effects are those of “{plain(key)}”."
            )
        )
    return notes


def _draw_heading(title: str, lines: list[str], figure: SubFigure) -> None:
    figure.text(MARGIN, 0.84, title, va="top", fontsize=13, weight="bold")
    figure.text(MARGIN, 0.08, "\n".join(lines), va="bottom", color="0.35")


def _draw_panels(panels: list[Panel], figure: SubFigure) -> None:
    widths = [width for _, width in panels]
    grid = figure.subplots(1, len(panels), width_ratios=widths, squeeze=False)
    for axes, (draw_panel, _) in zip(grid.flat, panels, strict=True):
        draw_panel(axes)
