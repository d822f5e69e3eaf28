"""`train`: learn a source into a new model."""

from __future__ import annotations

from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Annotated

import typer

from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.sources.rows.options import STDIN
from tnkf_stream.sources.sockets.addresses import is_live, is_socket
from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options import common as options
from tnkf_stream_cli.options import dual, keyed, learner, live, reading
from tnkf_stream_cli.output.console import set_quiet

if TYPE_CHECKING:
    from tnkf_stream.store.records import SnapshotInfo
    from tnkf_stream.training.plan.settings import Settings

Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace the model if the store has it already.")
]


def train(
    source: Annotated[
        str,
        typer.Argument(help="A file, folder or glob; tcp://HOST:PORT; unix://PATH; - for stdin."),
    ],
    db: options.Db = options.DEFAULT_DB,
    model: options.ModelName = DEFAULT_MODEL,
    overwrite: Overwrite = False,
    limit: options.Limit = None,
    shuffle: options.Shuffle = False,
    on_error: options.OnError = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
    target: options.Target = None,
    task: options.Task = None,
    features: options.Features = None,
    ignore: options.Ignore = None,
    categorical: options.Categorical = None,
    config: learner.Config = None,
    solver: learner.Solver = None,
    rank: learner.Rank = None,
    n_basis: learner.NBasis = None,
    block_size: learner.BlockSize = None,
    n_neighbors: learner.NNeighbors = None,
    kernel: learner.Kernel = None,
    width: learner.Width = None,
    forgetting: learner.Forgetting = None,
    noise_variance: learner.NoiseVariance = None,
    seed: learner.Seed = None,
    snapshot_every: options.SnapshotEvery = None,
    snapshot_seconds: options.SnapshotSeconds = None,
    keep: options.Keep = None,
    format: reading.Format = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.Decimal = None,
    date_order: reading.DateOrder = None,
    header: reading.Header = None,
    skip_lines: reading.SkipLines = None,
    nulls: reading.Nulls = None,
    serve: live.Serve = None,
    token_file: live.TokenFile = None,
    tls_cert: live.TlsCert = None,
    tls_key: live.TlsKey = None,
    key: keyed.Key = None,
    memory_mb: keyed.MemoryBudget = None,
    workers: keyed.Workers = None,
    ray_address: keyed.RayAddress = None,
    gamma: dual.Gamma = None,
    sigma2: dual.Sigma2 = None,
    degree: dual.Degree = None,
    prior_variance: dual.PriorVariance = None,
    eps: dual.Eps = None,
    max_rank: dual.MaxRank = None,
    no_scale: dual.NoScale = False,
    constraint: dual.Constraint = False,
    stop_norm: dual.StopNorm = None,
    stop_change: dual.StopChange = None,
    stop_residual: dual.StopResidual = None,
    stop_patience: dual.StopPatience = None,
) -> None:
    """Learn a file or a live stream into a new model.

    Each row is predicted before it is learned, so the metrics are those of unseen data. Ctrl-C
    takes a snapshot, from which `resume` goes on.

    Examples:
      tnkf-stream train houses.parquet --db houses.db
      tnkf-stream train sales.csv --target sold --ignore note --shuffle
      tnkf-stream train plant.parquet --key sensor_id
      tnkf-stream train tcp://127.0.0.1:9000 --target y --serve 8000
    """
    from tnkf_stream.jobs.session import Session
    from tnkf_stream.sources.files.opening import open_source
    from tnkf_stream.store.writer import ModelWriter
    from tnkf_stream.training.loop.anchors import AnchorSource, refuse_stream
    from tnkf_stream.training.loop.run import Run
    from tnkf_stream.training.plan.choosing import choose_plan, resolve_names
    from tnkf_stream.training.plan.sampling import open_sampled
    from tnkf_stream.training.plan.settings import read_settings
    from tnkf_stream_cli.session import drive, keep_options, new_trainer

    set_quiet(quiet)
    settings = read_settings(
        config,
        {"solver": solver, "target": target, "task": task, "key": key}
        | {"features": features or None, "ignore": ignore or None}
        | {"categorical": categorical or None, "kernel": kernel, "width": width, "seed": seed}
        | {"rank": rank, "n_basis": n_basis, "block_size": block_size, "n_neighbors": n_neighbors}
        | {"forgetting": forgetting, "noise_variance": noise_variance}
        | dual.dual_settings(
            gamma=gamma,
            sigma2=sigma2,
            degree=degree,
            prior_variance=prior_variance,
            eps=eps,
            max_rank=max_rank,
            no_scale=no_scale,
            constraint=constraint,
            stop_norm=stop_norm,
            stop_change=stop_change,
            stop_residual=stop_residual,
            stop_patience=stop_patience,
        ),
    )
    how = reading.read_options(
        format, encoding, delimiter, decimal, date_order, header, skip_lines, nulls
    )
    _check(settings, source, shuffle)
    options.check_live(source, on_error, how, shuffle)
    how = how.keeping(settings.key)
    options.check_keyed(settings.key, memory_mb, workers, ray_address)
    placement = keyed.placement(workers, ray_address, memory_mb)
    replacing = _is_worth_keeping(_newest(db, model))
    if replacing and not overwrite:
        raise _exists(db, model)

    # The store is touched last, so that a mistake in the command leaves it as it was.
    with ExitStack() as stack:
        file = plan = None
        if source == STDIN and serve is not None:  # The service must not wait for a first row.
            file = stack.enter_context(closing(open_source(source, how)))
        elif not is_socket(source):
            order = (settings.seed or 0) if shuffle else None
            sampled = stack.enter_context(open_sampled(source, how, order))
            file = sampled.source
            if settings.solver == "dual" and not file.rereadable:
                refuse_stream(file.name)
            settings = resolve_names(settings, sampled.rows.schema.names, live=sampled.slow)
            plan = choose_plan(settings, sampled.rows, live=sampled.slow, later=sampled.later)
        access = {"token_file": token_file, "tls_cert": tls_cert, "tls_key": tls_key}
        address = source if is_live(source) else None
        session = stack.enter_context(Session(address, serve=serve, before=None, **access))
        writer = stack.enter_context(ModelWriter(db, model, mode="overwrite"))
        # Only now, under the lock, is it sure that no other run has just made the model.
        if not overwrite and writer.newest_id() and _is_worth_keeping(writer.snapshots()[-1]):
            raise _exists(db, model)

        run = stack.enter_context(Run(settings, writer, placement))
        keep_options(
            run,
            keep=keep,
            snapshot_every=snapshot_every,
            snapshot_seconds=snapshot_seconds,
            on_error=on_error,
        )
        if plan is not None:
            run.start(plan)
        if file is not None and settings.solver == "dual":
            file = AnchorSource.first_pass(run, file, on_error or "skip")
        trainer = new_trainer(run, writer)
        drive(trainer, session, file, limit=limit, snapshot_first=not replacing, as_json=as_json)


def _check(settings: Settings, source: str, shuffle: bool) -> None:
    from tnkf_stream.training.loop.anchors import refuse_stream
    from tnkf_stream.training.models.single import new_learner

    if settings.solver == "dual" and is_live(source):
        refuse_stream(source if is_socket(source) else "stdin")
    if shuffle and settings.solver == "dual":
        raise InputError("--shuffle does not apply to the dual solver, which orders rows itself")
    new_learner(settings, settings.task or "regression")  # It checks the values.


def _newest(db: str, model: str) -> SnapshotInfo | None:
    from tnkf_stream.store.reader import list_snapshots

    try:
        return next(reversed(list_snapshots(db, model)), None)
    except StoreError:  # There is no store yet, or opening it to write will say what is wrong.
        return None


def _is_worth_keeping(newest: SnapshotInfo | None) -> bool:
    """A run that failed before its first row leaves a model that a retry may replace."""
    return newest is not None and not newest.summary.get("empty")


def _exists(db: str, model: str) -> StoreError:
    from tnkf_stream.store.address import parse_address

    return StoreError(
        f"model {model!r} in {parse_address(db)} exists: go on with `resume`, replace it with "
        "--overwrite, or choose another name with --model"
    )
