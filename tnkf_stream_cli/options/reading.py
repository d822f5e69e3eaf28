"""The flags that settle how an ambiguous file is read, shared by every command that reads data."""

from typing import Annotated, Any

import typer

from tnkf_stream.sources.rows.options import ReadOptions


def _option(flag: str, help: str, **more: Any) -> Any:
    return typer.Option(flag, help=help, rich_help_panel="Reading", show_default=False, **more)


Format = Annotated[
    str | None,
    _option("--format", "parquet, arrow, csv, tsv or jsonl. Default: by content.", metavar="NAME"),
]
Encoding = Annotated[
    str | None,
    _option("--encoding", "The encoding of a text file, such as cp1251.", metavar="NAME"),
]
Delimiter = Annotated[
    str | None,
    _option("--delimiter", "What separates cells: a character, tab or space.", metavar="CHAR"),
]
Decimal = Annotated[
    str | None, _option("--decimal", "The decimal mark: a point or a comma.", metavar="CHAR")
]
DateOrder = Annotated[
    str | None,
    _option("--date-order", "Read 01/02/2024 as day first or month first.", metavar="dmy|mdy"),
]
Header = Annotated[
    bool | None, _option("--header/--no-header", "Whether the first row names the columns.")
]
SkipLines = Annotated[
    int | None,
    _option("--skip-lines", "How many lines stand above the table.", metavar="N", min=0),
]
Nulls = Annotated[
    list[str] | None,
    _option(
        "--null",
        "A text that means a missing value, instead of NA, ? and the like. Repeat for more.",
        metavar="TEXT",
    ),
]


def read_options(
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    header: bool | None = None,
    skip_lines: int | None = None,
    nulls: list[str] | None = None,
) -> ReadOptions:
    """Gather the flags, or raise InputError for one that makes no sense."""
    return ReadOptions.from_state(
        {
            "format": format,
            "encoding": encoding,
            "delimiter": delimiter,
            "decimal": decimal,
            "date_order": date_order,
            "header": header,
            "skip_lines": skip_lines,
            "nulls": nulls or None,
        }
    )
