"""Workbooks, whose first sheet is read as the CSV file that it would be saved as."""

import csv
import datetime as dt
import io
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any, BinaryIO

from tnkf_stream.errors import InputError, install_hint
from tnkf_stream.notices import first_line, listed, quoted
from tnkf_stream.sources.formats.byte_streams import ByteStream
from tnkf_stream.sources.formats.csv_reader import read_csv
from tnkf_stream.sources.rows.column_types import spell
from tnkf_stream.sources.rows.reading import Chunks, Mark, Reading


def read_excel(file: BinaryIO, reading: Reading, mark: Mark) -> Chunks:
    options = replace(reading.options, delimiter=",", encoding="utf-8")
    stream = ByteStream.of_pieces(_lines(_first_sheet(file, reading), reading))
    yield from read_csv(stream, replace(reading, options=options), mark, tabs=False)


def _first_sheet(file: BinaryIO, reading: Reading) -> Any:
    try:
        import python_calamine as calamine
    except ImportError:
        raise InputError(
            f"{reading.name} is an Excel workbook, which needs: {install_hint('excel')}"
        ) from None
    file.seek(0)
    try:
        book = calamine.CalamineWorkbook.from_filelike(file)
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.visible == calamine.SheetVisibleEnum.Visible
            and sheet.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        for index, name in enumerate(names):
            if (sheet := book.get_sheet_by_name(name)).height:
                if others := names[index + 1 :]:
                    reading.notice("sheet", f"reading sheet {quoted(name)}, not {listed(others)}")
                return sheet
    except calamine.CalamineError as error:
        raise InputError(f"{reading.name} cannot be read as Excel: {first_line(error)}") from None
    raise InputError(f"{reading.name} has no sheet with cells")


def _rows(sheet: Any, reading: Reading) -> Iterator[list[Any]]:
    rows = sheet.iter_rows()
    for number in count(1):
        try:
            yield next(rows)
        except StopIteration:
            return
        except (OverflowError, ValueError):
            why = "a date or a duration that is out of range, so its cells count as missing"
            reading.notice("odd cell", f"line {number} has {why}")
            yield ["#NUM!"] * sheet.width


def _lines(sheet: Any, reading: Reading) -> Iterator[bytes]:
    for row in _rows(sheet, reading):
        text = io.StringIO()
        cells = (cell.total_seconds() if isinstance(cell, dt.timedelta) else cell for cell in row)
        csv.writer(text).writerow(map(spell, cells))
        yield text.getvalue().encode()
