"""What the training loop needs of any file, pipe or socket."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import pyarrow as pa

    from tnkf_stream.sources.rows.conventions import Conventions

# Plain JSON. It is stored in snapshots, so its keys are part of the stored format.
Position = dict[str, Any]


@dataclass(frozen=True)
class Rejected:
    """A row that could not be read.

    `index` is its place in the batch, where a row of nulls stands in for it, so that output
    rows still line up with input rows. `where` is for people: "sales.csv line 17".
    """

    index: int
    where: str
    reason: str


@dataclass(frozen=True)
class Batch:
    """Rows with flat columns. The columns and their types may differ from one batch to the next.

    `places`, where the source knows them, holds a text such as "sales.csv line 17" for each row.
    `conventions` are those by which the cells were read; None while they are as they were sent.
    """

    rows: pa.RecordBatch
    rejected: tuple[Rejected, ...] = ()
    places: pa.Array | None = None
    conventions: Conventions | None = field(default=None, kw_only=True)

    def where(self, index: int) -> str | None:
        """Say where a row stands in its file."""
        return None if self.places is None else str(self.places[index].as_py())

    def slice(self, start: int, stop: int) -> Batch:
        """Return the rows from `start` up to `stop`, with no copy."""
        return Batch(
            self.rows.slice(start, stop - start),
            tuple(
                Rejected(row.index - start, row.where, row.reason)
                for row in self.rejected
                if start <= row.index < stop
            ),
            None if self.places is None else self.places.slice(start, stop - start),
            conventions=self.conventions,
        )


def join(batches: Sequence[Batch]) -> Batch:
    """Put batches with the same columns end to end."""
    import pyarrow as pa

    if len(batches) == 1:
        return batches[0]
    rejected: list[Rejected] = []
    start = 0
    for batch in batches:
        rejected += [replace(each, index=start + each.index) for each in batch.rejected]
        start += batch.rows.num_rows
    places = [batch.places for batch in batches if batch.places is not None]
    return Batch(
        pa.concat_batches([batch.rows for batch in batches]),
        tuple(rejected),
        pa.concat_arrays(places) if len(places) == len(batches) else None,
        conventions=batches[0].conventions,
    )


class Source(Protocol):
    """A stream of rows that can say where it stands."""

    @property
    def name(self) -> str:
        """What to call the source in a message."""

    @property
    def total_rows(self) -> int | None:
        """How many rows there are from the start, where that is known without reading them."""

    @property
    def rereadable(self) -> bool:
        """Whether `reopen_source(position)` can give the same rows again. A pipe cannot."""

    def read(self, max_rows: int) -> Batch | None:
        """Return up to `max_rows` rows, or None at the end.

        A live source with nothing to give returns an empty batch after a short wait, so that
        the loop can see signals and timers. A row's values never depend on `max_rows`.
        """

    def position(self) -> Position:
        """Say how to find the source again and go on just after the last row that was read."""

    def close(self) -> None:
        """Release files, sockets and threads."""
