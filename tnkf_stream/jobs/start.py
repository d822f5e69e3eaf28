"""Opening a run to train: a new one, or one from a snapshot."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass, replace

from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.jobs.requests import Request
from tnkf_stream.jobs.session import Session, stored_address
from tnkf_stream.notices import logger
from tnkf_stream.sources.files.opening import open_source, reopen_source
from tnkf_stream.sources.rows.batch import Source
from tnkf_stream.sources.rows.names import loose
from tnkf_stream.sources.rows.options import STDIN, ReadOptions
from tnkf_stream.sources.sockets.addresses import is_live, is_socket
from tnkf_stream.store.address import parse_address
from tnkf_stream.store.reader import list_snapshots
from tnkf_stream.store.records import SnapshotInfo
from tnkf_stream.store.rollback import replay_notice
from tnkf_stream.store.writer import ModelWriter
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
from tnkf_stream.training.plan.choosing import resolve_names
from tnkf_stream.training.plan.sampling import Sampled
from tnkf_stream.training.plan.settings import Settings


@dataclass(frozen=True)
class OpenRun:
    """A run that is ready for `with opened.feeding(): opened.trainer.train()`.

    `file` is None for a socket. Without `snapshot_first`, the store stays as it was until the
    first snapshot falls due.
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
    assert request.source is not None
    address = request.source if is_live(request.source) else None
    _check(request, settings, address)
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
        session = stack.enter_context(Session(address, request.serve, request.credentials))
        listeners = stack.enter_context(open_rejects(request.rejects, request.source, request.db))
        writer = stack.enter_context(ModelWriter(request.db, request.model, mode="overwrite"))
        # Only now, under the lock, is it sure that no other run has just made the model.
        if not overwrite and writer.newest_id() and _is_worth_keeping(writer.snapshots()[-1]):
            raise _exists(request)

        run = stack.enter_context(Run(settings, writer, request.placement, plan))
        trainer = _new_trainer(run, writer, request, listeners)
        if file is not None and run.is_dual:
            file = AnchorSource.first_pass(run, file, trainer.policy)
        yield OpenRun(trainer, session, file, snapshot_first=not replacing)


def resume_run(
    request: Request, *, snapshot: int | None = None, target: str | None = None
) -> AbstractContextManager[OpenRun]:
    """Open a stored run. A source is new data, whose target is `target` or the model's."""
    if request.source is None and (request.shuffle or target is not None):
        raise InputError("--shuffle and --target apply to new data: name it after `resume`")
    return _resume(request, snapshot=snapshot, target=target)


def start_or_resume_run(request: Request, settings: Settings) -> AbstractContextManager[OpenRun]:
    """Start the model, or go on with it: where it stopped, if the source is the one it had."""
    if _is_worth_keeping(_newest(request)):
        return _resume(request, started_as=settings)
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
            request = _as_restart(request, started_as, run)
            target = started_as.target if run.started and run.plan.target is None else None
        source = request.source
        address = stored_address(run.position) if source is None else source
        address = address if address and is_live(address) else None
        if run.is_dual and source is not None:
            refuse_new_data()
        _check(request, run.settings, address)

        if source is None:
            file = _reopen_data(stack, request, run, address)
        else:
            file, sampled = _open_data(
                stack, request, run.settings, run.read_options(request.reading)
            )
            turn_to_new_data(run, source if file is None else file.name, sampled, target)
        before = run.position if source is None else None
        session = stack.enter_context(Session(address, request.serve, request.credentials, before))
        listeners = stack.enter_context(open_rejects(request.rejects, source, request.db))
        if is_socket(address or ""):
            request = replace(request, on_error="skip")
        trainer = _new_trainer(run, writer, request, listeners)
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


