"""The flags that settle how an ambiguous file is read, shared by every command that reads data."""

from typing import Annotated, Any

import typer

from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream_cli.options.groups import Flags


def _option(flag: str, metavar: str | None, text: str, **more: Any) -> Any:
    return typer.Option(
        flag, metavar=metavar, help=text, rich_help_panel="Reading", show_default=False, **more
    )


class ReadingFlags(Flags):
    """The fields are named as those of `ReadOptions`."""

    format: Annotated[
        str | None,
        _option(
            "--format",
            "NAME",
            "parquet, arrow, csv, tsv, jsonl, arff, libsvm or excel. Default: by content.",
        ),
    ] = None
    encoding: Annotated[
        str | None, _option("--encoding", "NAME", "The encoding of a text file, such as cp1251.")
    ] = None
    delimiter: Annotated[
        str | None,
        _option("--delimiter", "CHAR", "What separates cells: a character, tab or space."),
    ] = None
    decimal: Annotated[
        str | None, _option("--decimal", "CHAR", "The decimal mark: a point or a comma.")
    ] = None
    date_order: Annotated[
        str | None,
        _option("--date-order", "dmy|mdy|ymd", "Read 01/02/03 as day, month or year first."),
    ] = None
    time_format: Annotated[
        str | None,
        _option("--time-format", "FORMAT", "How times are written: as '%d/%m/%Y %Hh%M', or unix."),
    ] = None
    header: Annotated[
        bool | None,
        _option("--header/--no-header", None, "Whether the first row names the columns."),
    ] = None
    skip_lines: Annotated[
        int | None, _option("--skip-lines", "N", "How many lines stand above the table.", min=0)
    ] = None
    nulls: Annotated[
        list[str] | None,
        _option(
            "--null",
            "TEXT",
            "A text that means a missing value, instead of NA, ? and the like. Repeat for more.",
        ),
    ] = None

    def options(self) -> ReadOptions:
        """Raise InputError for a flag that makes no sense."""
        return ReadOptions.from_state(self.given())
