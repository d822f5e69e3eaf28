"""`tune`: search for the settings with the least error."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tnkf_stream.errors import InputError
from tnkf_stream.notices import logger
from tnkf_stream_cli.options import common as options
from tnkf_stream_cli.options import keyed, learner
from tnkf_stream_cli.options.columns import ColumnFlags
from tnkf_stream_cli.options.groups import takes_groups
from tnkf_stream_cli.options.reading import ReadingFlags
from tnkf_stream_cli.output.console import format_value, print_json, print_rows, set_quiet

if TYPE_CHECKING:
    from tnkf_stream_cli.output.reports import TuneReport

DEFAULT_OUTPUT = Path("tuned.json")
DEFAULT_TRIALS = 27
# A row of the dual solver costs more the more rows there are.
DEFAULT_ROWS = {"grid": 18_000, "dual": 9000}
_SHOWN = 10

Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="FILE", help="Where to write the settings.")
]
Trials = Annotated[
    int, typer.Option("--trials", metavar="N", min=1, max=10_000, help="How many candidates.")
]
Limit = Annotated[
    int | None,
    typer.Option(
        "--limit",
        metavar="N",
        min=1,
        help=f"Use the first N usable rows. Default: {DEFAULT_ROWS['grid']:,}, "
        f"or {DEFAULT_ROWS['dual']:,} for the dual solver.",
    ),
]
Fixed = Annotated[
    Path | None,
    typer.Option(
        "--config", metavar="FILE", help="Keep the settings in this JSON file as they are."
    ),
]
Seed = Annotated[
    int | None,
    typer.Option("--seed", metavar="N", help="Seeds the candidates, the learners and --shuffle."),
]


@takes_groups
def tune(
    source: options.Data,
    *,
    output: Output = DEFAULT_OUTPUT,
    trials: Trials = DEFAULT_TRIALS,
    limit: Limit = None,
    shuffle: options.Shuffle = False,
    config: Fixed = None,
    seed: Seed = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
    columns: ColumnFlags,
    solver: learner.Solver = None,
    reading: ReadingFlags,
    workers: keyed.WorkerFlags,
) -> None:
    """Search for good settings, and write them for `train --config`.

    Candidates are scored on rows that they have not learned yet. Each round keeps the best third
    and gives them three times the rows.

    Examples:
      tnkf-stream tune houses.parquet -o tuned.json
      tnkf-stream train houses.parquet --config tuned.json
      tnkf-stream tune houses.parquet --solver dual --workers 4
    """
    from tnkf_stream.training.loop.new_data import open_file, plan_from
    from tnkf_stream.training.models.single import new_learner
    from tnkf_stream.training.plan.settings import read_settings
    from tnkf_stream.training.tuning.sample import read_sample
    from tnkf_stream.training.tuning.search import search
    from tnkf_stream_cli.output.reports import Candidate, TuneReport

    set_quiet(quiet)
    settings = read_settings(config, columns.given() | {"solver": solver, "seed": seed})
    new_learner(settings, settings.task or "regression")  # It checks the values.
    how = reading.options()
    options.refuse_socket(source)
    _check_output(output, source)
    placement = workers.placement()

    with open_file(source, how, settings, shuffle=shuffle) as sampled:
        settings, plan = plan_from(settings, sampled)
        sample = read_sample(sampled.source, plan, limit or DEFAULT_ROWS[settings.solver])
    settings = settings.model_copy(update={"target": plan.target, "task": plan.task})
    ranked = search(settings, sample, placement, trials=trials)

    report = TuneReport(
        rows=ranked[0].rows,
        metrics=ranked[0].metrics,
        settings=ranked[0].settings.given(),
        candidates=[
            Candidate(changes=t.changes, rows=t.rows, metrics=t.metrics, failure=t.failure)
            for t in ranked
        ],
    )
    if as_json:
        print_json(report.model_dump())
    else:
        _print(report)
    output.write_text(json.dumps(report.settings, indent=2) + "\n", encoding="utf-8")
    logger.info("Wrote %s: pass it to `tnkf-stream train --config`.", output)


def _check_output(output: Path, source: str) -> None:
    """Fail now, and not after the search."""
    if output.exists() and not output.is_file():
        raise InputError(f"--output must name a file, but {output} is not one")
    if not (
        output.parent.is_dir() and os.access(output if output.exists() else output.parent, os.W_OK)
    ):
        raise InputError(f"cannot write {output}: it is read-only, or its folder is missing")
    if output.exists() and Path(source).exists() and output.samefile(source):
        raise InputError(f"--output would replace the data in {source}")


def _print(report: TuneReport) -> None:
    names = [name for name in ("rmse", "nll", "accuracy", "log_loss") if name in report.metrics]
    print_rows(
        [
            ["rows", *names, "settings"],
            *(
                [
                    format_value(each.rows),
                    *(format_value(each.metrics.get(name)) for name in names),
                    (format_value(each.changes) or "(defaults)")
                    + (f" failed: {each.failure}" if each.failure else ""),
                ]
                for each in report.candidates[:_SHOWN]
            ),
        ]
    )