def _check(request: Request, settings: Settings, address: str | None) -> None:
    """Refuse what the solver, or the live source at `address`, cannot honour."""
    listens = address is not None and is_socket(address)
    if settings.solver == "dual" and address is not None:
        refuse_stream(address if listens else "stdin")
    if request.shuffle and settings.solver == "dual":
        raise InputError("--shuffle does not apply to the dual solver, which orders rows itself")
    if request.shuffle and address is not None:
        raise InputError("--shuffle needs a file: a live stream is learned as it comes")
    if listens and request.on_error == "fail":
        raise InputError("--on-error fail would let one producer stop a socket for all others")
    if (
        listens
        and replace(request.reading, nulls=None, decimal=None, date_order=None) != ReadOptions()
    ):
        raise InputError(
            "the options for reading files do not apply to a socket, except for --null, --decimal "
            "and --date-order"
        )
    if settings.key is None and request.placement != Placement():
        raise InputError("--workers, --ray-address and --memory-mb need a model with --key")


def _open_data(
    stack: ExitStack, request: Request, settings: Settings, options: ReadOptions
) -> tuple[Source | None, Sampled | None]:
    """Open the source from its start, with a look at its first rows where they can be awaited."""
    source = request.source
    if source is None or is_socket(source):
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
        raise InputError(f"{_name(request)} was saved from Python: name data after `resume`")
    # Release 0.1.0 kept no conventions in a position, and took Parquet's strings as they were.
    is_old = run.started and run.plan.conventions is None
    options = run.read_options(request.reading) if is_old else request.reading
    return stack.enter_context(closing(reopen_source(run.position, options)))


def _new_trainer(
    run: Run, writer: ModelWriter, request: Request, listeners: list[SkipListener]
) -> Trainer:
    run.keep_options(on_error=request.on_error, source=_identity(request), **request.snapshots)
    flags = {name: value for name, value in request.reading.state().items() if value != []}
    if request.source is not None:
        run.keep_options(reading=flags if is_live(request.source) else {})
    elif stored_address(run.position):
        run.keep_options(reading=run.live_options.state() | flags)
    run.limit_targets(request.target_range)
    options = run.options
    writer.keep = options.get("keep")
    schedule = SnapshotSchedule(options.get("snapshot_every"), options.get("snapshot_seconds"))
    return Trainer(run, writer, schedule, SkipPolicy(options.get("on_error", "skip"), listeners))


def _identity(request: Request) -> str | None:
    """Spell the source so that it compares equal from any folder."""
    source = request.source
    return source if source is None or is_live(source) else os.path.realpath(source)


def _as_restart(request: Request, settings: Settings, run: Run) -> Request:
    """Turn the request that started a run into the one that goes on with it."""
    assert request.source is not None
    kept = run.settings.given() | {name: run.summary()[name] for name in ("target", "task")}
    given = settings.model_dump(exclude_unset=True, exclude_none=True)
    if changed := [name for name in given if _plain(given[name]) != _plain(kept.get(name))]:
        logger.warning(
            "Warning: the model keeps the settings that it began with, and so ignores: %s. "
            "--overwrite starts it anew.",
            ", ".join(changed),
        )
    before = run.options.get("source") or stored_address(run.position)
    if before is None and run.position is not None and not is_live(request.source):
        raise InputError(
            f"{_name(request)} is from a release that did not note its source's name: run "
            "`resume` to finish that source, or `resume SOURCE` to learn another"
        )
    if before == _identity(request) and before != STDIN:
        return replace(request, source=None, shuffle=False)
    return request


def _plain(setting: object) -> object:
    """Undo the ways in which a column's name, or a list of them, may be spelled."""
    if isinstance(setting, list):
        return {loose(name) for text in setting for name in text.split(",")}
    return loose(setting) if isinstance(setting, str) else setting


def _newest(request: Request) -> SnapshotInfo | None:
    try:
        return next(reversed(list_snapshots(request.db, request.model)), None)
    except StoreError:  # There is no store yet, or opening it to write will say what is wrong.
        return None


def _is_worth_keeping(newest: SnapshotInfo | None) -> bool:
    """A run that failed before its first row leaves a model that a retry may replace."""
    return newest is not None and not newest.summary.get("empty")


def _name(request: Request) -> str:
    return f"model {request.model!r} in {parse_address(request.db)}"


def _exists(request: Request) -> StoreError:
    return StoreError(
        f"{_name(request)} exists: go on with `resume`, replace it with --overwrite, or choose "
        "another name with --model"
    )
