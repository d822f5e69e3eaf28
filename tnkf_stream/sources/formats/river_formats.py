"""ARFF and libsvm. River parses each line; this keeps the place, and goes on after a bad one."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, TextIO, cast

from river.stream import iter_arff, iter_libsvm

from tnkf_stream.errors import InputError
from tnkf_stream.notices import quoted
from tnkf_stream.sources.formats.byte_streams import ByteStream
from tnkf_stream.sources.formats.line_records import numbered, read_records
from tnkf_stream.sources.formats.text_blocks import peek_lines
from tnkf_stream.sources.rows.json_rows import Flat, flatten_row
from tnkf_stream.sources.rows.limits import check_width
from tnkf_stream.sources.rows.names import distinct_names
from tnkf_stream.sources.rows.reading import Chunks, Mark, Reading

LIBSVM_TARGET = "target"

_ATTRIBUTE = re.compile(r"""@attribute\s+(?:'(.+?)'|"(.+?)"|([^\s{]+))\s*(\S.*)""", re.IGNORECASE)
_FIRST_CHOICE = re.compile(r"""\{\s*(?:'(.*?)'|"(.*?)"|([^,}]*))""")
_HEADER_BYTES = 2**16


def read_libsvm(stream: ByteStream, reading: Reading, mark: Mark) -> Chunks:
    """Name the features by their indices. One that a row lacks is missing there."""
    for chunk in read_records(stream, reading, mark, _parse_libsvm, comments=("#",)):
        rows = chunk.batch.rows
        order = sorted(rows.schema.names, key=lambda name: name == LIBSVM_TARGET)
        yield replace(chunk, batch=replace(chunk.batch, rows=rows.select(order)))


def _parse_libsvm(line: str) -> Flat:
    pairs = [part for part in line.partition("#")[0].split() if not part.startswith("qid:")]
    label = pairs.pop(0) if pairs and ":" not in pairs[0] else None
    try:
        text = cast(TextIO, [" ".join(["0", *pairs])])
        features = dict(next(iter(iter_libsvm(text)))[0]) if pairs else {}
    except ValueError:
        raise InputError("not a label and index:value pairs") from None
    return flatten_row(features if label is None else features | {LIBSVM_TARGET: label})


def read_arff(stream: ByteStream, reading: Reading, mark: Mark) -> Chunks:
    attributes, line = _read_header(stream, reading)
    names = distinct_names([name for name, _ in attributes], reading)
    parser = _ArffParser(names, [kind for _, kind in attributes])
    yield from read_records(stream, reading, mark, parser.parse, comments=("%",), first_line=line)


def _read_header(stream: ByteStream, reading: Reading) -> tuple[list[tuple[str, str]], int]:
    """Return each attribute's name and type, and the number of the line after @data."""
    attributes: list[tuple[str, str]] = []
    number = 0
    while data := peek_lines(stream, _HEADER_BYTES, reading.name)[0]:
        for raw in data.splitlines(keepends=True):
            stream.drop(len(raw))
            for _, text in numbered([raw], number := number + 1, reading, ("%",)):
                if text.lower().startswith("@data") and attributes:
                    return attributes, number + 1
                match = _ATTRIBUTE.fullmatch(text)
                if match and not match[4].lower().startswith("relational"):
                    attributes.append((match[1] or match[2] or match[3], match[4]))
                    check_width(len(attributes), reading.name)
                elif not text.lower().startswith("@relation"):
                    where = f"{reading.name} line {number}"
                    raise InputError(f"{where}: {quoted(text)} declares no flat ARFF attribute")
    raise InputError(f"{reading.name} is cut short: its ARFF header has no @data line")


class _ArffParser:
    """Feeds River one line at a time, under a header that leaves every cell as text."""

    def __init__(self, names: list[str], kinds: list[str]) -> None:
        self._names = {f"a{index}": name for index, name in enumerate(names)}
        # What a sparse row leaves out is 0, which for a nominal attribute is its first value.
        choices = (_FIRST_CHOICE.match(kind) for kind in kinds)
        self._zeros = [
            (each[1] or each[2] or each[3] or "").strip() if each else "0" for each in choices
        ]
        self._line = ""
        self._readers: dict[bool, Iterator[Any]] = {}

    def parse(self, line: str) -> Flat:
        self._line, is_sparse = line.removesuffix(","), line.startswith("{")  # As MOA ends rows.
        if is_sparse not in self._readers:
            self._readers[is_sparse] = self._open(is_sparse)
        try:
            present, every = next(self._readers[is_sparse])
        except (ValueError, IndexError):
            del self._readers[is_sparse]
            raise InputError(f"not a row of {len(self._names):,} ARFF values") from None
        if not is_sparse:
            return {name: present.get(key) for key, name in self._names.items()}
        cells = zip(self._names.values(), every.values(), self._zeros, strict=True)
        return {name: zero if cell == 0.0 else cell for name, cell, zero in cells}

    def _open(self, is_sparse: bool) -> Iterator[Any]:
        header = ["@relation r", *(f"@attribute {key} string" for key in self._names), "@data"]
        lines = cast(TextIO, chain(header, iter(lambda: self._line or "?", None)))
        # Only for its targets does River tell a value that is left out from one that is unknown.
        targets = list(self._names) if is_sparse else None
        return iter(iter_arff(lines, targets, sparse=is_sparse))
