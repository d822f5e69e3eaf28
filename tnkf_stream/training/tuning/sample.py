"""The rows on which settings are compared."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tnkf_stream.arrays import Ints
from tnkf_stream.estimators.base import Task
from tnkf_stream.features.keys import group_rows
from tnkf_stream.features.table import Table
from tnkf_stream.features.targets import Targets
from tnkf_stream.sources.rows.batch import Source
from tnkf_stream.training.plan.choosing import SAMPLE_ROWS
from tnkf_stream.training.plan.roles import Plan, take_targets

# A candidate has a learner for each key, and all of them are in memory.
MAX_KEYS = 8


@dataclass(frozen=True)
class Sample:
    """Usable rows in the stream's order. `streams` numbers each row's key, or is all 0."""

    task: Task
    table: Table
    targets: Targets
    streams: Ints

    def take(self, rows: Ints) -> tuple[Table, Targets]:
        return self.table.take(rows), take_targets(self.targets, rows)


def read_sample(source: Source, plan: Plan, limit: int) -> Sample:
    """Take up to `limit` usable rows from a source that has some. With keys, of the first few."""
    parts: list[tuple[Table, Targets, Ints]] = []
    numbers: dict[str, int] = {}
    while limit and (batch := source.read(SAMPLE_ROWS)) is not None:
        examples = plan.examples(batch)
        streams = _number_keys(examples.keys, examples.table.n_rows, numbers)
        rows = np.flatnonzero(streams >= 0)[:limit]
        parts.append(
            (examples.table.take(rows), take_targets(examples.targets, rows), streams[rows])
        )
        limit -= len(rows)
    tables, targets, keys = zip(*parts, strict=True)
    joined: Targets = [target for part in targets for target in part]
    if plan.task == "regression":
        joined = np.array(joined, dtype=np.float64)
    return Sample(plan.task, Table.stack(tables), joined, np.concatenate(keys))


def _number_keys(keys: pa.Array | None, n_rows: int, numbers: dict[str, int]) -> Ints:
    if keys is None:
        return np.zeros(n_rows, dtype=np.int64)
    streams = np.full(n_rows, -1)
    groups, order = group_rows(keys)
    for key, start, end in groups.spans():
        if key in numbers or len(numbers) < MAX_KEYS:
            streams[order[start:end]] = numbers.setdefault(key, len(numbers))
    return streams
