"""ARFF, read as its header declares and as Weka cuts it up.

Commas, spaces and tabs all separate values, and a % outside quotes starts a comment.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from tnkf_stream.errors import InputError
from tnkf_stream.notices import quoted
from tnkf_stream.sources.formats.byte_streams import ByteStream
from tnkf_stream.sources.formats.line_records import numbered, read_records
from tnkf_stream.sources.formats.text_blocks import peek_lines, peek_sample
from tnkf_stream.sources.rows.conventions import NOMINAL, WEIGHT, Conventions, Style
from tnkf_stream.sources.rows.json_rows import Flat
from tnkf_stream.sources.rows.limits import check_width
from tnkf_stream.sources.rows.reading import Chunks, Mark, Reading, distinct_names
from tnkf_stream.sources.spelling.markers import ANSWERS, BOOLEANS

WEIGHT_COLUMN = "row_weight"

_HEADER_BYTES = 2**16
_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_TOKEN = re.compile(rf"{_QUOTED}|%.*|[{{}}]|[^\s,{{}}%]+")
# Other programs leave the spaces in a value unquoted, and Weka would refuse their files.
_BETWEEN_COMMAS = re.compile(rf"{_QUOTED}|%.*|[{{}}]|[^\s,{{}}][^,{{}}]*(?<!\s)")
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t"}
_ENDS_IN_WEIGHT = re.compile(
    rb"(?m)^[^%\r\n]*[^%\s][ \t]*\{[ \t]*[\d.eE+-]+[ \t]*\}[ \t]*(%.*)?\r?$"
)
_WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")
_JAVA_FIELD = re.compile(r"'((?:[^']|'')*)'|([A-Za-z])\2*|.")
# Java's SimpleDateFormat, by a field's letters or else by its first.
_STRPTIME = {"yy": "%y", "y": "%Y", "M": "%m", "MM": "%m", "MMM": "%b", "MMMM": "%B", "d": "%d"}
_STRPTIME |= {"D": "%j", "H": "%H", "h": "%I", "m": "%M", "s": "%S", "S": "%f", "a": "%p"}
_STRPTIME |= {"EEEE": "%A", "E": "%a", "Z": "%z", "X": "%z"}


class _Attribute(NamedTuple):
    """`zero` is what a sparse row leaves out, which for a nominal attribute is its first value."""

    name: str
    style: Style | None = None
    zero: str | None = "0"


def read_arff(stream: ByteStream, reading: Reading, mark: Mark) -> Chunks:
    attributes, line = _read_header(stream, reading)
    names = distinct_names([each.name for each in attributes], reading)
    declared = {
        name: each.style for name, each in zip(names, attributes, strict=True) if each.style
    }
    zeros = [each.zero for each in attributes]
    if is_weighted := WEIGHT_COLUMN not in names and _has_weights(stream, reading, mark):
        declared[WEIGHT_COLUMN] = Style("number", ".", "", form=WEIGHT)

    def parse(text: str) -> Flat:
        cells, weight = _row(text, zeros)
        if weight and not is_weighted:
            why = "the model's first rows had none"
            reading.notice("weights", f"the weights at the ends of rows are not used, as {why}")
        row = dict(zip(names, cells, strict=True))
        return {WEIGHT_COLUMN: weight or "1"} | row if is_weighted else row

    for chunk in read_records(stream, reading, mark, parse, comments=("%",), first_line=line):
        yield replace(chunk, declared=declared)


def _has_weights(stream: ByteStream, reading: Reading, mark: Mark) -> bool:
    stored = mark.get("conventions")
    known = Conventions.from_state(stored) if stored else reading.options.known
    if known and known.columns:
        return known.style_of(WEIGHT_COLUMN).form == WEIGHT
    sample = peek_sample(stream, reading, n_needed=1)[0]
    return b"}" in sample and _ENDS_IN_WEIGHT.search(sample) is not None


def _read_header(stream: ByteStream, reading: Reading) -> tuple[list[_Attribute], int]:
    """Return the attributes, and the number of the line after @data."""
    attributes: list[_Attribute] = []
    number = 0
    while data := peek_lines(stream, _HEADER_BYTES, reading.name)[0]:
        for raw in data.splitlines(keepends=True):
            stream.drop(len(raw))
            for _, text in numbered([raw], number := number + 1, reading, ("%",)):
                if text.lower().startswith("@data") and attributes:
                    return attributes, number + 1
                if attribute := _attribute(text):
                    attributes.append(attribute)
                    check_width(len(attributes), reading.name)
                elif not text.lower().startswith("@relation"):
                    where = f"{reading.name} line {number}"
                    raise InputError(f"{where}: {quoted(text)} declares no flat ARFF attribute")
    raise InputError(f"{reading.name} is cut short: its ARFF header has no @data line")


def _attribute(text: str) -> _Attribute | None:
    tokens = _tokens(text)
    if len(tokens) < 3 or tokens[0].lower() != "@attribute" or tokens[2].lower() == "relational":
        return None
    name, kind = _unquoted(tokens[1]), tokens[2].lower()
    if kind == "{":
        levels = [_unquoted(token) for token in tokens[3:] if token != "}"]
        listing = text[text.index("{", text.index(tokens[1]) + len(tokens[1])) :]
        first = _tokens(listing, _BETWEEN_COMMAS if "," in listing else _TOKEN)[1:2]
        return _Attribute(name, _nominal_style(levels), _value(first[0]) if first else None)
    if kind == "date" and len(tokens) > 3 and (form := _strptime(_unquoted(" ".join(tokens[3:])))):
        return _Attribute(name, Style("date", zone=None if "%z" in form else "", form=form), None)
    return _Attribute(name)


def _nominal_style(levels: Sequence[str]) -> Style:
    """Labels keep the type that they spell, so that 1 is the class 1 in every format."""
    words = {level.lower() for level in levels}
    if words <= {"0", "1"} or words <= BOOLEANS or words <= ANSWERS:
        return Style("boolean", ".", "", form=NOMINAL)
    if all(map(_WHOLE.fullmatch, levels)):
        return Style("number", ".", "", form=NOMINAL)
    return Style("text", form=NOMINAL)


def _strptime(java: str) -> str | None:
    """Translate a date format, unless it has a field that Python lacks.

    >>> _strptime("yy-MM-dd'T'HH:mm")
    '%y-%m-%dT%H:%M'
    """
    parts = []
    for field in _JAVA_FIELD.finditer(java):
        if not field[2]:
            literal = field[0] if field[1] is None else field[1].replace("''", "'") or "'"
            parts.append(literal.replace("%", "%%"))
        elif (code := _STRPTIME.get(field[0]) or _STRPTIME.get(field[2])) and code not in parts:
            parts.append(code)
        else:
            return None
    form = "".join(parts)
    return form if "%" in form else None


def _row(text: str, zeros: list[str | None]) -> tuple[list[str | None], str | None]:
    """Return a row's cells and its weight."""
    for pattern in (_TOKEN, _BETWEEN_COMMAS):
        tokens, weight = _tokens(text, pattern), None
        if len(tokens) > 3 and tokens[-3] == "{" and tokens[-1] == "}":
            tokens, weight = tokens[:-3], tokens[-2]
        if tokens[:1] == ["{"] and tokens[-1] == "}":
            pairs = tokens[1:-1]
            if pattern is _BETWEEN_COMMAS:
                pairs = [part for pair in pairs for part in pair.split(None, 1)]
            if (cells := _sparse_cells(pairs, zeros)) is not None:
                return cells, weight
        elif len(tokens) == len(zeros) and "{" not in tokens and "}" not in tokens:
            return list(map(_value, tokens)), weight
    # An empty value is not ARFF, but it is plain what it means.
    if len(plain := text.split(",")) == len(zeros) and not any(mark in text for mark in "'\"{"):
        return [_value(cell.strip()) for cell in plain], None
    raise InputError(f"not a row of {len(zeros):,} ARFF values")


def _sparse_cells(pairs: list[str], zeros: list[str | None]) -> list[str | None] | None:
    cells = list(zeros)
    with suppress(ValueError, IndexError):
        for index, token in zip(pairs[::2], pairs[1::2], strict=True):
            cells[int(index) if index.isdigit() else len(cells)] = _value(token)
        return cells
    return None


def _tokens(text: str, pattern: re.Pattern[str] = _TOKEN) -> list[str]:
    tokens = pattern.findall(text)
    return tokens[:-1] if tokens and tokens[-1].startswith("%") else tokens


def _value(token: str) -> str | None:
    return None if token == "?" else _unquoted(token)


def _unquoted(token: str) -> str:
    if len(token) < 2 or token[0] not in "'\"" or token[-1] != token[0]:
        return token
    return _ESCAPE.sub(_unescaped, token[1:-1])


def _unescaped(escape: re.Match[str]) -> str:
    code = escape[1]
    return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPED.get(code, code)
