"""The rows that could not be used: how they are counted, and who hears of them."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import pyarrow as pa

from tnkf_stream.arrays import State
from tnkf_stream.errors import InputError
from tnkf_stream.notices import logger
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.training.loop.target_range import OUT_OF_RANGE
from tnkf_stream.training.models.answers import NO_KEY, NO_MODEL
from tnkf_stream.training.plan.roles import Plan, missing_rows

OnError = Literal["skip", "fail"]
# A reason may quote the row. These few causes do not, so they can label a metric.
Cause = Literal["unreadable", "target", "key", "other"]

MAX_EXAMPLES = 5


class SkippedRow(NamedTuple):
    """`cells` is the row alone, or None where it could not be read."""

    where: str
    reason: str
    cause: Cause
    cells: pa.RecordBatch | None


SkipListener = Callable[[list[SkippedRow]], None]


@dataclass(frozen=True)
class SkipPolicy:
    """Whether an unusable row ends the run. If not, each listener gets a batch's skipped rows."""

    on_error: OnError = "skip"
    listeners: list[SkipListener] = field(default_factory=list)


@dataclass
class Skips:
    """`first` holds `{"where": ..., "reason": ...}` for the earliest of the `count` rows.

    `fresh` counts those since the object was made or loaded; the first of them are logged at once.
    """

    count: int = 0
    first: list[dict[str, str]] = field(default_factory=list)
    causes: dict[str, int] = field(default_factory=dict)
    fresh: int = field(default=0, init=False)

    def state(self) -> State:
        return {"count": self.count, "first": self.first, "causes": self.causes}

    def facts(self) -> dict[str, Any]:
        return {"skipped": self.count, "first_skipped": list(self.first)}

    def by_cause(self) -> dict[str, int]:
        """Count each cause, also one that never came up. Release 0.1.0 noted none: "other"."""
        named = {cause: self.causes.get(cause, 0) for cause in ("unreadable", "target", "key")}
        return named | {"other": self.count - sum(named.values())}

    def add(self, rows: list[SkippedRow], policy: SkipPolicy) -> None:
        if not rows:
            return
        if policy.on_error == "fail":
            where, reason, *_ = rows[0]
            raise InputError(f"{where}: {reason} (--on-error skip goes past such rows)")
        for row in rows[: max(MAX_EXAMPLES - self.fresh, 0)]:
            logger.warning("Skipping %s: %s", row.where, row.reason)
        for row in rows[: MAX_EXAMPLES - len(self.first)]:
            self.first.append({"where": row.where, "reason": row.reason})
        self.count += len(rows)
        self.fresh += len(rows)
        self.causes = dict(Counter(self.causes) + Counter(row.cause for row in rows))
        for listener in policy.listeners:
            listener(rows)

    def recount(self, more: int) -> None:
        """Note that under a revised plan `more` rows, or fewer, lack a usable target."""
        self.count += more
        self.causes["target"] = max(self.causes.get("target", 0) + more, 0)
        del self.first[self.count :]

    def nothing_usable(self, source: str, rows_read: int) -> InputError:
        """Return the error for a source that has ended without one usable row."""
        if not self.first:
            return InputError(f"{source} has no rows" + " with a weight above 0" * (rows_read > 0))
        return InputError("no row can be used; {where}: {reason}".format_map(self.first[0]))


def skipped_rows(
    batch: Batch, reasons: Mapping[int, str], plan: Plan | None, source: str, rows_before: int
) -> list[SkippedRow]:
    """Describe a batch's unusable rows, in order. `plan` is what looked for their targets."""
    if not reasons:
        return []
    unreadable = {row.index: row.where for row in batch.rejected}
    unlabelled = set() if plan is None else set(missing_rows(plan.targets(batch.rows)))
    rows = []
    for row, reason in sorted(reasons.items()):
        where = unreadable.get(row) or batch.where(row) or f"{source} row {rows_before + row + 1}"
        if row in unreadable:
            rows.append(SkippedRow(where, reason, "unreadable", None))
            continue
        keyless = reason in (NO_KEY, NO_MODEL)
        bad_target = row in unlabelled or reason.startswith(OUT_OF_RANGE)
        cause: Cause = "key" if keyless else "target" if bad_target else "other"
        rows.append(SkippedRow(where, reason, cause, batch.rows.slice(row, 1)))
    return rows
