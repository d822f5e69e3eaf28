"""The flags that together make a job's `Request`."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from tnkf_stream.errors import InputError
from tnkf_stream.jobs.requests import Request
from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options.common import (
    DEFAULT_DB,
    Db,
    ModelName,
    RowFlags,
    Shuffle,
    refuse_socket,
)
from tnkf_stream_cli.options.groups import Flags
from tnkf_stream_cli.options.keyed import MemoryBudget, PlacementFlags, placement
from tnkf_stream_cli.options.live import AccessFlags, Serve
from tnkf_stream_cli.options.reading import ReadingFlags
from tnkf_stream_cli.options.snapshots import SnapshotFlags
from tnkf_stream_cli.options.streams import StreamFlags
from tnkf_stream_cli.options.target_range import TargetRangeText

if TYPE_CHECKING:
    from tnkf_stream.training.loop.applying import Evaluation


class _DataFlags(Flags):
    db: Db = DEFAULT_DB
    model: ModelName = DEFAULT_MODEL
    rows: RowFlags
    reading: ReadingFlags

    def _request(self, source: str | None) -> Request:
        return Request(
            source=source,
            db=self.db,
            model=self.model,
            reading=self.reading.options(),
            on_error=self.rows.on_error,
            rejects=self.rows.rejects,
        )


class TrainingFlags(_DataFlags):
    shuffle: Shuffle = False
    target_range: TargetRangeText = None
    snapshots: SnapshotFlags
    serve: Serve = None
    access: AccessFlags
    streams: StreamFlags
    workers: PlacementFlags

    def request(self, source: str | None, *, as_json: bool) -> Request:
        if as_json and self.streams.emit == "-":
            raise InputError("--emit - and --json both write to stdout: emit to a file")
        return replace(
            self._request(source),
            shuffle=self.shuffle,
            target_range=self.target_range,
            snapshots=self.snapshots.given(),
            serve=self.serve,
            credentials=self.access.credentials(),
            placement=self.workers.placement(),
            **self.streams.given(),
        )


class InputFlags(Flags):
    db: Db = DEFAULT_DB
    model: ModelName = DEFAULT_MODEL
    reading: ReadingFlags

    def request(self, source: str) -> Request:
        refuse_socket(source)
        return Request(source=source, db=self.db, model=self.model, reading=self.reading.options())


class EvaluationFlags(_DataFlags):
    memory_mb: MemoryBudget = None
    ahead: Annotated[
        str | None,
        typer.Option(
            "--ahead",
            metavar="N|far",
            help="How many rows past the learned ones each row lies. Default: by its time, or far.",
        ),
    ] = None

    def open(
        self, source: str, *verbatim: str, snapshot: int | None, target: str | None
    ) -> AbstractContextManager["Evaluation"]:
        """`verbatim` names columns whose text must come through as it is."""
        from tnkf_stream.jobs.evaluate import open_evaluation
        from tnkf_stream.training.loop.asking import read_ahead

        refuse_socket(source)
        request = self._request(source)
        reading = request.reading.keeping(*verbatim)
        return open_evaluation(
            replace(request, reading=reading, placement=placement(memory_mb=self.memory_mb)),
            snapshot=snapshot,
            target=target,
            limit=self.rows.limit,
            ahead=None if self.ahead is None else read_ahead(self.ahead, "--ahead"),
        )
