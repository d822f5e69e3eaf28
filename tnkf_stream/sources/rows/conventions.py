"""How a table spells its values. A model keeps this, and reads all later data by it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

from tnkf_stream.sources.rows.names import loose

# A boolean column is one of numbers in which Y and N count too. A verbatim one is never read.
Kind = Literal["number", "boolean", "date", "time", "text", "verbatim", "unknown"]
# The forms of dates, beside `strptime` formats: 1706659200 and 20240131.
UNIX, DIGITS = "unix", "digits"
# The forms of other columns: numbers such as 1.4M, and what a header declares a column to be.
SCALED, NOMINAL, WEIGHT = "scaled", "nominal", "weight"


class Style(NamedTuple):
    """One column's spelling. What is None is not known; "" is known to be absent.

    `convention` is the decimal mark of numbers, or the order of dates. `form` is what else it takes
    to read a cell. A zone is guessed where the cells bear only offsets. `levels` are a category's
    values in the first rows, if they are few.
    """

    kind: Kind = "unknown"
    convention: str | None = None
    unit: str | None = None
    zone: str | None = None
    form: str | None = None
    zone_is_guessed: bool | None = None
    levels: tuple[str, ...] | None = None

    def state(self, parts: Collection[str]) -> dict[str, Any]:
        given = self._asdict() | {"levels": None if self.levels is None else list(self.levels)}
        return {part: given[part] for part in parts if given[part] is not None}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Style:
        style = cls(**state)
        return style if style.levels is None else style._replace(levels=tuple(style.levels))


# A socket's greeting holds the state too, and release 0.2.0's `send` takes no more in "columns".
_BASICS, _DETAILS = Style._fields[:4], Style._fields[4:]


class SplitTime(NamedTuple):
    """The column `name` is added to each row. `parts` maps "date", "hour" and so on to columns."""

    name: str
    parts: dict[str, str]

    @property
    def replaced(self) -> list[str]:
        """The parts that would only compete with the whole to tell the time."""
        return [name for part, name in self.parts.items() if part in ("date", "clock")]


class TextLayout(NamedTuple):
    delimiter: str
    has_header: bool
    n_columns: int


@dataclass(frozen=True)
class Conventions:
    """`decimal` and `date_order` hold for the columns that have none of their own.

    `nulls` is None for the usual markers, and `layout` is None unless the table was delimited
    text. Snapshots store `state()`, so its keys are part of the stored format.

    >>> german = Conventions({"Area": Style("number", ",", "m²")}, nulls=("-200",))
    >>> Conventions.from_state(german.state()).style_of("area").convention
    ','
    """

    columns: Mapping[str, Style] = field(default_factory=dict)
    nulls: tuple[str, ...] | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    layout: TextLayout | None = None
    split_time: SplitTime | None = None

    def style_of(self, name: str) -> Style:
        return self.columns.get(name) or self._by_loose_name.get(loose(name), Style())

    def with_form(self, form: str) -> list[str]:
        return [name for name, style in self.columns.items() if style.form == form]

    def state(self) -> dict[str, Any]:
        details = {name: style.state(_DETAILS) for name, style in self.columns.items()}
        return {
            "columns": {name: style.state(_BASICS) for name, style in self.columns.items()},
            "details": {name: more for name, more in details.items() if more},
            "nulls": None if self.nulls is None else list(self.nulls),
            "decimal": self.decimal,
            "date_order": self.date_order,
            "encoding": self.encoding,
            "layout": self.layout and self.layout._asdict(),
            "split_time": self.split_time and self.split_time._asdict(),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Conventions:
        details, columns = state.get("details", {}), state["columns"]
        return cls(
            {name: Style.from_state(columns[name] | details.get(name, {})) for name in columns},
            None if state["nulls"] is None else tuple(state["nulls"]),
            state["decimal"],
            state["date_order"],
            state["encoding"],
            state["layout"] and TextLayout(**state["layout"]),
            SplitTime(**split) if (split := state.get("split_time")) else None,
        )

    @cached_property
    def _by_loose_name(self) -> dict[str, Style]:
        return {loose(name): style for name, style in self.columns.items()}
