"""How a table spells its values. A model keeps this, and reads all later data by it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

from tnkf_stream.sources.rows.names import loose

# A boolean column is one of numbers in which Y and N count too. A verbatim one is never read.
Kind = Literal["number", "boolean", "date", "time", "text", "verbatim", "unknown"]


class Style(NamedTuple):
    """One column's spelling. What is None is not known; "" is known to be absent.

    `convention` is the decimal mark of numbers, or the order of dates.
    """

    kind: Kind = "unknown"
    convention: str | None = None
    unit: str | None = None
    zone: str | None = None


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

    def style_of(self, name: str) -> Style:
        return self.columns.get(name) or self._by_loose_name.get(loose(name), Style())

    def state(self) -> dict[str, Any]:
        return {
            "columns": {
                name: {part: value for part, value in style._asdict().items() if value is not None}
                for name, style in self.columns.items()
            },
            "nulls": None if self.nulls is None else list(self.nulls),
            "decimal": self.decimal,
            "date_order": self.date_order,
            "encoding": self.encoding,
            "layout": self.layout and self.layout._asdict(),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Conventions:
        return cls(
            {name: Style(**style) for name, style in state["columns"].items()},
            None if state["nulls"] is None else tuple(state["nulls"]),
            state["decimal"],
            state["date_order"],
            state["encoding"],
            state["layout"] and TextLayout(**state["layout"]),
        )

    @cached_property
    def _by_loose_name(self) -> dict[str, Style]:
        return {loose(name): style for name, style in self.columns.items()}
