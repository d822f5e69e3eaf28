"""The dual solver's first pass over a source, and the source that then feeds it its anchors."""

from __future__ import annotations

from itertools import chain
from typing import NoReturn

import numpy as np
import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.features.table import Table
from tnkf_stream.sources.rows.batch import Position, Source
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.loop.skips import SkipPolicy, skipped_rows
from tnkf_stream.training.loop.trainer import PreparedBatch
from tnkf_stream.training.models.anchors import Anchors
from tnkf_stream.training.plan.roles import Examples

FIRST_PASS_ROWS = 8192
# The anchors are in memory a few times over, and in every snapshot, at 8 bytes a value.
MAX_VALUES = 100_000_000


class AnchorSource:
    """Feeds a dual model the anchors that it has not learned, in the order that it asks for.

    The model holds its anchors and knows which are learned, so resuming needs no file.
    """

    rereadable = True

    def __init__(self, run: Run, name: str) -> None:
        self.name = name
        self._anchors = Anchors(run.model.learner())

    @classmethod
    def first_pass(cls, run: Run, source: Source, policy: SkipPolicy) -> AnchorSource:
        """Read `source` to its end, and give its usable rows to the new model as anchors."""
        parts: list[Examples] = []
        rows_read = values = 0
        while (batch := source.read(FIRST_PASS_ROWS)) is not None:
            examples = run.plan.examples(batch)
            skipped = skipped_rows(batch, examples.unusable, run.plan, source.name, rows_read)
            run.skips.add(skipped, policy)
            table = examples.table
            rows_read += batch.rows.num_rows
            values += table.n_rows * (len(table.numbers) + len(table.words) + 4)
            if values > MAX_VALUES:
                raise InputError(
                    f"{source.name} is too large for the dual solver, which keeps every row: it "
                    f"passes {MAX_VALUES:,} values by row {rows_read:,}; use the streaming learner"
                )
            parts.append(examples)
        targets = list(chain.from_iterable(part.targets for part in parts))
        if not targets:
            raise InputError(f"{source.name} has no row with a usable target")
        numeric = run.plan.task == "regression"
        table = Table.stack([part.table for part in parts])
        Anchors(run.model.learner()).set(table, np.array(targets) if numeric else targets)
        return cls(run, source.name)

    @classmethod
    def reopen(cls, run: Run) -> AnchorSource:
        """Go on where a loaded run stopped."""
        return cls(run, (run.position or {}).get("anchors_of", "the model's anchors"))

    @property
    def total_rows(self) -> int:
        return self._anchors.count

    def read(self, max_rows: int) -> PreparedBatch | None:
        table, targets = self._anchors.next(max_rows)
        if not table.n_rows:
            return None
        examples = Examples(table, targets, None, np.arange(table.n_rows), {})
        # The rows were read in the first pass, so the batch only says how many there are.
        return PreparedBatch(pa.record_batch({"": pa.nulls(table.n_rows)}), examples=examples)

    def position(self) -> Position:
        return {"anchors_of": self.name, "rows": self._anchors.learned}

    def close(self) -> None:
        pass


def refuse_stream(name: str) -> NoReturn:
    raise InputError(
        f"the dual solver needs a first pass over all rows before it learns one, and {name} "
        "cannot be read twice: save the rows to a file, or use the streaming learner"
    )


def refuse_new_data() -> NoReturn:
    raise InputError(
        "a dual model learns only the rows that it was started on: resume it without a source, "
        "or train a new model on the old and the new rows together"
    )
