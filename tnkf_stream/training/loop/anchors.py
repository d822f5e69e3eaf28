"""The dual solver's first pass over a source, and the source that then feeds it its anchors."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.features.table import Table
from tnkf_stream.sources.rows.batch import Batch, Position, Source
from tnkf_stream.training.loop.skips import locate
from tnkf_stream.training.plan.roles import Examples

if TYPE_CHECKING:
    from tnkf_stream.estimators.dual_base import DualLearner
    from tnkf_stream.training.loop.run import Run
    from tnkf_stream.training.loop.skips import OnError

FIRST_PASS_ROWS = 8192
# The anchors are in memory a few times over, and in every snapshot, at 8 bytes a value.
MAX_VALUES = 100_000_000


@dataclass(frozen=True, kw_only=True)
class AnchorBatch(Batch):
    """Rows that were read in the first pass. `rows` only says how many there are."""

    examples: Examples


class AnchorSource:
    """Feeds a dual model the anchors that it has not learned, in the order that it asks for.

    The model holds its anchors and knows which are learned, so resuming needs no file.
    """

    rereadable = True

    def __init__(self, run: Run, name: str) -> None:
        self.name = name
        self._learner = _dual_learner(run)

    @classmethod
    def first_pass(cls, run: Run, source: Source, on_error: OnError = "skip") -> AnchorSource:
        """Read `source` to its end, and give its usable rows to the new model as anchors."""
        parts: list[Examples] = []
        rows_read = values = 0
        while (batch := source.read(FIRST_PASS_ROWS)) is not None:
            examples = run.plan.examples(batch)
            for where, reason in locate(batch, examples.unusable, source.name, rows_read):
                run.skips.add(where, reason, on_error)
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
        _dual_learner(run)._set_anchors(table, np.array(targets) if numeric else targets)
        return cls(run, source.name)

    @classmethod
    def reopen(cls, run: Run) -> AnchorSource:
        """Go on where a loaded run stopped."""
        return cls(run, (run.position or {}).get("anchors_of", "the model's anchors"))

    @property
    def total_rows(self) -> int:
        return int(self._learner._describe()["anchors"])

    def read(self, max_rows: int) -> AnchorBatch | None:
        table, targets = self._learner._next_anchors(max_rows)
        if not table.n_rows:
            return None
        examples = Examples(table, targets, None, np.arange(table.n_rows), {})
        return AnchorBatch(pa.record_batch({"": pa.nulls(table.n_rows)}), examples=examples)

    def position(self) -> Position:
        return {"anchors_of": self.name, "rows": self._learner.n_rows}

    def close(self) -> None:
        pass


def is_dual(run: Run) -> bool:
    """Say whether the run uses the dual solver, also if its model was saved from Python."""
    if run.started and run.plan.key is None:
        return run.model.learner()._kind.startswith("Dual")
    return run.settings.solver == "dual"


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


def _dual_learner(run: Run) -> DualLearner[Any]:
    from tnkf_stream.estimators.dual_base import DualLearner  # It brings numba.

    learner = run.model.learner()
    assert isinstance(learner, DualLearner)
    return learner
