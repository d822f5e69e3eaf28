"""The results as Markdown. A learner or a set that was not run is left out."""

from collections.abc import Callable
from statistics import median

from benchmarks.report import table
from benchmarks.suite.lineup import BOOSTING, LINEUP, OURS, in_groups
from benchmarks.suite.results import Results, ratios, typical

SHOWN = in_groups("ours", "river", "moa", "other")
ABSENT = "–"


def summary(results: Results) -> str:
    """Return the headline ratios, a row for each learner, and the sets where a peer wins."""
    parts = [_ratios(results), _overview(results), _peer_wins(results)]
    return "\n\n".join([*parts, f"Measured on {results.machine}."])


def details(results: Results) -> str:
    """Return a table of each measure on each set."""
    sections = {
        "Error: RMSE, or the share of wrong labels": _by_set(results, "error", _figure),
        "Coverage of 95% intervals": _by_set(results, "coverage", "{:.1%}".format, mark=False),
        "Negative log likelihood, or log loss": _by_set(results, "loss", "{:.3f}".format),
        "Expected calibration error": _by_set(results, "calibration", "{:.3f}".format),
        "Time a row, in µs": _by_set(results, "seconds", _microseconds, mark=False),
        "Size of the saved model, in kB": _by_set(results, "bytes", _kilobytes, mark=False),
    }
    return "\n\n".join(f"#### {title}\n\n{text}" for title, text in sections.items() if text)


def _ratios(results: Results) -> str:
    divisors = {
        "Best River model on each set": results.best_errors("river"),
        "MOA": results.column("moa"),
        "Refit boosting": results.column(BOOSTING),
    }
    ours = [learner for learner in in_groups("ours") if results.column(learner)]
    header = ["Error divided by that of"]
    for learner in ours:
        header += [f"{LINEUP[learner].title}: geometric mean", "Worst set"]
    rows = []
    for title, errors in divisors.items():
        found = [ratios(results.column(learner), errors) for learner in ours]
        if found and all(found):
            rows.append([title, *(cell for each in found for cell in _mean_and_worst(each))])
    return table(header, rows)


def _mean_and_worst(found: dict[str, float]) -> tuple[str, str]:
    worst = max(found, key=found.__getitem__)
    return f"{typical(found.values()):.3f}", f"{found[worst]:.3f} ({worst})"


def _overview(results: Results) -> str:
    header = [
        "Learner",
        "Median error ÷ TNKF's",
        "Coverage of 95% intervals",
        "Worst calibration error",
    ]
    rows = []
    for learner in filter(results.column, SHOWN):
        relative = ratios(results.column(learner), results.column(OURS)).values()
        coverage = results.column(learner, "coverage").values()
        calibration = results.column(learner, "calibration").values()
        borrowed = "" if all(results.column(learner, "own_variance").values()) else " †"
        rows.append(
            [
                LINEUP[learner].title,
                f"{median(relative):.2f}" if relative else ABSENT,
                f"{min(coverage):.1%} to {max(coverage):.1%}{borrowed}" if coverage else ABSENT,
                f"{max(calibration):.3f}" if calibration else ABSENT,
                _microseconds(typical(results.column(learner, "seconds").values())),
                _kilobytes(typical(results.column(learner, "bytes").values())),
            ]
        )
    return table([*header, "µs a row", "kB"], rows)


def _peer_wins(results: Results) -> str:
    ours = results.column(OURS)
    peers = list(filter(results.column, in_groups("river", "moa", "other")))
    if not ours or not peers:
        return "TNKF and its peers were not both run."
    wins = []
    for name, error in ours.items():
        errors = {peer: results.column(peer).get(name, error) for peer in peers}
        better = [
            f"{LINEUP[peer].title} by {1 - errors[peer] / error:.1%}"
            for peer in sorted(peers, key=errors.__getitem__)
            if errors[peer] < error
        ]
        if better:
            wins.append(f"{name} ({', '.join(better)})")
    quicker = [
        LINEUP[peer].title
        for peer in peers
        if (times := ratios(results.column(peer, "seconds"), results.column(OURS, "seconds")))
        and typical(times.values()) < 1
    ]
    return (
        f"**Where a peer wins.** A peer's error is lower on {len(wins)} of {len(ours)} sets"
        + (f": {'; '.join(wins)}." if wins else ".")
        + (f" These take less time a row: {', '.join(quicker)}." if quicker else "")
    )


def _by_set(
    results: Results, measure: str, show: Callable[[float], str], *, mark: bool = True
) -> str:
    """Tabulate one measure. With `mark`, the least figure of each set is bold."""
    columns = {learner: found for learner in SHOWN if (found := results.column(learner, measure))}
    rows = []
    for name in sorted({name for column in columns.values() for name in column}):
        values = [column.get(name) for column in columns.values()]
        least = min(value for value in values if value is not None) if mark else None
        cells = [
            ABSENT if value is None else f"**{show(value)}**" if value == least else show(value)
            for value in values
        ]
        rows.append([name, *cells])
    return table(["Set", *(LINEUP[learner].title for learner in columns)], rows) if rows else ""


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e7 else f"{value:#.4g}"


def _microseconds(seconds: float) -> str:
    return _rounded(seconds * 1e6)


def _kilobytes(size: float) -> str:
    return _rounded(size / 1000) if size else ABSENT


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 1 else "< 1"
