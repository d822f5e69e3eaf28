"""What `train` and `resume` show while they learn, and at the end."""

from collections.abc import Mapping
from typing import Any

import typer

from tnkf_stream.jobs.session import stored_address
from tnkf_stream.jobs.start import OpenRun
from tnkf_stream.notices import logger
from tnkf_stream.sources.sockets.addresses import is_endless
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.loop.sortedness import TargetOrder
from tnkf_stream_cli.output.console import count_rows, print_json
from tnkf_stream_cli.output.progress import show_progress
from tnkf_stream_cli.output.reports import TrainReport
from tnkf_stream_cli.output.summaries import (
    print_horizons,
    print_result,
    run_facts,
    series_notice,
    warn_of_skips,
)
from tnkf_stream_cli.process import stop_on_signals


def train_and_report(opened: OpenRun, limit: int | None, *, as_json: bool) -> None:
    """Train until the end or a signal."""
    trainer, run = opened.trainer, opened.trainer.run
    read_before = run.rows_read
    with (
        stop_on_signals(trainer.stop) as signals,
        opened.feeding(limit) as total,
        show_progress(total, lambda: (run.rows_read, _running_metrics(run))) as on_batch,
    ):
        trainer.train(limit, on_batch)

    warn_of_skips(run.skips)
    if opened.file is not None and not run.is_dual:
        _warn_of_order(run.order)
    if run.rows_read == read_before and limit != 0 and not signals:
        logger.info("Nothing new to learn: the source was at its end.")
    report = TrainReport(**run_facts(run))
    if said := series_notice(report.learner, report.task):
        logger.info("%s", said)
    logger.info(
        "Snapshot %d of %s holds %s.", report.snapshot, trainer.writer, count_rows(report.rows)
    )
    if as_json:
        print_json(report.model_dump())
    else:
        print_result(report, report.learner)
        print_horizons(report)
    if report.key is not None and report.rows:
        logger.info("The metrics are for each key's next row; `info --key` has those far ahead.")
    # A signal is the ordinary way to end a listener, but it leaves a file half learned.
    if signals and not is_endless(stored_address(run.position) or ""):
        logger.warning("Stopped by a signal: `tnkf-stream resume` goes on from here.")
        raise typer.Exit(128 + signals[0])


def _running_metrics(run: Run) -> Mapping[str, Any]:
    misleading = not run.started or (run.is_dual and run.model.describe().get("note"))
    return {} if misleading else run.metrics.values()


def _warn_of_order(order: TargetOrder) -> None:
    if order.is_sorted():
        logger.warning(
            "Warning: the rows are sorted by the target, so the running metrics flatter the "
            "model: go by those far ahead. Unless this is time order, --shuffle gives fair ones."
        )
    elif order.has_one_label():
        logger.warning(
            "Warning: every row so far has the same label. If the rows are sorted by the target, "
            "train again with --shuffle."
        )
