"""What a live run expects of its rows, for a producer that wants to send only what is of use."""

from dataclasses import replace

import numpy as np

from tnkf_stream.errors import InputError
from tnkf_stream.estimators.base import Task
from tnkf_stream.features.keys import group_rows
from tnkf_stream.features.targets import why_unusable
from tnkf_stream.notices import listed, quoted
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.sources.sockets.messages import Expected, Reply
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.models.answers import NO_KEY
from tnkf_stream.training.plan.matching import ColumnMatcher
from tnkf_stream.training.plan.roles import Plan, column_named, missing_rows


def expected_by(run: Run) -> Expected:
    """Any thread may call this: it reads only what the run replaces whole."""
    kinds, settings = run.expected or {}, run.settings
    # While the first rows are judged, nothing is sure that the user has not said.
    if run.first_rows is not None:
        plan = Plan(None, "regression", key=settings.key)
        return _expected(plan, settings.task, kinds, run.live_options)
    expected = _expected(run.plan, run.plan.task, kinds, run.live_options)
    # Rows that have none of the listed features may still have rare ones.
    return expected.model_copy(update={"features": {}}) if run.has_rare_features else expected


def _expected(
    plan: Plan, task: Task | None, kinds: dict[str, str], options: ReadOptions
) -> Expected:
    reading = options.applied_to(plan.known(kinds))
    return Expected(task=task, key=plan.key, features=kinds, reading=reading.state())


class RowCheck:
    """Finds, on the producer's side, the rows that the server will skip."""

    def __init__(self, greeting: Reply, source_name: str) -> None:
        target = greeting.target
        expected = greeting.expected or _expected(Plan(None, "regression"), None, {}, ReadOptions())
        self._source_name, self._checked = source_name, False
        self._plan = Plan(target, expected.task or "classification", key=expected.key)
        self._known = Conventions.from_state(expected.reading)
        self._matcher = ColumnMatcher(expected.features, [target, expected.key], source_name)

    def read_options(self, given: ReadOptions) -> ReadOptions:
        """Return the options that read a file as the server's own data was."""
        return replace(given, known=self._known, target=self._plan.target)

    def unusable(self, batch: Batch) -> dict[int, str]:
        """Map each such row to the reason. Raise InputError if the columns do not fit."""
        rows, plan = self._matcher.match(batch).rows, self._plan
        if not self._checked and (len(batch.rejected) < rows.num_rows):
            self._checked, names = True, rows.schema.names
            for role, name in (("learns", plan.target), ("has the key", plan.key)):
                if name is not None and name not in names:
                    raise InputError(
                        f"the server {role} {quoted(name)}, but {self._source_name} has only "
                        f"{listed(names)}"
                    )
        reasons: dict[int, str] = {}
        if (keys := plan.keys(rows)) is not None:
            keyless = np.delete(np.arange(rows.num_rows), group_rows(keys)[1])
            reasons |= dict.fromkeys(keyless.tolist(), NO_KEY)
        if plan.target is not None:
            column = column_named(rows, plan.target)
            for row in missing_rows(plan.targets(rows)):
                reasons[row] = why_unusable(column, row, plan.usable_target)
        return reasons | {row.index: row.reason for row in batch.rejected}
