"""`info`: what a stored model is, how well it did, and what it relies on."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from tnkf_stream.notices import listed, quoted
from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options.common import DEFAULT_DB, AsJson, Db, ModelName, SnapshotId
from tnkf_stream_cli.output.console import format_value, print_json, print_rows, printable
from tnkf_stream_cli.output.summaries import print_horizons, result_rows, run_facts

if TYPE_CHECKING:
    from tnkf_stream.store.reader import ModelReader
    from tnkf_stream.training.loop.run import Run
    from tnkf_stream_cli.output.reports import InfoReport

_SHOWN_FEATURES = 20
_SHOWN_KEYS = 10
_HABITS = ("decimal", "date_order", "encoding")
_SHOWN_INTERACTIONS = 5


def info(
    db: Db = DEFAULT_DB,
    model: ModelName = DEFAULT_MODEL,
    snapshot: SnapshotId = None,
    key: Annotated[
        str | None,
        typer.Option("--key", metavar="VALUE", help="Describe the learner of this key."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Describe a model, and which features matter to it.

    Examples:
      tnkf-stream info --db houses.db
      tnkf-stream info --db plant.db --key pump-7 --json
    """
    from tnkf_stream.store.reader import ModelReader
    from tnkf_stream.training.loop.run import Run
    from tnkf_stream_cli.output.reports import InfoReport

    with ModelReader(db, model) as store, Run.load(store, snapshot) as run:
        assert run.snapshot is not None
        created = run.snapshot.created.isoformat(timespec="seconds")
        facts = run_facts(run) | _learner_facts(run, key)
        conventions = run.plan.conventions if run.started else None
        reading = None if conventions is None else conventions.state()
        facts["target_range"] = run.options.get("target_range")
        report = InfoReport(created=created, keys=_keys(store, run, key), reading=reading, **facts)
    if as_json:
        print_json(report.model_dump())
    else:
        _print(report, key)


def _keys(store: ModelReader, run: Run, key: str | None) -> dict[str, int] | None:
    if run.settings.key is None or key is not None or run.snapshot is None:
        return None
    return {each.key: each.rows for each in store.keys(store.load(run.snapshot.id)).describe()}


def _learner_facts(run: Run, key: str | None) -> dict[str, Any]:
    from tnkf_stream.training.loop.history import shown_facts
    from tnkf_stream.training.models.single import SingleModel

    if key is not None:
        run.require_rows()
    elif not run.n_rows or run.plan.key is not None:
        return {"settings": run.settings.learner_arguments(), "importance": None}
    learner = SingleModel(run.model.learner(key))
    return {
        "learner": shown_facts(learner.describe())
        | ({} if key is None else {"rows": learner.n_rows}),
        "horizons": learner.horizons(),
        "columns": learner.columns(),
        "settings": learner.settings(),
        "importance": learner.importance(),
    }


def _print(report: InfoReport, key: str | None) -> None:
    roles = {"target": report.target, "task": report.task, "key": report.key}
    if report.target_range is not None:
        roles["target range"] = " to ".join(map(format_value, report.target_range))
    if report.key is not None:
        roles["key"] = f"{report.key} (the figures below cover all keys)"
    print_rows(
        [
            ("model", report.model),
            ("snapshot", f"{report.snapshot}, taken {report.created}"),
            *((name, value) for name, value in roles.items() if value is not None),
            *result_rows(report),
        ]
    )
    facts = dict(report.learner)
    if note := facts.pop("note", None):
        print(note)
    print_horizons(report)
    _section("First rows skipped", [(row.where, row.reason) for row in report.first_skipped])
    _section("Reading", _reading_rows(report.reading) if report.reading else [], _SHOWN_FEATURES)
    busiest = sorted((report.keys or {}).items(), key=lambda pair: -pair[1])
    _section("Keys, by rows", [(name, f"{rows:,}") for name, rows in busiest], _SHOWN_KEYS)
    learner = "Learner" if key is None else f"Learner of key {printable(key)}"
    for title, values in (("Settings", report.settings), (learner, facts)):
        _section(title, [(name, format_value(value) or "-") for name, value in values.items()])
    if report.importance is None:
        _section("Columns", list(report.columns.items()), _SHOWN_FEATURES)
        return
    shares = sorted(report.importance.features.items(), key=lambda pair: -(pair[1] or 0))
    _section(
        "Features, by their share of the model's variance",
        [(name, report.columns.get(name, ""), _percent(share)) for name, share in shares],
        _SHOWN_FEATURES,
    )
    pairs = sorted(report.importance.interactions, key=lambda pair: -(pair[2] or 0))
    _section(
        "Strongest interactions",
        [(f"{a} * {b}", _percent(share)) for a, b, share in pairs[:_SHOWN_INTERACTIONS]],
    )


def _reading_rows(reading: dict[str, Any]) -> list[tuple[str, str]]:
    """List the file's habits, and the columns that are more than plain numbers or words."""
    nulls, layout = reading["nulls"], reading["layout"]
    rows = [("missing values", "the usual markers" if nulls is None else listed(nulls))]
    if layout:
        header = "a header" if layout["has_header"] else f"{layout['n_columns']:,} unnamed columns"
        rows.append(("layout", f"{header}, separated by {quoted(layout['delimiter'])}"))
    rows += [(name.replace("_", " "), repr(reading[name])) for name in _HABITS if reading[name]]
    for name, style in reading["columns"].items():
        own = style.get("convention") not in (reading["decimal"], reading["date_order"])
        parts = [style.get("convention") if own else None, style.get("unit"), style.get("zone")]
        if any(parts) or style["kind"] in ("date", "time"):
            rows.append(
                (f"column {name}", " ".join([style["kind"], *map(quoted, filter(None, parts))]))
            )
    return rows


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:6.1%}"


def _section(title: str, rows: list[Any], limit: int | None = None) -> None:
    if rows:
        print(f"\n{title}")
        print_rows(rows[:limit], indent="  ")
        if limit is not None and len(rows) > limit:
            print(f"  and {len(rows) - limit:,} more, which --json lists")
