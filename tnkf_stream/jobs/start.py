"""Opening a run to train: a new one, or one from a snapshot."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.jobs.emitting import data_location, open_emit
from tnkf_stream.jobs.feeds import OpenFeed, open_feed_at, turn_to_following, with_address
from tnkf_stream.jobs.requests import Request
from tnkf_stream.jobs.session import Session, stored_address
from tnkf_stream.jobs.vetting import as_restart, check_request, model_name, source_identity
from tnkf_stream.notices import logger
from tnkf_stream.sources.files.opening import open_source, reopen_source
from tnkf_stream.sources.rows.batch import Position, Source
from tnkf_stream.sources.rows.options import STDIN, ReadOptions
from tnkf_stream.sources.sockets.addresses import is_endless, is_live
from tnkf_stream.store.reader import list_snapshots
from tnkf_stream.store.records import SnapshotInfo
from tnkf_stream.store.rollback import replay_notice
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.live.answering import rows_taken
from tnkf_stream.training.loop.anchors import AnchorSource, refuse_new_data, refuse_stream
from tnkf_stream.training.loop.new_data import open_file, plan_from, turn_to_new_data
from tnkf_stream.training.loop.rejects import open_rejects
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.loop.schedule import SnapshotSchedule
from tnkf_stream.training.loop.skips import SkipListener, SkipPolicy
from tnkf_stream.training.loop.target_range import settings_for_range
from tnkf_stream.training.loop.trainer import Trainer
from tnkf_stream.training.models.keyed.placement import Placement
from tnkf_stream.training.models.single import new_learner
from tnkf_stream.training.plan.adapting import options_for
from tnkf_stream.training.plan.choosing import resolve_names
from tnkf_stream.training.plan.sampling import Sampled
from tnkf_stream.training.plan.settings import Settings


@dataclass(frozen=True)
class OpenRun:
    """A run that is ready for `with opened.feeding(): opened.trainer.train()`.

    `file` is None for a socket or a feed. Without `snapshot_first`, the store stays as it was
    until the first snapshot falls due.
    """

    trainer: Trainer
    session: Session
    file: Source | None
    snapshot_first: bool

    @contextmanager
    def feeding(self, limit: int | None = None) -> Iterator[int | None]:
        """Take rows and queries. Yields the `rows_read` at which training ends, if it is known."""
        with self.session.feeding(self.trainer, self.file, limit) as source:
            if self.snapshot_first:
                self.trainer.save_changes()
            last = None if limit is None else self.trainer.run.rows_read + limit
            yield min((end for end in (source.total_rows, last) if end is not None), default=None)


@contextmanager
def start_run(
    request: Request, settings: Settings, *, overwrite: bool = False
) -> Iterator[OpenRun]:
    """Open a new model. The store is touched last, so that a mistake leaves it as it was."""
    request = with_address(request)
    assert request.source is not None
    address = request.source if is_live(request.source) else None
    check_request(request, settings, address)
    settings = settings_for_range(settings, request.target_range)
    new_learner(settings, settings.task or "regression")  # It checks the values.
    replacing = _is_worth_keeping(_newest(request))
    if replacing and not overwrite:
        raise _exists(request)

    with ExitStack() as stack:
        file, sampled = _open_data(stack, request, settings, request.reading)
        if settings.solver == "dual" and file is not None and not file.rereadable:
            refuse_stream(file.name)
        plan = None
        if sampled is not None and sampled.slow:  # The loop judges it as its rows come.
            settings = resolve_names(settings, sampled.rows.schema.names, live=True)
        elif sampled is not None:
            settings, plan = plan_from(settings, sampled)
        feed = open_feed_at(stack, address, request, options_for(settings, request.reading))
        if feed is not None:
            feed.check_columns(settings)
        session, listeners = _open_session(stack, request, settings, address, file, feed)
        writer = stack.enter_context(ModelWriter(request.db, request.model, mode="overwrite"))
        # Only now, under the lock, is it sure that no other run has just made the model.
        if not overwrite and writer.newest_id() and _is_worth_keeping(writer.snapshots()[-1]):
            raise _exists(request)

        run = stack.enter_context(Run(settings, writer, request.placement, plan))
        trainer = _new_trainer(run, writer, request, listeners, session)
        if file is not None and run.is_dual:
            file = AnchorSource.first_pass(run, file, trainer.policy)
        yield OpenRun(trainer, session, file, snapshot_first=not replacing)


def resume_run(
    request: Request, *, snapshot: int | None = None, target: str | None = None
) -> AbstractContextManager[OpenRun]:
    """Open a stored run. A source is new data, whose target is `target` or the model's."""
    if request.source is None and (request.shuffle or target is not None):
        raise InputError("--shuffle and --target apply to new data: name it after `resume`")
    return _resume(with_address(request), snapshot=snapshot, target=target)


def start_or_resume_run(request: Request, settings: Settings) -> AbstractContextManager[OpenRun]:
    """Start the model, or go on with it: where it stopped, if the source is the one it had."""
    if _is_worth_keeping(_newest(request)):
        return _resume(with_address(request), started_as=settings)
    return start_run(request, settings)


