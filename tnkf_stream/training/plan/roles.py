"""Which column is the target and which are features, and how a batch is split accordingly."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from tnkf_stream.arrays import Floats, Ints, State
from tnkf_stream.errors import InputError
from tnkf_stream.estimators.base import Task
from tnkf_stream.features.table import ROW_WEIGHT, Table
from tnkf_stream.features.targets import (
    LabelKind,
    Targets,
    read_labels,
    read_numbers,
    read_values,
    why_unusable,
)
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.conventions import Conventions, Kind, Style
from tnkf_stream.sources.rows.names import loose
from tnkf_stream.sources.rows.options import ReadOptions

_READ_AS: dict[str, Kind] = {"number": "number", "category": "text", "time": "date"}


@dataclass(frozen=True)
class Examples:
    """The usable rows of a batch.

    `places` has each one's index in the batch, and `unusable` maps every other index to why.
    A row of weight 0 is in neither: it counts for nothing, and is no fault.
    """

    table: Table
    targets: Targets
    keys: pa.Array | None
    places: Ints
    unusable: dict[int, str]


@dataclass(frozen=True)
class Plan:
    """The roles of the columns.

    Where `features` is None, every column with no other role is one, also if it appears late.
    `target` is None only for a model that was saved from Python. Such a model has no
    `conventions` either, and nor has one that release 0.1.0 stored.
    """

    target: str | None
    task: Task
    features: Sequence[str] | None = None
    ignored: Sequence[str] = ()
    key: str | None = None
    labels: LabelKind = "text"
    conventions: Conventions | None = None
    weight: str | None = None

    def state(self) -> State:
        return vars(self) | {"conventions": self.conventions and self.conventions.state()}

    @classmethod
    def from_state(cls, state: State) -> Plan:
        stored = state.get("conventions")
        return cls(**{**state, "conventions": stored and Conventions.from_state(stored)})

    def known(self, kinds: Mapping[str, str]) -> Conventions:
        """Return how later data is read. The model's `kinds` serve columns with no style."""
        stored = self.conventions or Conventions()
        styles = {name: Style(_READ_AS[kind]) for name, kind in kinds.items()}
        styles |= {name: style for name, style in stored.columns.items() if style.kind != "unknown"}
        if self.target is not None and self.task == "classification" and self.labels == "text":
            styles.setdefault(self.target, Style("text"))
        if self.key is not None:
            styles = {name: s for name, s in styles.items() if loose(name) != loose(self.key)}
            styles[self.key] = Style("verbatim")
        return replace(stored, columns=styles)

    def known_live(self, kinds: Mapping[str, str], given: ReadOptions) -> Conventions:
        """Return how socket rows and requests are read, unless the options `given` differ."""
        known = self.known(kinds)
        # With no conventions to say otherwise, the model may have learned NA as a category.
        return given.applied_to(known if self.conventions else replace(known, nulls=()))

    def known_names(self) -> list[str]:
        """Return the columns that have a role or a style. Like names are matched to them."""
        styled = self.conventions.columns if self.conventions else ()
        return [*filter(None, (self.target, self.key, self.weight)), *self.ignored, *styled]

    @property
    def usable_target(self) -> str:
        return "a finite number" if self.task == "regression" else "a label"

    def read_options(self, given: ReadOptions, kinds: Mapping[str, str]) -> ReadOptions:
        """Return the options that read a file as the model's data was, unless `given` differ."""
        return replace(given, known=self.known(kinds), target=self.target)

    def feature_names(self, names: Sequence[str]) -> list[str]:
        """Return those of the columns that are features."""
        if self.features is not None:
            wanted = set(self.features)
            return [name for name in names if name in wanted]
        unwanted = {self.target, self.key, self.weight, *self.ignored}
        return [name for name in names if name not in unwanted]

    def table(self, rows: pa.RecordBatch) -> Table:
        """Return the features of every row, or raise InputError."""
        return Table.from_arrow(rows.select(self.feature_names(rows.schema.names)))

    def keys(self, rows: pa.RecordBatch) -> pa.Array | None:
        return None if self.key is None else column_named(rows, self.key)

    def targets(self, rows: pa.RecordBatch) -> Targets:
        """Return every row's target, with NaN or None where it has no usable one."""
        column = column_named(rows, self.target)
        if self.task == "regression":
            return read_numbers(column)
        return read_labels(column, self.labels)

    def weights(self, rows: pa.RecordBatch) -> Floats | None:
        """Return every row's weight, with NaN where it has no usable one."""
        if self.weight is None:
            return None
        weights = read_numbers(column_named(rows, self.weight))
        return np.where(weights >= 0, weights, np.nan)

    def examples(self, batch: Batch, *, labelled: bool = True) -> Examples:
        """Split a batch into what a model can use and what it cannot. This never raises.

        Unless `labelled`, a row needs no target and no weight, and all targets are 0.
        """
        rows = batch.rows
        targets = self.targets(rows) if labelled else np.zeros(rows.num_rows)
        column = column_named(rows, self.target)
        wanted = self.usable_target
        unusable = {row: why_unusable(column, row, wanted) for row in missing_rows(targets)}
        weights = self.weights(rows) if labelled else None
        weightless = [] if weights is None else np.flatnonzero(weights == 0).tolist()
        if weights is not None:
            column = column_named(rows, self.weight)
            unusable = {
                row: _why_no_weight(column, row) for row in missing_rows(weights)
            } | unusable
            for row in weightless:
                unusable.pop(row, None)
        unusable |= {rejected.index: rejected.reason for rejected in batch.rejected}
        try:
            table = self.table(rows).with_extra(ROW_WEIGHT, weights)
        except InputError:
            unusable = self._unreadable(rows) | unusable
        else:
            if not unusable and not weightless:
                return Examples(table, targets, self.keys(rows), np.arange(rows.num_rows), {})
        places = np.setdiff1d(np.arange(rows.num_rows), [*unusable, *weightless])
        rows = rows.take(places)
        table = self.table(rows) if len(places) else Table(0)
        table = table.with_extra(ROW_WEIGHT, None if weights is None else weights[places])
        return Examples(table, take_targets(targets, places), self.keys(rows), places, unusable)

    def _unreadable(self, rows: pa.RecordBatch) -> dict[int, str]:
        reasons = {}
        for row in range(rows.num_rows):
            try:
                self.table(rows.slice(row, 1))
            except InputError as error:
                reasons[row] = str(error)
        return reasons


def _why_no_weight(column: pa.Array, row: int) -> str:
    (value,) = read_values(column.slice(row, 1))
    if value is None:
        return "the weight is missing"
    return f"the weight {value!r:.40} is not a finite number, 0 or more"


def missing_rows(targets: Targets) -> list[int]:
    if isinstance(targets, np.ndarray):
        return list(np.flatnonzero(np.isnan(targets)).tolist())
    return [row for row, label in enumerate(targets) if label is None]


def take_targets(targets: Targets, rows: Ints) -> Targets:
    if isinstance(targets, np.ndarray):
        return targets[rows]
    return [targets[row] for row in rows.tolist()]


def column_named(rows: pa.RecordBatch, name: str | None) -> pa.Array:
    """Return the column, or nulls where the batch lacks it."""
    index = -1 if name is None else rows.schema.get_field_index(name)
    return pa.nulls(rows.num_rows) if index < 0 else rows.column(index)
