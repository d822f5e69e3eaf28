"""`resume`: go on learning from a snapshot."""

from contextlib import ExitStack, closing
from typing import Annotated

import typer

from tnkf_stream.errors import InputError
from tnkf_stream.notices import logger
from tnkf_stream.sources.rows.options import STDIN
from tnkf_stream.sources.sockets.addresses import is_live, is_socket
from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options import common as options
from tnkf_stream_cli.options import keyed, live, reading
from tnkf_stream_cli.output.console import count_rows, set_quiet


def resume(
    source: Annotated[
        str | None,
        typer.Argument(help="New data, read from its start. Default: the rest of the old."),
    ] = None,
    db: options.Db = options.DEFAULT_DB,
    model: options.ModelName = DEFAULT_MODEL,
    snapshot: options.SnapshotId = None,
    target: options.KnownTarget = None,
    limit: options.Limit = None,
    shuffle: options.Shuffle = False,
    on_error: options.OnError = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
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
    memory_mb: keyed.MemoryBudget = None,
    workers: keyed.Workers = None,
    ray_address: keyed.RayAddress = None,
) -> None:
    """Go on learning where a model stopped, or with new data.

    The options for snapshots and --on-error stay as they were, unless they are given again.

    Examples:
      tnkf-stream resume --db houses.db
      tnkf-stream resume june.parquet --db houses.db
      tnkf-stream resume --db houses.db --snapshot 4
    """
    from tnkf_stream.jobs.session import Session, stored_address
    from tnkf_stream.sources.files.opening import open_source, reopen_source
    from tnkf_stream.sources.rows.batch import Source
    from tnkf_stream.store.writer import ModelWriter
    from tnkf_stream.training.loop.anchors import AnchorSource, is_dual, refuse_new_data
    from tnkf_stream.training.loop.new_data import turn_to_new_data
    from tnkf_stream.training.loop.run import Run
    from tnkf_stream.training.plan.sampling import open_sampled
    from tnkf_stream_cli.session import drive, keep_options, new_trainer

    set_quiet(quiet)
    how = reading.read_options(
        format, encoding, delimiter, decimal, date_order, header, skip_lines, nulls
    )
    if source is None and (shuffle or target is not None):
        raise InputError("--shuffle and --target apply to new data: name it after `resume`")
    placement = keyed.placement(workers, ray_address, memory_mb)
    with ExitStack() as stack:
        writer = stack.enter_context(ModelWriter(db, model, mode="resume"))
        run = stack.enter_context(Run.load(writer, snapshot, placement))
        options.check_keyed(run.settings.key, memory_mb, workers, ray_address)
        address = stored_address(run.position) if source is None else source
        address = address if address and is_live(address) else None
        options.check_live(address, on_error, how, shuffle)

        file: Source | None = None
        if is_dual(run):
            file = AnchorSource.reopen(run) if source is None else refuse_new_data()
        elif source is None and address is None:
            if run.position is None:
                raise InputError(f"{writer} was saved from Python: name data after `resume`")
            file = stack.enter_context(closing(reopen_source(run.position, how)))
        elif source == STDIN and serve is not None:  # The service must not wait for a first row.
            file = stack.enter_context(closing(open_source(source, how.keeping(run.settings.key))))
            turn_to_new_data(run, file.name, None, target)
        elif source is not None and not is_socket(source):
            order = (run.settings.seed or 0) if shuffle else None
            sampled = stack.enter_context(
                open_sampled(source, how.keeping(run.settings.key), order)
            )
            file = sampled.source
            turn_to_new_data(run, file.name, sampled.rows, target)
        elif source is not None:
            turn_to_new_data(run, source, None, target)

        access = {"token_file": token_file, "tls_cert": tls_cert, "tls_key": tls_key}
        before = run.position if source is None else None
        session = stack.enter_context(Session(address, serve=serve, before=before, **access))
        keep_options(
            run,
            keep=keep,
            snapshot_every=snapshot_every,
            snapshot_seconds=snapshot_seconds,
            on_error="skip" if is_socket(address or "") else on_error,
        )
        assert run.snapshot is not None
        logger.info("Resuming snapshot %d, at %s.", run.snapshot.id, count_rows(run.n_rows))
        trainer = new_trainer(run, writer)
        if source is not None or snapshot is not None:
            trainer.mark_changed()
        drive(
            trainer,
            session,
            file,
            limit=limit,
            snapshot_first=run.options.get("on_error") != "fail",
            as_json=as_json,
        )
