"""What a user can say about a file where the file itself is ambiguous."""

import codecs
import datetime as dt
import re
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args

from tnkf_stream.errors import InputError
from tnkf_stream.sources.rows.conventions import UNIX, Conventions, Style
from tnkf_stream.sources.rows.names import loose

STDIN = "-"

OutputFormat = Literal["parquet", "arrow", "csv", "tsv", "jsonl"]
Format = Literal[OutputFormat, "arff", "libsvm", "excel"]
DateOrder = Literal["dmy", "mdy", "ymd"]

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Whatever is None is found from the file. Positions store these fields by name.

    `verbatim` names the columns of ids and keys, whose text must come through as it is.
    `known` is how a model's data was read, which the other options override. `target` is that
    model's target, which a file without a header may lack. `time` is the column that the user says
    tells the time, and those that are `reserved` for other roles never do.
    """

    format: Format | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: DateOrder | None = None
    time_format: str | None = None
    header: bool | None = None
    skip_lines: int | None = None
    nulls: tuple[str, ...] | None = None
    verbatim: tuple[str, ...] = ()
    known: Conventions | None = None
    target: str | None = None
    time: str | None = None
    reserved: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _check_choice("--format", self.format, get_args(Format))
        _check_choice("--decimal", self.decimal, (".", ","))
        _check_choice("--date-order", self.date_order, get_args(DateOrder))
        if self.time_format not in (None, UNIX):
            _check_time_format(str(self.time_format))
        if self.skip_lines is not None and self.skip_lines < 0:
            raise InputError(f"--skip-lines must be 0 or more, not {self.skip_lines}")
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _checked_delimiter(self.delimiter))
        if self.encoding is not None:
            object.__setattr__(self, "encoding", _checked_encoding(self.encoding))

    def state(self) -> dict[str, Any]:
        """Return what was set, as plain JSON."""
        state = {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in vars(self).items()
            if value is not None
        }
        return state if self.known is None else state | {"known": self.known.state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "ReadOptions":
        given: dict[str, Any] = {
            field.name: tuple(value) if isinstance(value := state[field.name], list) else value
            for field in fields(cls)
            if field.name in state
        }
        if given.get("known"):
            given["known"] = Conventions.from_state(given["known"])
        return cls(**given)

    def applied_to(self, conventions: Conventions) -> Conventions:
        """Return the conventions with whatever these options say instead."""
        given = {"number": self.decimal, "boolean": self.decimal, "date": self.date_order}
        kept = set(map(loose, self.verbatim))
        columns = {
            name: style._replace(
                convention=given.get(style.kind) or style.convention, form=self._form_for(style)
            )
            for name, style in conventions.columns.items()
            if not kept or loose(name) not in kept
        }
        return replace(
            conventions,
            columns=columns | dict.fromkeys(self.verbatim, Style("verbatim")),
            nulls=conventions.nulls if self.nulls is None else self.nulls,
            decimal=self.decimal or conventions.decimal,
            date_order=self.date_order or conventions.date_order,
            encoding=self.encoding or conventions.encoding,
        )

    def keeping(self, *columns: str | None) -> "ReadOptions":
        """Return these options with more verbatim columns."""
        return replace(self, verbatim=(*self.verbatim, *filter(None, columns)))

    def is_time(self, name: str) -> bool:
        return self.time is not None and loose(name) == loose(self.time)

    def is_reserved(self, name: str) -> bool:
        return loose(name) in map(loose, filter(None, (self.target, *self.reserved)))

    def _form_for(self, style: Style) -> str | None:
        """A cell that lacks a date column's form is still read in the usual ways."""
        is_text = style.kind == "date" and "%" in (style.form or "%")
        return self.time_format if is_text and self.time_format else style.form


def _check_time_format(form: str) -> None:
    try:
        dt.datetime.strptime(dt.datetime(2001, 2, 3, tzinfo=dt.UTC).strftime(form), form)
        is_usable = re.search("%[YyGmbBdjcx]", form) is not None
    except (ValueError, re.error):
        is_usable = False
    if not is_usable:
        example = "a date in the codes of strptime, such as '%d/%m/%Y %H:%M'"
        raise InputError(f"--time-format must be unix, or {example}, not {form!r}")


def _check_choice(flag: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{flag} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _checked_delimiter(text: str) -> str:
    delimiter = _DELIMITER_NAMES.get(text.lower(), text)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError(f"--delimiter must be one ASCII character, tab or space, not {text!r}")
    return delimiter


def _checked_encoding(name: str) -> str:
    try:
        "a".encode(name)  # Unlike a look-up, this refuses codecs such as base64.
    except (LookupError, ValueError):
        raise InputError(f"--encoding {name!r} is unknown: try utf-8 or cp1252") from None
    return codecs.lookup(name).name
