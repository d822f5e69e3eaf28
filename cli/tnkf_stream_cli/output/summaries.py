"""Results as people read them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from tnkf_stream.notices import logger, quoted
from tnkf_stream_cli.output.console import count_rows, format_value, print_rows

if TYPE_CHECKING:
    from tnkf_stream.training.loop.run import Run
    from tnkf_stream.training.loop.skips import Skips
    from tnkf_stream_cli.output.reports import ScoreReport, TrainReport

_QUALIFIERS = ("keys", "clamped", "stopped", "note")


def run_facts(run: Run) -> dict[str, Any]:
    """Return the fields of a `TrainReport`, and `columns`."""
    assert run.snapshot is not None
    return run.status() | {"model": run.snapshot.model, "snapshot": run.snapshot.id}


def result_rows(report: ScoreReport) -> list[tuple[str, str]]:
    facts = {"rows": report.rows, "skipped": report.skipped, **report.metrics}
    return [(name, format_value(value)) for name, value in facts.items()]


def print_result(report: ScoreReport, learner: dict[str, Any] | None = None) -> None:
    """Print the counts and metrics, with those of the learner's facts that qualify them."""
    facts = learner or {}
    rows = [(name, format_value(facts[name])) for name in _QUALIFIERS if facts.get(name)]
    print_rows([*result_rows(report), *rows])


def series_notice(learner: dict[str, Any], task: str | None) -> str | None:
    """Say what tells the time and names the series, or that nothing does."""
    if task != "regression" or "step" not in learner:
        return None
    if not learner["step"]:
        return "Time: no series was found, so the rows count as a table (--time overrides)."
    time = (
        f"{quoted(learner['time'])} in steps of {learner['step']}"
        if learner["time"]
        else "no column, so rows are counted"
    )
    series = (
        f"{learner['n_series']:,}, by {quoted(learner['series'])}" if learner["series"] else "one"
    )
    periods = ", ".join(f"{period:g}" for period in learner["periods"]) or "none found"
    return f"Time: {time}. Series: {series}. Periods: {periods}."


def print_horizons(report: TrainReport) -> None:
    """Set the next row, which the running metrics are of, beside what `score` may find."""
    if not report.horizons:
        return
    near, far = (
        [format_value(value) for value in report.horizons[at].metrics.values()] for at in (0, -1)
    )
    if near != far:
        print("\nLately, by distance. The figures above are for the next row.")
        titles = ("", *report.horizons[0].metrics)
        print_rows([titles, ("next row", *near), ("far ahead", *far)], indent="  ")


def warn_of_skips(skips: Skips, verb: str = "Skipped") -> None:
    if skips.fresh:
        logger.warning("%s %s.", verb, count_rows(skips.fresh))
