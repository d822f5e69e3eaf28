"""`train`: learn a source into a new model."""

from typing import Annotated

import typer

from tnkf_stream.errors import InputError
from tnkf_stream_cli.options import common
from tnkf_stream_cli.options.columns import ColumnFlags
from tnkf_stream_cli.options.dual import DualFlags
from tnkf_stream_cli.options.groups import takes_groups
from tnkf_stream_cli.options.learner import Config, LearnerFlags
from tnkf_stream_cli.options.requests import TrainingFlags
from tnkf_stream_cli.output.console import set_quiet

Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace the model if the store has it already.")
]
Resume = Annotated[
    bool, typer.Option("--resume", help="Go on with the model if the store has it already.")
]

DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Show how each column would be read, and store nothing.")
]


@takes_groups
def train(
    source: Annotated[
        str,
        typer.Argument(
            help="A file, folder or glob; - for stdin; tcp://HOST:PORT; unix://PATH; "
            "kafka://HOST/TOPIC; mqtt://HOST/TOPIC."
        ),
    ],
    *,
    overwrite: Overwrite = False,
    resume: Resume = False,
    dry_run: DryRun = False,
    as_json: common.AsJson = False,
    quiet: common.Quiet = False,
    columns: ColumnFlags,
    config: Config = None,
    learner: LearnerFlags,
    run: TrainingFlags,
    dual: DualFlags,
) -> None:
    """Learn a file or a live stream into a new model.

    Each row is predicted before it is learned, so the metrics are those of unseen data. Ctrl-C
    takes a snapshot, from which `resume` goes on.

    Examples:
      tnkf-stream train houses.parquet --db houses.db
      tnkf-stream train sales.csv --target sold --ignore note --shuffle
      tnkf-stream train plant.parquet --key sensor_id
      tnkf-stream train tcp://127.0.0.1:9000 --target y --serve 8000 --resume
      tnkf-stream train kafka://broker/rows --target y --emit - --emit-outside 0.999
    """
    from tnkf_stream.jobs.start import start_or_resume_run, start_run
    from tnkf_stream.training.plan.settings import read_settings
    from tnkf_stream_cli.output.training import train_and_report

    set_quiet(quiet)
    if overwrite and resume:
        raise InputError("--overwrite replaces a model and --resume goes on with it: choose one")
    settings = read_settings(config, columns.given() | learner.given() | dual.settings())
    request = run.request(source, as_json=as_json)
    if dry_run:
        from tnkf_stream_cli.output.dry_run import show_dry_run

        if resume:
            raise InputError("--dry-run shows how a new model would read: leave out --resume")
        show_dry_run(request, settings, run.rows.limit, as_json=as_json)
        return
    opening = (
        start_or_resume_run(request, settings)
        if resume
        else start_run(request, settings, overwrite=overwrite)
    )
    with opening as opened, run.streams.reporting():
        train_and_report(opened, run.rows.limit, as_json=as_json)