@contextmanager
def _resume(
    request: Request,
    *,
    snapshot: int | None = None,
    target: str | None = None,
    started_as: Settings | None = None,
) -> Iterator[OpenRun]:
    with ExitStack() as stack:
        writer = stack.enter_context(ModelWriter(request.db, request.model, mode="resume"))
        run, replaying = _load(writer, snapshot, request.placement)
        stack.enter_context(run)
        if started_as is not None:
            request = as_restart(request, started_as, run)
            target = started_as.target if run.started and run.plan.target is None else None
        source = request.source
        address = stored_address(run.position) if source is None else source
        address = address if address and is_live(address) else None
        if run.is_dual and (source is not None or request.follow):
            refuse_new_data()
        if source is None and request.follow:
            address = turn_to_following(run)
        check_request(request, run.settings, address)

        if source is None:
            file = _reopen_data(stack, request, run, address)
        else:
            file, sampled = _open_data(
                stack, request, run.settings, run.read_options(request.reading)
            )
            run.keep_options(rows_before=rows_taken(run))
            turn_to_new_data(run, source if file is None else file.name, sampled, target)
        reading = options_for(run.settings, ReadOptions.from_state(_live_flags(run, request)))
        feed = open_feed_at(stack, address, request, run.read_options(reading), run.position)
        before = run.position if source is None else None
        session, listeners = _open_session(
            stack, request, run.settings, address, file, feed, before
        )
        if is_endless(address or ""):
            request = replace(request, on_error="skip")
        trainer = _new_trainer(run, writer, request, listeners, session)
        assert run.snapshot is not None
        plural = "s" * (run.n_rows != 1)
        logger.info(
            "Resuming snapshot %d, at %s row%s.", run.snapshot.id, f"{run.n_rows:,}", plural
        )
        if replaying is not None:
            logger.warning("%s", replaying)
        if source is not None or snapshot is not None:
            trainer.mark_changed()
        yield OpenRun(trainer, session, file, snapshot_first=trainer.policy.on_error != "fail")


def _load(
    writer: ModelWriter, snapshot: int | None, placement: Placement
) -> tuple[Run, str | None]:
    """Also word what a chosen snapshot replays: the user may have meant to leave that behind."""
    stored = writer.load(snapshot)
    replaying = None if snapshot is None else replay_notice(writer, stored)
    return Run.of(stored, writer, placement), replaying


def _open_data(
    stack: ExitStack, request: Request, settings: Settings, options: ReadOptions
) -> tuple[Source | None, Sampled | None]:
    """Open the source from its start, with a look at its first rows where they can be awaited."""
    source = request.source
    if source is None or is_endless(source):
        return None, None
    if source == STDIN and request.serve is not None:  # The service must not wait for a first row.
        pipe = open_source(source, options.keeping(settings.key))
        return stack.enter_context(closing(pipe)), None
    opening = open_file(source, options, settings, shuffle=request.shuffle)
    sampled = stack.enter_context(opening)
    return sampled.source, sampled


def _reopen_data(
    stack: ExitStack, request: Request, run: Run, address: str | None
) -> Source | None:
    """Open the run's own source where it stopped. The session opens a live one."""
    if run.is_dual:
        return AnchorSource.reopen(run)
    if address is not None:
        return None
    if run.position is None:
        raise InputError(f"{model_name(request)} was saved from Python: name data after `resume`")
    # Release 0.1.0 kept no conventions in a position, and took Parquet's strings as they were.
    is_old = run.started and run.plan.conventions is None
    options = run.read_options(request.reading) if is_old else request.reading
    return stack.enter_context(closing(reopen_source(run.position, options, may_grow=True)))


def _open_session(
    stack: ExitStack,
    request: Request,
    settings: Settings,
    address: str | None,
    file: Source | None,
    feed: OpenFeed | None,
    before: Position | None = None,
) -> tuple[Session, list[SkipListener]]:
    """Open all that a run listens on or writes to, but for the store."""
    origin = feed.origin if feed is not None else {} if file is None else file.position()
    destination = open_emit(stack, request, settings, origin)
    session = Session(
        address, request.serve, request.credentials, before, feed=feed, destination=destination
    )
    stack.enter_context(session)
    rejects = open_rejects(request.rejects, request.source, data_location(origin), request.db)
    return session, stack.enter_context(rejects)


def _live_flags(run: Run, request: Request) -> dict[str, Any]:
    """Return a live source's reading flags: those given, over those kept for the same source."""
    flags = {name: value for name, value in request.reading.state().items() if value != []}
    return flags if request.source is not None else run.live_options.state() | flags


def _new_trainer(
    run: Run, writer: ModelWriter, request: Request, listeners: list[SkipListener], session: Session
) -> Trainer:
    run.keep_options(
        on_error=request.on_error, source=source_identity(request), **request.snapshots
    )
    run.keep_options(reading={} if session.address is None else _live_flags(run, request))
    run.limit_targets(request.target_range)
    options = run.options
    writer.keep = options.get("keep")
    schedule = SnapshotSchedule(options.get("snapshot_every"), options.get("snapshot_seconds"))
    trainer = Trainer(run, writer, schedule, SkipPolicy(options.get("on_error", "skip"), listeners))
    session.pass_answers_on(trainer, request.emit_outside)
    return trainer


def _newest(request: Request) -> SnapshotInfo | None:
    try:
        return next(reversed(list_snapshots(request.db, request.model)), None)
    except StoreError:  # There is no store yet, or opening it to write will say what is wrong.
        return None


def _is_worth_keeping(newest: SnapshotInfo | None) -> bool:
    """A run that failed before its first row leaves a model that a retry may replace."""
    return newest is not None and not newest.summary.get("empty")


def _exists(request: Request) -> StoreError:
    return StoreError(
        f"{model_name(request)} exists: go on with `resume`, replace it with --overwrite, or "
        "choose another name with --model"
    )
