"""The count of rows that could not be used, with the first few places and reasons."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from tnkf_stream.arrays import State
from tnkf_stream.errors import InputError
from tnkf_stream.notices import logger
from tnkf_stream.sources.rows.batch import Batch

OnError = Literal["skip", "fail"]

MAX_EXAMPLES = 5


@dataclass
class Skips:
    """`first` holds `{"where": ..., "reason": ...}` for the earliest of the `count` rows.

    `fresh` counts those since the object was made or loaded; the first of them are logged at once.
    """

    count: int = 0
    first: list[dict[str, str]] = field(default_factory=list)
    fresh: int = field(default=0, init=False)

    def state(self) -> State:
        return {"count": self.count, "first": self.first}

    def facts(self) -> dict[str, Any]:
        return {"skipped": self.count, "first_skipped": list(self.first)}

    def add(self, where: str, reason: str, on_error: OnError = "skip") -> None:
        if on_error == "fail":
            raise InputError(f"{where}: {reason} (--on-error skip goes past such rows)")
        self.count += 1
        self.fresh += 1
        if self.fresh <= MAX_EXAMPLES:
            logger.warning("Skipping %s: %s", where, reason)
        if len(self.first) < MAX_EXAMPLES:
            self.first.append({"where": where, "reason": reason})

    def nothing_usable(self, source: str) -> InputError:
        """Return the error for a source that has ended without one usable row."""
        if not self.first:
            return InputError(f"{source} has no rows")
        return InputError("no row can be used; {where}: {reason}".format_map(self.first[0]))


def locate(
    batch: Batch, reasons: Mapping[int, str], source: str, rows_before: int
) -> list[tuple[str, str]]:
    """Return where each of a batch's unusable rows is, and its reason, in order."""
    known = {row.index: row.where for row in batch.rejected}
    return [
        (known.get(row) or batch.where(row) or f"{source} row {rows_before + row + 1}", reason)
        for row, reason in sorted(reasons.items())
    ]
